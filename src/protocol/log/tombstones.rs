//! All that is left of senders that are long gone: where each one's stream ended. That keeps a late
//! copy out, and tells a node that was cut off exactly what it missed.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::checkpoints::Checkpoint;
use crate::{
    protocol::{
        table::{Buckets, Table},
        time::Time,
    },
    wire::{self, Age, Head, SenderId},
};

pub const MAX_TOMBSTONES: usize = 65_536;

pub struct Tombstones {
    ends: FxHashMap<SenderId, Checkpoint>,
    by_date: BTreeSet<(Time, SenderId)>,
    buckets: Buckets,
    /// The date of the newest end that had to make room. Older news of unknown senders is ignored.
    horizon: Time,
}

impl Default for Tombstones {
    fn default() -> Self {
        Self {
            ends: FxHashMap::default(),
            by_date: BTreeSet::new(),
            buckets: Buckets::default(),
            horizon: Time::LONG_AGO,
        }
    }
}

impl Tombstones {
    pub fn get(&self, sender: SenderId) -> Option<Checkpoint> {
        self.ends.get(&sender).copied()
    }

    pub fn senders(&self) -> impl Iterator<Item = SenderId> {
        self.ends.keys().copied()
    }

    pub fn count(&self) -> usize {
        self.ends.len()
    }

    pub fn horizon(&self) -> Time {
        self.horizon
    }

    pub fn insert(&mut self, sender: SenderId, end: Checkpoint) {
        self.remove(sender);
        self.ends.insert(sender, end);
        self.by_date.insert((end.date, sender));
        self.buckets.toggle(sender, end.mark.index);
        if self.ends.len() > MAX_TOMBSTONES
            && let Some(&(date, oldest)) = self.by_date.first()
        {
            self.horizon = self.horizon.max(date);
            self.remove(oldest);
        }
    }

    pub(super) fn remove(&mut self, sender: SenderId) -> Option<Checkpoint> {
        let end = self.ends.remove(&sender)?;
        self.by_date.remove(&(end.date, sender));
        self.buckets.toggle(sender, end.mark.index);
        Some(end)
    }
}

impl Table for Tombstones {
    fn buckets(&self) -> &Buckets {
        &self.buckets
    }

    fn keys(&self) -> Vec<SenderId> {
        self.senders().collect()
    }

    fn row(&self, now: Time, sender: SenderId) -> Option<Vec<u8>> {
        let end = self.get(sender)?;
        Some(wire::encode(&Head { sender, mark: end.mark, age: Age::of(now.since(end.date)) }))
    }
}
