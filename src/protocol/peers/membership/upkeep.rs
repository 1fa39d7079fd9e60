//! Slow chores on the roster: forgetting the departed, and noticing two nodes of one name.

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    protocol::{
        monitor::{Monitor, Subject},
        peers::{
            known::Peers,
            roster::{Peer, Roster},
        },
        time::{Clock, SWEEP_INTERVAL, Time},
        warning::Warning,
    },
    wire::{MemberState, SenderId},
};

/// Members in the roster, departed ones included.
pub const MAX_MEMBERS: usize = 16_384;
/// Departed members stay in the roster for at least this long, however short the retention.
const MIN_DEPARTED_TIME: Duration = Duration::from_secs(30);
/// By now the earlier run of a restarted node would have been suspected.
const NAME_CLASH_TIME: Duration = Duration::from_secs(6);
const MAX_FORGOTTEN: usize = 65_536;

#[derive(Default)]
pub struct Upkeep {
    departed_time: Duration,

    /// Until then the roster may hold a clash that has not been reported.
    check_names_until: Time,
    /// Ids that hearsay alone cannot bring back, and the order to drop them in.
    forgotten: FxHashSet<SenderId>,
    forgotten_order: VecDeque<SenderId>,
}

impl Upkeep {
    pub fn new(departed_time: Duration) -> Self {
        Self { departed_time: departed_time.max(MIN_DEPARTED_TIME), ..Self::default() }
    }

    pub fn note_change(&mut self, now: Time) {
        self.check_names_until = now + NAME_CLASH_TIME + SWEEP_INTERVAL * 2;
    }

    pub fn has_forgotten(&self, id: SenderId) -> bool {
        self.forgotten.contains(&id)
    }

    pub fn remember(&mut self, id: SenderId) {
        self.forgotten.remove(&id);
    }

    /// Whether one more member fits, if need be in the place of those that have departed.
    pub fn make_room(&mut self, now: Time, peers: &mut Peers) -> bool {
        if peers.roster.count() >= MAX_MEMBERS && peers.roster.live_count() < peers.roster.count() {
            self.forget_departed(now, peers, Duration::ZERO);
        }
        peers.roster.count() < MAX_MEMBERS
    }

    /// Returns the addresses of the dead members that it has removed.
    pub fn sweep(&mut self, clock: &Clock, monitor: &mut Monitor, peers: &mut Peers) -> Vec<SocketAddr> {
        if clock.now < self.check_names_until {
            warn_of_name_clash(clock, monitor, &peers.roster);
        }
        if peers.roster.live_count() == peers.roster.count() {
            return Vec::new();
        }
        self.forget_departed(clock.now, peers, self.departed_time)
    }

    fn forget_departed(&mut self, now: Time, peers: &mut Peers, after: Duration) -> Vec<SocketAddr> {
        let is_due =
            |peer: &&Peer| !peer.state.is_live() && peer.id != peers.me && now.since(peer.since) >= after;
        let due = peers.roster.iter().filter(is_due).map(|peer| peer.id).collect();
        self.forget(peers, due)
    }

    /// Removes members that are not live, and returns the addresses of those that may only be cut off.
    pub fn forget(&mut self, peers: &mut Peers, due: Vec<SenderId>) -> Vec<SocketAddr> {
        if due.is_empty() {
            return Vec::new();
        }
        let out_of_reach =
            FxHashMap::from_iter(peers.roster.out_of_reach().iter().map(|peer| (peer.id, peer.addr)));
        let lost = due.iter().filter_map(|id| out_of_reach.get(id).copied()).collect();
        for id in due {
            peers.roster.forget(id);
            if self.forgotten_order.len() == MAX_FORGOTTEN
                && let Some(oldest) = self.forgotten_order.pop_front()
            {
                self.forgotten.remove(&oldest);
            }
            self.forgotten.insert(id);
            self.forgotten_order.push_back(id);
        }
        lost
    }
}

fn warn_of_name_clash(clock: &Clock, monitor: &mut Monitor, roster: &Roster) {
    let mut by_name = FxHashMap::default();
    let settled =
        |peer: &&Peer| peer.state == MemberState::Alive && clock.watched(peer.since) >= NAME_CLASH_TIME;
    let clash = roster.iter().filter(settled).find_map(|peer| {
        let other = by_name.insert(peer.name.as_str(), peer.addr)?;
        Some(Warning::SameName { name: peer.name.clone(), addrs: [other, peer.addr] })
    });
    if let Some(warning) = clash {
        monitor.warn_of(clock.now, Subject::SameName, || warning);
    }
}
