//! Takes a request, or a reply, straight to the node that waits for it.
//!
//! The push takes several hops, where a broker takes one. It also wakes every node, and those compete with the two that
//! matter wherever they share a link or a processor. So the push of such records is put off for a moment, and then takes
//! all that have gathered at once. A shortcut that is lost, or goes to the wrong node, costs only that moment.

use std::time::Duration;

use crate::{
    protocol::{
        env::Env,
        log::Stored,
        outbox::Parcel,
        peers::{Peers, Role},
        time::Time,
    },
    wire::{Branch, Carrier, Route, SenderId},
};

/// The push is put off for this long, or until so many bytes wait.
const DELAY: Duration = Duration::from_millis(4);
const MAX_BYTES: usize = 8 << 10;

/// This node's latest records, which have not been pushed yet.
pub struct Deferred {
    pub records: Vec<Stored>,
    /// The stripe that they share, if they are to travel on a tree.
    pub stripe: Option<u32>,
    since: Time,
    bytes: usize,
    /// How many of them each destination has been sent.
    sent: Vec<(SenderId, usize)>,
}

impl Deferred {
    pub fn new(now: Time, stripe: Option<u32>) -> Self {
        Self { records: Vec::new(), stripe, since: now, bytes: 0, sent: Vec::new() }
    }

    /// When the push is due.
    pub fn deadline(&self) -> Time {
        if self.bytes < MAX_BYTES { self.since + DELAY } else { self.since }
    }

    pub fn add(&mut self, stored: Stored) {
        self.bytes += stored.record.bytes().len();
        self.records.push(stored);
    }

    /// Sends a member the latest record, and those before it that it needs for the order. Returns their bytes.
    pub fn send_to(&mut self, env: &mut Env, peers: &Peers, to: SenderId) -> usize {
        let Some(path) = peers.roster.path(to).filter(|_| to != peers.me) else { return 0 };
        let known = self.sent.iter().position(|&(id, _)| id == to);
        let first = known.map_or(0, |at| self.sent.swap_remove(at).1);
        self.sent.push((to, self.records.len()));
        let send = |stored: &Stored| {
            let age = env.clock.age(stored.date);
            let carrier = Carrier { route: Route::Push, hops: 1, age, branch: Some(Branch::Shortcut) };
            env.outbox.push_record(path, Parcel::of_record(carrier, &stored.record));
            stored.record.bytes().len()
        };
        self.records[first..].iter().map(send).sum()
    }
}

pub fn can_reach(peers: &Peers, to: SenderId) -> bool {
    peers.role(to).is_some_and(|role| role != Role::Lagging) && !peers.paths.is_broken(to)
}
