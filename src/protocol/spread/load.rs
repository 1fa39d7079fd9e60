//! Whether the cluster's traffic is light or heavy. Every node gets every record, so each can tell by itself.

use std::time::Duration;

use crate::{protocol::time::Time, wire::Record};

/// Traffic becomes heavy once it is ahead of the light rate by what that brings in this many seconds, and light again
/// once it is no longer ahead. It is never counted as more than twice as far ahead.
const HEAVY_LEAD: f64 = 1.0;
/// On a link too thin for three copies of light traffic, they are tried again after this long.
const STRAIN_MEMORY: Duration = Duration::from_secs(30);

pub struct Load {
    /// The bytes of all records so far, this node's own included.
    pub total: u64,
    light_rate: f64,
    /// The bytes by which the traffic is ahead of that.
    excess: f64,
    updated: Time,
    is_heavy: bool,
    strained: Time,
}

impl Load {
    pub fn new(light_rate: f64, now: Time) -> Self {
        Self { total: 0, light_rate, excess: 0.0, updated: now, is_heavy: false, strained: Time::LONG_AGO }
    }

    /// Notes a record that is new here.
    pub fn note_record(&mut self, record: &Record) {
        self.total += record.bytes().len() as u64;
        self.excess += record.body().len() as f64;
    }

    /// Notes that the network has held this node's publishers back for a while.
    pub fn note_strain(&mut self, now: Time) {
        self.strained = now;
    }

    pub fn is_heavy(&mut self, now: Time) -> bool {
        self.is_heavy_with(now, 0)
    }

    /// The same, counting a `backlog` of bytes that are about to be sent.
    pub fn is_heavy_with(&mut self, now: Time, backlog: usize) -> bool {
        let heavy_excess = self.light_rate * HEAVY_LEAD;
        let drained = self.light_rate * now.since(std::mem::replace(&mut self.updated, now)).as_secs_f64();
        self.excess = (self.excess - drained).clamp(0.0, 2.0 * heavy_excess);
        self.is_heavy = (self.is_heavy && self.excess > 0.0) || self.excess + backlog as f64 > heavy_excess;
        self.was_heavy()
    }

    /// What the latest look has found. There is one at least every second.
    pub fn was_heavy(&self) -> bool {
        self.is_heavy || self.updated < self.strained + STRAIN_MEMORY
    }
}
