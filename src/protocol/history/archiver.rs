//! Decides what goes into the archive: all that is delivered, and what a backfill fetches for the holes in that.
//!
//! Entries from delivery go to the *live lane*. Where it has a hole that a peer may fill, a backfill writes to a lane of
//! its own, which readers come to first. Nothing counts as durable before its write has ended: each write carries a
//! [`Commit`], which moves from `next` to `writing` and, if the write succeeds, to `done`.

use std::{collections::BTreeMap, io, mem, time::Duration};

use rustc_hash::FxHashMap;
use tracing::debug;

use super::{
    archive::{Change, Extent, Lane, Opened, Write},
    disk::Disk,
    fetch::{Fetch, Fetched, Remote},
    position::{Position, Verdict},
};
use crate::{
    protocol::{
        delivery::{Entry, Hole, Tail},
        log::Checkpoint,
        settings::Settings,
        time::Time,
    },
    wire::SenderId,
};

/// While the disk does not work, this much waits for it. Later entries are left to a backfill.
const MAX_UNWRITTEN_BYTES: usize = 32 << 20;
const MAX_BACKFILL_BYTES: usize = 4 << 20;
const ENTRIES_PER_TURN: usize = 256;

/// What becomes true once a write is done.
#[derive(Default)]
struct Commit {
    /// The index that each stream has come to.
    indexes: FxHashMap<SenderId, u64>,
    tail_end: u64,
    has_no_backfill: bool,
    durables_revision: u64,
}

pub struct Archiver {
    pub disk: Disk,
    /// Delivery waits while this much is unwritten. It is well within retention, so no record is ever out of memory and
    /// not yet on a disk that works.
    max_lag_bytes: usize,
    /// Where the archive ends, with all that is queued for it.
    end: Position,
    backfill: Option<(Position, Fetch)>,
    /// How far each stream was left out while the disk did not work and the queue was full. These become holes for a
    /// backfill.
    dropped: BTreeMap<SenderId, Checkpoint>,
    /// Whether some of what was left out has yet to be backfilled.
    has_dropped: bool,
    /// When a node without a disk drops the history that it fetched at its start.
    expiry: Time,
    next: Commit,
    writing: Commit,
    done: Commit,
}

impl Archiver {
    pub fn new(settings: &Settings, opened: &Opened, now: Time) -> Self {
        let is_on_disk = settings.retain_disk > 0;
        let position_at = |ends: &[(SenderId, Checkpoint)]| {
            let mut position = Position::of_records();
            position.marks.extend(ends.iter().map(|&(sender, end)| (sender, end.mark)));
            // A new archive begins with the node, or as much earlier as `--replay` says.
            if ends.is_empty() {
                position.since(now - settings.replay - Duration::from_millis(500)).seeking()
            } else {
                position
            }
        };
        let mut archiver = Self {
            disk: Disk::new(opened.extent, is_on_disk),
            max_lag_bytes: (settings.retain_bytes / 2).min(MAX_UNWRITTEN_BYTES),
            end: position_at(&opened.ends),
            backfill: None,
            dropped: BTreeMap::new(),
            has_dropped: false,
            expiry: if is_on_disk { Time::NEVER } else { now + settings.replay.max(settings.retain) },
            next: Commit::default(),
            writing: Commit::default(),
            done: Commit::default(),
        };
        if let Some(backfilled) = &opened.backfilled {
            let holes = opened.ends.iter().map(|&(sender, end)| Hole::open(sender, end));
            archiver.backfill = Some((position_at(backfilled), Fetch::new(now, holes, true)));
            archiver.disk.is_backfilling = true;
        } else if settings.order.has_turns() || (opened.ends.is_empty() && settings.replay > Duration::ZERO) {
            // In a common sequence, what the node has missed must come before all that it delivers from now on. A
            // backfill that began only at the first hole would come after some of that.
            archiver.begin_backfill(now);
        }
        archiver.end.is_seeking = false;
        archiver
    }

    pub fn is_on_disk(&self) -> bool {
        self.disk.synced_tail.is_some()
    }

    /// Whether delivery may go on. It waits for a disk that works but is slow, and flow control then slows the origins.
    pub fn has_room(&self) -> bool {
        !self.disk.is_writable || self.disk.unwritten_bytes() < self.max_lag_bytes
    }

    pub fn may_have(&self, sender: SenderId, index: u64) -> bool {
        self.is_on_disk() && self.disk.is_readable && index <= self.end.mark(sender).index
    }

    /// The index up to which a stream is durable here, apart from what this node was never owed or has reported as a gap.
    pub fn synced(&self, sender: SenderId) -> u64 {
        self.done.indexes.get(&sender).copied().unwrap_or(0)
    }

    /// Whether [`synced`](Self::synced) may stand still for long.
    pub fn is_in_trouble(&self) -> bool {
        !self.disk.is_writable || self.has_dropped
    }

    pub fn fetch(&self) -> Option<&Fetch> {
        self.backfill.as_ref().map(|(_, fetch)| fetch)
    }

    /// Takes the new entries of the tail.
    pub fn take_from(&mut self, now: Time, tail: &mut Tail) {
        if self.disk.unwritten_bytes() < MAX_UNWRITTEN_BYTES / 2 {
            while let Some((sender, end)) = self.dropped.pop_first() {
                self.add(now, Entry::Hole(Hole::open(sender, end)));
            }
        }
        for entry in tail.unsaved.iter_mut().flat_map(|unsaved| unsaved.drain(..)) {
            let is_full = !self.disk.is_writable && self.disk.unwritten_bytes() >= MAX_UNWRITTEN_BYTES;
            if is_full || !self.dropped.is_empty() {
                self.dropped.insert(entry.sender(), entry.end());
                self.has_dropped = true;
            } else {
                self.add(now, entry);
            }
        }
        self.next.tail_end = tail.end();
        // A node without a disk needs the entries only to find the holes for its backfill, so it stops collecting them
        // after that.
        if !self.is_on_disk() && self.backfill.is_none() {
            tail.unsaved = None;
        }
    }

    /// Appends an entry to the live lane, behind a hole for whatever its stream lacks before it.
    fn add(&mut self, now: Time, entry: Entry) {
        let (sender, index) = (entry.sender(), entry.end().mark.index);
        loop {
            let hole = match self.end.judge(&entry) {
                Verdict::Had => break,
                Verdict::Next => {
                    self.append(entry);
                    break;
                }
                Verdict::Unwanted(hole) => hole,
                Verdict::Lacking(hole) if hole.is_lost => hole,
                Verdict::Lacking(hole) => {
                    self.begin_backfill(now);
                    self.backfill.iter_mut().for_each(|(_, fetch)| fetch.add(hole));
                    hole
                }
            };
            self.append(Entry::Hole(hole));
        }
        if self.is_on_disk() {
            // A backfill may have brought the entry already, and readers and origins still wait to hear that it is durable.
            self.disk.request_write();
            self.next.indexes.insert(sender, index);
        }
    }

    fn append(&mut self, entry: Entry) {
        self.end.pass(&entry);
        if self.is_on_disk() {
            self.disk.append(Lane::Live, entry);
        }
    }

    /// Later holes join a backfill that is under way. It then copies some entries that the live lane has too, which keeps
    /// them in order, and readers pass over the second copy.
    fn begin_backfill(&mut self, now: Time) {
        if self.backfill.is_none() {
            debug!("history: a backfill begins");
            self.backfill = Some((self.end.clone(), Fetch::new(now, [], true)));
            self.disk.push(Change::BeginBackfill);
            self.disk.is_backfilling = true;
        }
    }

    /// Goes on with the backfill. Returns whether it has more to do at once.
    pub fn backfill(&mut self, remote: &mut Remote<'_>) -> bool {
        let Some((position, fetch)) = &mut self.backfill else { return false };
        for _ in 0..ENTRIES_PER_TURN {
            // What it queues must leave room for the live lane.
            if self.disk.unwritten_bytes() >= MAX_BACKFILL_BYTES.min(self.max_lag_bytes / 2)
                && self.disk.is_busy()
            {
                return false;
            }
            match fetch.poll(remote, position) {
                Fetched::Wait => return false,
                Fetched::Entry(entry) => {
                    if let Entry::Record { record, .. } = &entry {
                        remote.env.monitor.counters.backfilled += record.header.kind.messages();
                    }
                    position.pass(&entry);
                    self.disk.append(Lane::Backfill, entry);
                }
                // The holes that no peer could fill need no entry here, since the live lane has one for each.
                Fetched::Done(left) => {
                    debug!(holes_left = left.len(), "history: the backfill ends");
                    for (&sender, &mark) in &position.marks {
                        self.end.marks.entry(sender).and_modify(|end| *end = mark.max(*end)).or_insert(mark);
                    }
                    self.backfill = None;
                    self.disk.push(Change::EndBackfill);
                    return false;
                }
            }
        }
        true
    }

    /// Returns the revision that [`saved_durables`](Self::saved_durables) reaches once they are durable.
    pub fn save_durables(&mut self, bytes: Vec<u8>) -> u64 {
        self.disk.push(Change::SaveDurables(bytes));
        self.next.durables_revision += 1;
        self.next.durables_revision
    }

    pub fn saved_durables(&self) -> u64 {
        self.done.durables_revision
    }

    pub fn begin_write(&mut self, now: Time) -> Write {
        let has_no_backfill = self.backfill.is_none() && self.dropped.is_empty();
        self.has_dropped &= !has_no_backfill;
        let Commit { tail_end, durables_revision, .. } = self.next;
        let mut indexes = mem::take(&mut self.writing.indexes);
        // A synced index vouches for all the records before it. So none moves while records that were left out are
        // missing.
        if !self.has_dropped {
            indexes.extend(self.next.indexes.drain());
        }
        self.writing = Commit { indexes, tail_end, has_no_backfill, durables_revision };
        self.disk.begin_write(now)
    }

    pub fn end_write(&mut self, now: Time, failure: Option<(io::Error, Vec<Change>)>, extent: Extent) {
        if !self.disk.end_write(now, failure, extent) {
            return;
        }
        for (sender, index) in self.writing.indexes.drain() {
            self.done.indexes.entry(sender).and_modify(|done| *done = index.max(*done)).or_insert(index);
        }
        self.done.durables_revision = self.writing.durables_revision;
        assert!(self.disk.synced_tail <= Some(self.writing.tail_end), "what is durable stays so");
        self.disk.synced_tail = self.disk.synced_tail.map(|_| self.writing.tail_end);
        self.disk.is_backfilling = !self.writing.has_no_backfill || self.backfill.is_some();
    }

    /// Due about once a second.
    pub fn sweep(
        &mut self,
        now: Time,
        is_open: impl Fn(SenderId) -> bool,
        is_known: impl Fn(SenderId) -> bool,
    ) {
        self.done.indexes.retain(|&sender, _| is_open(sender));
        self.end.forget_beyond_limit(is_known);
        if now >= self.expiry && self.backfill.is_none() {
            self.expiry = Time::NEVER;
            self.disk.push(Change::Clear);
        }
    }
}
