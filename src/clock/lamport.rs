//! Lamport's scalar clock.

use serde::{Deserialize, Serialize};

/// A reading of a [`LamportClock`]. If a → b then L(a) < L(b); the reverse need not hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LamportTime(pub u64);

/// A time and the node that read it. Stamps compare by time and then by node, which puts all
/// events in one total order that agrees with happens-before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp<N> {
    /// When the event happened.
    pub time: LamportTime,
    /// Where it happened.
    pub node: N,
}

/// One node's Lamport clock. It stops at `u64::MAX` and never wraps.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LamportClock {
    now: LamportTime,
}

impl LamportClock {
    /// A clock at time 0.
    pub fn new() -> Self {
        Self::default()
    }

    /// The latest time read or merged.
    pub fn now(&self) -> LamportTime {
        self.now
    }

    /// Counts a local event and returns its time.
    pub fn tick(&mut self) -> LamportTime {
        self.now.0 = self.now.0.saturating_add(1);
        self.now
    }

    /// Counts the sending of a message and returns the time to attach to it.
    pub fn send(&mut self) -> LamportTime {
        self.tick()
    }

    /// Counts the receipt of a message that carries `sent`, and returns the receipt's time.
    pub fn receive(&mut self, sent: LamportTime) -> LamportTime {
        self.merge(sent);
        self.tick()
    }

    /// Catches up with `other` without counting an event.
    pub fn merge(&mut self, other: LamportTime) {
        self.now = self.now.max(other);
    }
}
