//! Sends this node's changed pages to every live member, until each has acknowledged them.
//!
//! They go directly and not by gossip: the owner must know who has them, and a pause must not queue behind the very
//! traffic that it is to stop.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;

use super::pages::Pages;
use crate::{
    protocol::{Peering, Time},
    wire::{self, Frame, InterestPart, SenderId},
};

/// Pages on their way to one member.
const WINDOW: usize = 8;
/// Changes that come sooner than this for each member are sent together, which limits the frames a second.
const PAUSE_PER_MEMBER: Duration = Duration::from_micros(100);
const MAX_RETRY_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Follower {
    /// The revisions that it has acknowledged, and that it has been sent.
    acked: u64,
    sent: u64,
    retry: Time,
    /// When it was first sent something since it last made progress.
    silent_since: Option<Time>,
}

pub struct Pusher {
    followers: BTreeMap<SenderId, Follower>,
    /// The table's revision, the roster's version and the process's last waking, as of the latest round.
    seen: (u64, u64, Time),
    earliest_round: Time,
    next_retry: Time,
}

impl Pusher {
    pub fn new() -> Self {
        Self {
            followers: BTreeMap::new(),
            seen: (0, 0, Time::LONG_AGO),
            earliest_round: Time::LONG_AGO,
            next_retry: Time::NEVER,
        }
    }

    pub fn deadline(&self, pages: &Pages, roster_version: u64) -> Time {
        let has_news =
            pages.revision() > 0 && (pages.revision(), roster_version) != (self.seen.0, self.seen.1);
        if has_news { self.earliest_round } else { self.next_retry.max(self.earliest_round) }
    }

    pub fn advance(&mut self, peering: &mut Peering<'_>, pages: &Pages) {
        let (now, has_woken) = (peering.now(), peering.woke() != self.seen.2);
        if !has_woken && now < self.deadline(pages, peering.roster_version()) {
            return;
        }
        // A member that took this node for dead may have dropped its copy. So may any, after a freeze here.
        self.followers.retain(|&id, _| peering.is_live(id) && !has_woken);
        peering.others().for_each(|id| _ = self.followers.entry(id).or_default());
        self.seen = (pages.revision(), peering.roster_version(), peering.woke());
        self.earliest_round = now + PAUSE_PER_MEMBER * self.followers.len() as u32;
        self.next_retry = Time::NEVER;
        for (&id, follower) in
            self.followers.iter_mut().filter(|(_, follower)| follower.acked < pages.revision())
        {
            if follower.acked >= follower.sent || now >= follower.retry {
                follower.send(id, peering, pages);
            }
            self.next_retry = self.next_retry.min(follower.retry);
        }
    }

    pub fn handle_ack(&mut self, peering: &mut Peering<'_>, pages: &Pages, from: SenderId, revision: u64) {
        let Some(follower) = self.followers.get_mut(&from) else { return };
        if revision > follower.acked {
            follower.silent_since = None;
        }
        // It is believed even if it goes back. At worst that was an old datagram, and some pages go twice.
        follower.acked = revision.min(pages.revision());
        if follower.acked < pages.revision() {
            if follower.acked >= follower.sent {
                follower.send(from, peering, pages);
            }
            self.next_retry = self.next_retry.min(follower.retry);
        }
    }
}

impl Follower {
    fn send(&mut self, id: SenderId, peering: &mut Peering<'_>, pages: &Pages) {
        let silence = peering.now().since(*self.silent_since.get_or_insert(peering.now()));
        // A member of the first release never answers, so a silent one gets little.
        let window = if silence.is_zero() { WINDOW } else { 1 };
        self.retry = peering.now() + peering.timeout(id).max(silence / 8).min(MAX_RETRY_INTERVAL);
        self.sent = self.acked;
        for (revision, page, entries) in pages.after(self.acked).take(window) {
            let (after, mut rest) = (self.sent, Bytes::from(wire::encode(entries)));
            for piece in 0..rest.len().div_ceil(pages.room) as u8 {
                let bytes = rest.split_to(rest.len().min(pages.room));
                let part = InterestPart { revision, after, page, piece, is_last: rest.is_empty(), bytes };
                peering.send(id, &Frame::Interests(part));
            }
            self.sent = revision;
        }
    }
}
