//! One sender's records at this node. It is the dedup state, the hold-back buffer and the
//! retention at once, so each record is kept in one place.
//!
//! ```text
//!   evicted | retained | waiting for its turn | holes and early arrivals |
//!                  delivered                 have                       head
//! ```

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
};

use super::checkpoints::{Checkpoint, Checkpoints};
use crate::{
    protocol::time::Time,
    wire::{Mark, Record, SenderId},
};

/// What keeping a record costs besides its bytes: its slot, a growing queue's spare room, and
/// the allocator's share.
const RECORD_OVERHEAD: usize = 256;

/// The memory that keeping a record takes.
pub fn cost(record: &Record) -> usize {
    record.bytes().len() + RECORD_OVERHEAD
}

/// A record, and what happened to it here.
#[derive(Clone, Debug)]
pub struct Stored {
    pub record: Record,
    /// When it was published, or a little later.
    pub date: Time,
    pub arrived: Time,
    /// The cost of the stream up to and with this record.
    pub offset: u64,
    pub hops: u8,
    pub copies: u8,
    pub repaired: bool,
    /// Whether it has been passed on, which happens once.
    pub forwarded: bool,
    /// Whether it was handed over before the cursor came to it.
    pub taken_early: bool,
}

impl Stored {
    pub fn new(record: Record, date: Time, arrived: Time) -> Self {
        Self {
            record,
            date,
            arrived,
            offset: 0,
            hops: 0,
            copies: 0,
            repaired: false,
            forwarded: false,
            taken_early: false,
        }
    }

    pub fn cost(&self) -> usize {
        cost(&self.record)
    }

    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint::at(self.record.end(), self.date)
    }
}

pub struct Stream {
    /// Empty until it is known where this node's share of the stream starts.
    checkpoints: Checkpoints,
    /// Records up to `have`, by index. What was written off is missing.
    log: VecDeque<Stored>,
    /// How many at the front of `log` the cursor has passed.
    cursor: usize,
    /// Records beyond a hole.
    ahead: BTreeMap<u64, Stored>,
    delivered: Mark,
    delivered_date: Time,
    have: Mark,
    cost_through_have: u64,
    /// The Lamport time of the latest record that came in turn.
    heard: u64,
    /// The latest stretch that was given up, and the date of its last record, or later.
    lost: Range<Mark>,
    lost_date: Time,
    pub head: Mark,
    pub head_date: Time,
    /// When `have` last moved, or a hole last opened behind it.
    pub moved: Time,
    /// The peer that showed the head, and so is likely to have what is missing.
    pub informant: Option<SenderId>,
    /// Set once the sender is gone for good and only this many peers can have its records. When
    /// they have all said no, there is nothing to wait for.
    pub heirs: Option<usize>,
    /// When the first search began that was waited out in vain.
    pub sought_since: Time,
    /// The first record that was young enough to hand over. After it, nothing is passed over in silence.
    pub first_taken: u64,
    /// Whether records were given up, and no message has been delivered since.
    pub after_gap: bool,
    pub(super) touched: bool,
}

impl Stream {
    pub fn new(now: Time) -> Self {
        Self {
            checkpoints: Checkpoints::default(),
            log: VecDeque::new(),
            cursor: 0,
            ahead: BTreeMap::new(),
            delivered: Mark::default(),
            delivered_date: now,
            have: Mark::default(),
            cost_through_have: 0,
            heard: 0,
            lost: Range::default(),
            lost_date: now,
            head: Mark::default(),
            head_date: Time::LONG_AGO,
            moved: now,
            informant: None,
            heirs: None,
            first_taken: u64::MAX,
            sought_since: Time::NEVER,
            after_gap: false,
            touched: false,
        }
    }

    pub fn is_started(&self) -> bool {
        self.checkpoints.first().is_some()
    }

    pub fn delivered(&self) -> Mark {
        self.delivered
    }

    /// The date of the record before the cursor, or later.
    pub fn delivered_date(&self) -> Time {
        self.delivered_date
    }

    pub fn held(&self) -> Mark {
        self.have
    }

    pub fn heard(&self) -> u64 {
        self.heard
    }

    /// Whether nothing that is known to exist is missing.
    pub fn is_complete(&self) -> bool {
        self.is_started() && self.have.index >= self.head.index
    }

    /// Whether nothing is missing, waiting or retained.
    pub fn is_spent(&self) -> bool {
        self.is_complete() && self.log.is_empty()
    }

    pub fn has_seen(&self, index: u64) -> bool {
        index <= self.have.index || self.ahead.contains_key(&index)
    }

    /// The place in `log` of the first record at or after `index`.
    fn place(&self, index: u64) -> usize {
        if index > self.have.index {
            return self.log.len();
        }
        // Counted from the newest, since that is where nearly all look.
        let unbroken = (self.log.len() as u64).saturating_sub(self.have.index - index + 1) as usize;
        if self.log.get(unbroken).is_some_and(|stored| stored.record.index() == index) {
            return unbroken;
        }
        self.log.partition_point(|stored| stored.record.index() < index)
    }

    pub fn get(&self, index: u64) -> Option<&Stored> {
        if index > self.have.index {
            return self.ahead.get(&index);
        }
        self.log.get(self.place(index)).filter(|stored| stored.record.index() == index)
    }

    pub fn get_mut(&mut self, index: u64) -> Option<&mut Stored> {
        if index > self.have.index {
            return self.ahead.get_mut(&index);
        }
        let place = self.place(index);
        self.log.get_mut(place).filter(|stored| stored.record.index() == index)
    }

    /// The records from `first` on that are here, in order.
    pub fn records_from(&self, first: u64) -> impl Iterator<Item = &Stored> {
        self.log.range(self.place(first)..).chain(self.ahead.range(first..).map(|(_, stored)| stored))
    }

    /// The record at the cursor.
    pub fn next(&self) -> Option<&Stored> {
        self.log.get(self.cursor)
    }

    /// The records up to `have` that are still here.
    pub fn log(&self) -> impl Iterator<Item = &Stored> {
        self.log.iter()
    }

    /// Dates every record `now`, as if it had just been published.
    pub fn redate(&mut self, now: Time) {
        for stored in &mut self.log {
            stored.date = now;
        }
        self.head_date = now;
    }

    /// The cost of the stream up to and with the record `index`, or up to the oldest retained.
    pub fn cost_through(&self, index: u64) -> u64 {
        let next = self.log.get(self.place(index.saturating_add(1)));
        next.map_or(self.cost_through_have, |next| next.offset - next.cost() as u64)
    }

    /// The end of the first hole.
    pub fn hole_end(&self) -> Mark {
        self.ahead.first_key_value().map_or(self.head, |(_, stored)| stored.record.header.after)
    }

    /// The missing index ranges up to and with `last`.
    pub fn holes(&self, last: u64) -> impl Iterator<Item = Range<u64>> {
        let held = self.ahead.range(..=last).map(|(&index, _)| index);
        let mut from = self.have.index + 1;
        held.chain([last + 1]).filter_map(move |end| {
            let hole = std::mem::replace(&mut from, end + 1)..end;
            (!hole.is_empty()).then_some(hole)
        })
    }

    /// If record `index` has left retention or was given up here: where the gone stretch ends.
    pub fn gone_from(&self, index: u64) -> Option<Checkpoint> {
        let (start, floor) = self.checkpoints.first().zip(self.checkpoints.last())?;
        if floor.mark != start.mark && index <= floor.mark.index {
            return Some(*floor);
        }
        let next = self.records_from(index).next().map(|next| next.record.header.after);
        let end = next.into_iter().fold(self.lost.end, Mark::min);
        (index > self.lost.start.index && index <= end.index)
            .then(|| Checkpoint::at(end, self.latest_date(end.index)))
    }

    /// The latest that record `index` can have been published, going by it and those after it.
    pub fn latest_date(&self, index: u64) -> Time {
        let held = self.records_from(index).next().map(Stored::checkpoint);
        let known =
            [Checkpoint::at(self.head, self.head_date), Checkpoint::at(self.lost.end, self.lost_date)];
        let witnesses = known.into_iter().chain(held).chain(self.checkpoints.reaching(index));
        witnesses
            .filter(|later| later.mark.index >= index)
            .map(|later| later.date)
            .fold(Time::NEVER, Time::min)
    }

    pub(super) fn note_lost(&mut self, from: Mark, to: Checkpoint) {
        self.lost = if self.lost.end == from { self.lost.start } else { from }..to.mark;
        (self.lost_date, self.after_gap) = (to.date, true);
    }

    /// Where the stream stood at `date`, and whether that is certain. `None` if this node joined
    /// the stream too late to know.
    pub fn past(&self, date: Time) -> Option<(Checkpoint, bool)> {
        if self.head_date <= date && self.head.index > 0 {
            return Some((Checkpoint::at(self.head, self.head_date), true));
        }
        let older = self.log.partition_point(|stored| stored.date <= date);
        let Some(last) = older.checked_sub(1) else {
            return self
                .checkpoints
                .at(date)
                .map(|found| (found, !self.log.is_empty() || self.is_complete()));
        };
        Some((self.log[last].checkpoint(), older < self.log.len() || self.is_complete()))
    }

    /// Returns where the stream starts: at `latest`, or before whatever has been handed over already.
    pub(super) fn start_at(&mut self, latest: Checkpoint) -> Mark {
        let taken =
            self.ahead.values().find(|stored| stored.taken_early).map(|stored| stored.record.header.after);
        let mark = taken.map_or(latest.mark, |taken| taken.min(latest.mark));
        self.checkpoints.push(Checkpoint { mark, ..latest });
        mark
    }

    /// Adds a record that has not been seen.
    pub(super) fn insert(&mut self, stored: Stored) {
        if self.is_started() && stored.record.index() == self.have.index + 1 {
            self.append(stored);
            self.close_up();
        } else {
            self.ahead.insert(stored.record.index(), stored);
        }
    }

    fn append(&mut self, mut stored: Stored) {
        self.have = stored.record.end();
        self.heard = self.heard.max(stored.record.last_time());
        self.cost_through_have += stored.cost() as u64;
        stored.offset = self.cost_through_have;
        self.log.push_back(stored);
    }

    fn close_up(&mut self) {
        while let Some(next) = self.ahead.first_entry().filter(|next| *next.key() == self.have.index + 1) {
            let next = next.remove();
            self.append(next);
        }
    }

    /// Moves the cursor past the record that it is at.
    pub(super) fn pass(&mut self) -> Option<&Stored> {
        let stored = self.log.get(self.cursor)?;
        self.cursor += 1;
        (self.delivered, self.delivered_date) = (stored.record.end(), stored.date);
        Some(stored)
    }

    /// With the cursor at `have`, moves both on to `to`. Returns the records that it drops.
    pub(super) fn jump(&mut self, to: Mark) -> Vec<Stored> {
        debug_assert_eq!(self.cursor, self.log.len());
        let kept = self.ahead.split_off(&(to.index + 1));
        let dropped = std::mem::replace(&mut self.ahead, kept).into_values().collect();
        (self.delivered, self.have) = (to, to);
        self.delivered_date = self.head_date;
        self.close_up();
        dropped
    }

    /// Drops the oldest record, which the cursor has passed.
    pub(super) fn evict(&mut self) -> Option<Stored> {
        self.cursor = self.cursor.checked_sub(1)?;
        let stored = self.log.pop_front()?;
        self.checkpoints.push(stored.checkpoint());
        if self.log.len() * 4 <= self.log.capacity() {
            self.log.shrink_to(self.log.len() * 2);
        }
        Some(stored)
    }
}
