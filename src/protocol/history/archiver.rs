//! Writes what this node delivers to its disk, and knows how much of that is durable.
//!
//! Nothing counts as durable before its write has ended: each write carries a [`Commit`], which moves from `next` to
//! `writing` and, if the write succeeds, to `done`.

use std::{collections::BTreeMap, mem};

use rustc_hash::FxHashMap;

use super::{
    archive::{Change, Lane},
    copier::Copier,
    disk::Disk,
};
use crate::{
    protocol::{delivery::Entry, log::Checkpoint, settings::Settings, time::Clock},
    wire::SenderId,
};

/// While the disk does not work, this much waits for it. Later entries are left to a copy.
const MAX_UNWRITTEN_BYTES: usize = 32 << 20;
/// The wall clock has been set if it has moved by this much more than the monotonic one.
const CLOCK_STEP_MICROS: u64 = 1_000_000;

/// What becomes true once a write is done.
#[derive(Default)]
struct Commit {
    /// The index that each stream has come to.
    indexes: FxHashMap<SenderId, u64>,
    /// How many entries have come.
    entries: u64,
}

pub struct Archiver {
    /// Delivery waits while this much is unwritten. It is well within retention, so no record is ever out of memory and
    /// not yet on a disk that works.
    max_lag_bytes: usize,
    /// How far each stream was left out while the disk did not work and the queue was full.
    dropped: BTreeMap<SenderId, Checkpoint>,
    /// The round of copying that is to make up for that.
    awaited_round: Option<u64>,
    /// The wall clock less the monotonic one, as the archive was last told.
    wall_offset: Option<i64>,
    next: Commit,
    writing: Commit,
    done: Commit,
}

impl Archiver {
    pub fn new(settings: &Settings) -> Self {
        Self {
            max_lag_bytes: (settings.retain_bytes / 2).min(MAX_UNWRITTEN_BYTES),
            dropped: BTreeMap::new(),
            awaited_round: None,
            wall_offset: None,
            next: Commit::default(),
            writing: Commit::default(),
            done: Commit::default(),
        }
    }

    /// Whether delivery may go on. It waits for a disk that works but is slow, and flow control then slows the origins.
    pub fn has_room(&self, disk: &Disk) -> bool {
        !disk.is_writable || disk.unwritten_bytes() < self.max_lag_bytes
    }

    /// The index up to which a stream is durable here, apart from what this node was never owed or has reported as a gap.
    pub fn synced(&self, sender: SenderId) -> u64 {
        self.done.indexes.get(&sender).copied().unwrap_or(0)
    }

    /// How many of the entries are durable.
    pub fn synced_entries(&self) -> u64 {
        self.done.entries
    }

    /// Whether some that were left out have yet to be copied.
    pub fn has_dropped(&self) -> bool {
        !self.dropped.is_empty() || self.awaited_round.is_some()
    }

    #[inline]
    pub fn take(&mut self, disk: &mut Disk, entry: &Entry) {
        self.next.entries += 1;
        self.next.indexes.insert(entry.sender(), entry.end().mark.index);
        if !self.dropped.is_empty() || (!disk.is_writable && disk.unwritten_bytes() >= MAX_UNWRITTEN_BYTES) {
            self.dropped.insert(entry.sender(), entry.end());
        } else {
            disk.append(Lane::Live, entry.clone());
        }
    }

    /// Goes on writing once the disk works again, and has what was left out copied.
    pub fn review(&mut self, clock: &Clock, disk: &mut Disk, copier: &mut Copier) {
        if !self.dropped.is_empty() && disk.unwritten_bytes() < MAX_UNWRITTEN_BYTES / 2 {
            mem::take(&mut self.dropped)
                .into_iter()
                .for_each(|(sender, end)| disk.append(Lane::Live, Entry::Hole(sender, end)));
            (self.awaited_round, copier.is_due) = (Some(copier.begun + 1), true);
        }
        let offset = (clock.wall_micros as i64).saturating_sub(clock.now.0);
        let has_made_up = self.awaited_round.take_if(|round| copier.ended >= *round).is_some();
        // Only the end of a write moves what counts as durable.
        if has_made_up || self.wall_offset.is_none_or(|told| told.abs_diff(offset) >= CLOCK_STEP_MICROS) {
            self.wall_offset = Some(offset);
            disk.push(Change::SetClock(offset));
        }
    }

    pub fn begin_write(&mut self) {
        self.writing.entries = self.next.entries;
        // A synced index vouches for all the records before it. So none moves while records that were left out are
        // missing.
        if !self.has_dropped() {
            self.writing.indexes.extend(self.next.indexes.drain());
        }
    }

    pub fn note_written(&mut self) {
        self.done.indexes.extend(self.writing.indexes.drain());
        self.done.entries = self.writing.entries;
    }

    /// Due about once a second.
    pub fn sweep(&mut self, is_open: impl Fn(SenderId) -> bool) {
        self.done.indexes.retain(|&sender, _| is_open(sender));
    }
}
