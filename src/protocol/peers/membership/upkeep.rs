//! Slow chores on the roster: forgetting the departed, and noticing two nodes of one name.

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use rustc_hash::{FxHashMap, FxHashSet};

use super::MAX_MEMBERS;
use crate::{
    protocol::{context::Context, peers::roster::Peer, time::Time, warnings::Subject},
    wire::{MemberState, SenderId},
};

const INTERVAL: Duration = Duration::from_secs(1);
/// Departed members stay in the roster for the retention time, and at least this long.
const MIN_MOURNING: Duration = Duration::from_secs(30);
/// By now the earlier run of a restarted node would have been suspected.
const NAME_CLASH_TIME: Duration = Duration::from_secs(6);
const MAX_FORGOTTEN: usize = 65_536;

#[derive(Default)]
pub struct Upkeep {
    next: Time,
    /// Until then the roster may hold a clash that has not been reported.
    check_names_until: Time,
    /// Ids that hearsay alone cannot bring back, and the order to drop them in.
    forgotten: FxHashSet<SenderId>,
    forgotten_order: VecDeque<SenderId>,
}

impl Upkeep {
    pub fn note_change(&mut self, now: Time) {
        self.check_names_until = now + NAME_CLASH_TIME + INTERVAL * 2;
    }

    pub fn has_forgotten(&self, id: SenderId) -> bool {
        self.forgotten.contains(&id)
    }

    pub fn remember(&mut self, id: SenderId) {
        self.forgotten.remove(&id);
    }

    /// Whether one more member fits, if need be in the place of those that have departed.
    pub fn make_room(&mut self, cx: &mut Context) -> bool {
        if cx.roster.count() >= MAX_MEMBERS && cx.roster.live_count() < cx.roster.count() {
            self.forget_departed(cx, Duration::ZERO);
        }
        cx.roster.count() < MAX_MEMBERS
    }

    /// Returns the addresses of the dead members that it has removed.
    pub fn advance(&mut self, cx: &mut Context) -> Vec<SocketAddr> {
        if cx.now < self.next {
            return Vec::new();
        }
        self.next = cx.now + INTERVAL;
        if cx.now < self.check_names_until {
            warn_of_name_clash(cx);
        }
        if cx.roster.live_count() == cx.roster.count() {
            return Vec::new();
        }
        self.forget_departed(cx, cx.settings.retain.max(MIN_MOURNING))
    }

    fn forget_departed(&mut self, cx: &mut Context, after: Duration) -> Vec<SocketAddr> {
        let is_due =
            |peer: &&Peer| !peer.state.is_live() && peer.id != cx.id && cx.now.since(peer.since) >= after;
        let due: Vec<_> = cx.roster.iter().filter(is_due).map(|peer| peer.id).collect();
        if due.is_empty() {
            return Vec::new();
        }
        let lost = cx.roster.out_of_reach().into_iter().filter(is_due).map(|peer| peer.addr).collect();
        for id in due {
            cx.roster.forget(id);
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

fn warn_of_name_clash(cx: &mut Context) {
    let mut by_name = FxHashMap::default();
    let settled =
        |peer: &&Peer| peer.state == MemberState::Alive && cx.watched(peer.since) >= NAME_CLASH_TIME;
    let clash = cx.roster.iter().filter(settled).find_map(|peer| {
        let other = by_name.insert(peer.name.as_str(), peer.addr)?;
        Some(format!(
            "two live nodes have the same name {:?}, at {other} and {}; give each its own --name",
            peer.name, peer.addr
        ))
    });
    if let Some(text) = clash {
        cx.warn(Subject::SameName, || text);
    }
}
