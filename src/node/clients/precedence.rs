//! After a long pause, older connections are served first.
//!
//! A paused client's `PING` waits behind its publishes, so it may give up and connect again. Its messages then keep
//! their order only if the old connection is read to its end before the new one. The node cannot see that the old one
//! has ended, since the end is behind those messages. So it lets a connection go first for as many bytes as can have
//! been waiting in the two sockets.

use std::{collections::BTreeMap, time::Duration};

use crate::protocol::Time;

/// No stock client reconnects after a shorter pause.
pub const LONG_PAUSE: Duration = Duration::from_millis(200);
/// An empty socket is filled again within this time, if the client has more.
const REFILL_TIME: Duration = Duration::from_millis(50);
/// A grant ends after some megabytes, so only a client that keeps reconnecting gets near this limit.
const MAX_GRANTS: usize = 64;

#[derive(Default)]
pub struct Precedence {
    /// While the connection is paused: since when, and the serial number of the next client at that time.
    paused: Option<(Time, u64)>,
    /// The bytes of its operations so far.
    served: u64,
    /// For each entry, this connection is served before the clients with that serial number or a higher one, until
    /// `served` reaches the value. So every grant ends, and a flood cannot keep the others out for ever.
    grants: BTreeMap<u64, u64>,
}

impl Precedence {
    pub fn note_paused(&mut self, now: Time, next_serial: u64) {
        self.paused.get_or_insert((now, next_serial));
    }

    #[inline]
    pub fn note_served(&mut self, bytes: usize) {
        (self.paused, self.served) = (None, self.served + bytes as u64);
    }

    /// If it has been paused for long, the serial number that the next client had when that began.
    pub fn long_pause(&self, now: Time) -> Option<u64> {
        self.paused.filter(|&(since, _)| now >= since + LONG_PAUSE).map(|(_, next_serial)| next_serial)
    }

    /// Lets it go before the clients from `over` on, with all the bytes that may be `waiting`.
    pub fn grant(&mut self, over: u64, waiting: usize) {
        if self.grants.len() < MAX_GRANTS {
            self.grants.insert(over, self.served + waiting as u64);
        }
    }

    /// The first client that must wait for it. `drained_since` is set if its socket is empty.
    pub fn review(&mut self, now: Time, drained_since: Option<Time>) -> Option<u64> {
        let has_no_more = drained_since.is_some_and(|since| now >= since + REFILL_TIME);
        self.grants.retain(|_, &mut until| self.served < until && !has_no_more);
        self.grants.keys().next().copied()
    }
}
