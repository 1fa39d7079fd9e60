//! Which connection's input is served next.

use std::{
    collections::{BTreeSet, VecDeque},
    mem,
    sync::Arc,
    time::Duration,
};

use slab::Slab;

use super::{
    connection::Connection,
    precedence::LONG_PAUSE,
    session::{InputWait, NodeParts},
    shared::PortState,
};
use crate::{
    protocol::{Core, Time},
    pubsub::{Hub, Pauses, Revision},
};

/// How soon a connection is looked at again if it waits for something that brings no event.
const RETRY_INTERVAL: Duration = Duration::from_millis(20);
/// A step of a TLS handshake can take a millisecond, for which all other clients wait.
const HANDSHAKES_PER_TURN: usize = 1;

/// The slots of connections, by what they wait for. Each is in one of the first five lists at most.
#[derive(Default)]
pub struct Turns {
    for_turn: Vec<usize>,
    for_core: VecDeque<usize>,
    for_hub: Vec<usize>,
    for_retry: Vec<usize>,
    for_login: Vec<usize>,
    /// The connections that are served before younger ones; see `precedence`.
    with_precedence: BTreeSet<usize>,
    /// Those that are read though they are paused, and whether one of them has more at hand.
    pub urgent: BTreeSet<usize>,
    can_read_on: bool,
    /// The pauses and the confirmed revision when `for_hub` was last served. A change in either wakes those
    /// connections.
    seen: (Arc<Pauses>, Option<Revision>),
    /// Whether any connection in `for_core` may publish once the core has room, and need not wait for an older one.
    has_unbarred: bool,
    /// Since when the core has had no room for them.
    full_since: Option<Time>,
    next_retry: Time,
    pub is_closed: bool,
}

impl Turns {
    pub fn add(&mut self, slot: usize, wait: InputWait) {
        match wait {
            InputWait::Socket => {}
            InputWait::Turn => self.for_turn.push(slot),
            InputWait::Core => self.for_core.push_back(slot),
            InputWait::Subscriber { .. } | InputWait::Members => self.for_hub.push(slot),
            InputWait::Memory | InputWait::Disk => self.for_retry.push(slot),
            InputWait::Login => self.for_login.push(slot),
        }
    }

    pub fn note_readable(&mut self, slot: usize, connection: &mut Connection) {
        if connection.readable && connection.wait == InputWait::Socket {
            connection.wait = InputWait::Turn;
            self.add(slot, InputWait::Turn);
        }
    }

    pub fn remove(&mut self, slot: usize) {
        for list in [&mut self.for_turn, &mut self.for_hub, &mut self.for_retry, &mut self.for_login] {
            list.retain(|&listed| listed != slot);
        }
        self.for_core.retain(|&listed| listed != slot);
        self.with_precedence.remove(&slot);
        self.urgent.remove(&slot);
    }

    /// Gives those who wait for a subscriber another turn.
    pub fn wake_paused(&mut self, connections: &mut Slab<Connection>) {
        self.for_hub.iter().for_each(|&slot| connections[slot].wait = InputWait::Turn);
        self.for_turn.append(&mut self.for_hub);
    }

    /// Gives those who wait for their login another turn, ahead of any newcomer.
    pub fn wake_logins(&mut self) {
        self.for_turn.splice(..0, self.for_login.drain(..));
    }

    fn has_news(&self, hub: &Hub) -> bool {
        !Arc::ptr_eq(&self.seen.0, hub.pauses()) || self.seen.1 != hub.told()
    }

    pub fn deadline(&self, core: &Core, hub: &Hub) -> Time {
        let can_go_on = !self.for_turn.is_empty()
            || self.can_read_on
            || (self.has_unbarred && core.can_publish())
            || (!self.for_hub.is_empty() && self.has_news(hub));
        match can_go_on {
            true => Time::LONG_AGO,
            false if self.for_retry.is_empty() && self.with_precedence.is_empty() => Time::NEVER,
            false => self.next_retry,
        }
    }

    /// Gives each connection with input one turn, and calls `served` after it. Those whom the core kept waiting go
    /// first, in rotation. `next_serial` is the number that the next client will get.
    pub fn serve(
        &mut self,
        connections: &mut Slab<Connection>,
        shared: &mut PortState,
        parts: &mut NodeParts<'_>,
        next_serial: u64,
        mut served: impl FnMut(&mut Connection),
    ) {
        let now = parts.now.time;
        let mut due = mem::take(&mut self.for_turn);
        if now >= self.next_retry {
            self.next_retry = now + RETRY_INTERVAL;
            due.append(&mut self.for_retry);
        }
        if self.has_news(parts.hub) {
            self.seen = (Arc::clone(parts.hub.pauses()), parts.hub.told());
            due.extend(self.end_waits_for_hub(connections, now, next_serial));
        }
        self.review_stall(connections, parts.core, now);
        shared.first_barred = self.first_barred(connections, now);
        shared.handshakes_left = HANDSHAKES_PER_TURN;

        let mut serve_one = |turns: &mut Self, slot: usize, parts: &mut NodeParts<'_>| {
            let connection = &mut connections[slot];
            connection.serve(shared, parts);
            if matches!(connection.wait, InputWait::Core | InputWait::Subscriber { .. }) {
                connection.precedence.note_paused(now, next_serial);
            }
            turns.add(slot, connection.wait);
            served(connection);
        };
        for _ in 0..self.for_core.len() {
            if parts.core.can_publish()
                && let Some(slot) = self.for_core.pop_front()
            {
                serve_one(self, slot, parts);
            }
        }
        due.into_iter().for_each(|slot| serve_one(self, slot, parts));
        self.can_read_on = false;
        self.urgent.retain(|&slot| {
            let wait = connections[slot].read_on(shared, parts);
            self.can_read_on |= wait == Some(InputWait::Turn);
            served(&mut connections[slot]);
            wait.is_some()
        });
        let first_barred = self.first_barred(connections, now);
        self.has_unbarred =
            self.for_core.iter().any(|&slot| connections[slot].session.id.serial < first_barred);
    }

    /// A connection that was paused for a subscriber goes before those that have come meanwhile. Others are left alone,
    /// since they must not be delayed by a subject that is not theirs.
    fn end_waits_for_hub(
        &mut self,
        connections: &mut Slab<Connection>,
        now: Time,
        next_serial: u64,
    ) -> Vec<usize> {
        for &slot in &self.for_hub {
            let connection = &mut connections[slot];
            connection.wait = InputWait::Turn;
            if let Some(over) = connection.precedence.long_pause(now).filter(|&over| over < next_serial) {
                connection.grant_precedence(over);
                self.with_precedence.insert(slot);
            }
        }
        mem::take(&mut self.for_hub)
    }

    /// After a stall of the whole cluster, each connection that it has paused goes before all younger ones.
    fn review_stall(&mut self, connections: &mut Slab<Connection>, core: &Core, now: Time) {
        if !core.can_publish() {
            self.full_since.get_or_insert(now);
        } else if self.full_since.take().is_some_and(|since| now >= since + LONG_PAUSE) {
            for &slot in &self.for_core {
                let connection = &mut connections[slot];
                connection.grant_precedence(connection.session.id.serial + 1);
                self.with_precedence.insert(slot);
            }
        }
    }

    /// After the node's own process was frozen, each connection with input goes before all younger ones.
    pub fn thaw(&mut self, connections: &mut Slab<Connection>) {
        for (slot, connection) in connections.iter_mut().filter(|(_, connection)| connection.has_input()) {
            connection.grant_precedence(connection.session.id.serial + 1);
            self.with_precedence.insert(slot);
            // The poller may not have told of it yet, and it must not pass for drained.
            connection.readable = true;
            self.note_readable(slot, connection);
        }
    }

    fn first_barred(&mut self, connections: &mut Slab<Connection>, now: Time) -> u64 {
        let mut first = if self.is_closed { 0 } else { u64::MAX };
        self.with_precedence.retain(|&slot| {
            let connection = &mut connections[slot];
            let over = connection.precedence.review(now, connection.drained_since());
            // Nobody waits for one that cannot go on itself.
            if matches!(connection.wait, InputWait::Socket | InputWait::Turn | InputWait::Core) {
                first = over.map_or(first, |over| over.min(first));
            }
            over.is_some()
        });
        first
    }
}
