//! One sender's records at this node.
//!
//! ```text
//!   not ours | evicted | records without a hole | holes, and records beyond them |
//!          start                               held                             head
//! ```

use std::{collections::VecDeque, ops::Range};

use super::{
    ahead::Ahead,
    checkpoints::{Checkpoint, Checkpoints},
    stored::Stored,
};
use crate::{
    protocol::time::Time,
    wire::{Mark, SenderId},
};

pub struct Stream {
    /// The first is the start mark, and the last is the latest eviction.
    checkpoints: Checkpoints,
    is_started: bool,
    /// The records up to `held`, by index, less those that were evicted or written off.
    records: VecDeque<Stored>,
    /// The records beyond a hole. Until the stream has started, that is all of them.
    ahead: Ahead,
    held: Mark,
    cost_through_held: u64,
    /// The last message that `held` has jumped over.
    pub passed: u64,
    /// The highest index that has been delivered out of turn.
    pub furthest_early: u64,
    /// The latest range that was written off, and the date of its last record, or later.
    lost: Range<Mark>,
    lost_date: Time,
    /// The last record that is known to exist, and its date, or later.
    pub head: Mark,
    pub head_date: Time,
    /// When `held` last moved, or a hole last opened behind it.
    pub moved: Time,
    /// The peer that told of the head, and so is likely to have what is missing.
    pub informant: Option<SenderId>,
    pub(super) is_changed: bool,
}

impl Stream {
    pub(super) fn new(now: Time) -> Self {
        Self {
            checkpoints: Checkpoints::starting_at(Checkpoint::BEGINNING),
            is_started: false,
            records: VecDeque::new(),
            ahead: Ahead::default(),
            held: Mark::default(),
            cost_through_held: 0,
            passed: 0,
            furthest_early: 0,
            lost: Range::default(),
            lost_date: now,
            head: Mark::default(),
            head_date: Time::LONG_AGO,
            moved: now,
            informant: None,
            is_changed: false,
        }
    }

    /// Whether the start mark is settled, so that the records after it may be delivered.
    pub fn is_started(&self) -> bool {
        self.is_started
    }

    /// This node's share of the stream follows this record. Until the stream has started, it may be a later one.
    pub fn start_mark(&self) -> Checkpoint {
        self.checkpoints.first()
    }

    /// Nothing is missing up to here.
    pub fn held(&self) -> Mark {
        self.held
    }

    /// Whether nothing that is known to exist is missing.
    pub fn is_complete(&self) -> bool {
        self.held.index >= self.head.index
    }

    /// Whether nothing is missing, and every record has been evicted.
    pub(super) fn is_spent(&self) -> bool {
        self.is_complete() && self.records.is_empty()
    }

    pub fn has_seen(&self, index: u64) -> bool {
        index <= self.held.index || self.ahead.get(index).is_some()
    }

    /// The position in `records` of the first record at or after `index`.
    fn position(&self, index: u64) -> usize {
        if index > self.held.index {
            return self.records.len();
        }
        // Counted from the newest, since that is where nearly all look.
        let unbroken = (self.records.len() as u64).saturating_sub(self.held.index - index + 1) as usize;
        if self.records.get(unbroken).is_some_and(|stored| stored.record.index() == index) {
            return unbroken;
        }
        self.records.partition_point(|stored| stored.record.index() < index)
    }

    pub fn get(&self, index: u64) -> Option<&Stored> {
        if index > self.held.index {
            return self.ahead.get(index);
        }
        self.records.get(self.position(index)).filter(|stored| stored.record.index() == index)
    }

    pub fn get_mut(&mut self, index: u64) -> Option<&mut Stored> {
        if index > self.held.index {
            return self.ahead.get_mut(index);
        }
        let position = self.position(index);
        self.records.get_mut(position).filter(|stored| stored.record.index() == index)
    }

    /// The records from `first` on that are here, in order.
    pub fn records_from(&self, first: u64) -> impl Iterator<Item = &Stored> {
        self.records.range(self.position(first)..).chain(self.ahead.records_from(first))
    }

    /// The records up to `held` that are still here.
    pub fn records(&self) -> impl DoubleEndedIterator<Item = &Stored> {
        self.records.iter()
    }

    /// The same, from the first that `is_had` does not say yes to.
    pub fn records_after(
        &self,
        is_had: impl FnMut(&Stored) -> bool,
    ) -> std::collections::vec_deque::Iter<'_, Stored> {
        self.records.range(self.records.partition_point(is_had)..)
    }

    /// The last record that has left retention, or was written off.
    pub fn gone_through(&self) -> Mark {
        let (start, evicted) = (self.checkpoints.first().mark, self.checkpoints.last().mark);
        self.lost.end.max(if evicted == start { Mark::default() } else { evicted })
    }

    /// Dates every record `now`, as if it had just been published.
    pub(super) fn redate(&mut self, now: Time) {
        for stored in &mut self.records {
            stored.date = now;
        }
        self.head_date = now;
    }

    /// The cost of the stream up to and with the record `index`, or up to the oldest retained.
    pub fn cost_through(&self, index: u64) -> u64 {
        let next = self.records.get(self.position(index.saturating_add(1)));
        next.map_or(self.cost_through_held, |next| next.offset - next.cost() as u64)
    }

    pub fn cost_through_held(&self) -> u64 {
        self.cost_through_held
    }

    /// The end of the first hole.
    pub fn hole_end(&self) -> Mark {
        self.ahead.after(0).map_or(self.head, |stored| stored.record.header.after)
    }

    /// The ranges of indexes that are missing, `within` this one.
    pub fn holes(&self, within: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut from = within.start.max(self.held.index + 1);
        let here = self.ahead.ranges_from(from).take_while(move |block| block.start < within.end);
        here.chain(std::iter::once(within.end..within.end)).filter_map(move |block| {
            let hole = std::mem::replace(&mut from, block.end)..block.start;
            (!hole.is_empty()).then_some(hole)
        })
    }

    /// If record `index` has left retention or was written off here: where the gone range ends.
    pub fn gone_from(&self, index: u64) -> Option<Checkpoint> {
        let (start, floor) = (self.checkpoints.first(), self.checkpoints.last());
        if floor.mark != start.mark && index <= floor.mark.index {
            return Some(floor);
        }
        let next = self.records_from(index).next().map(|next| next.record.header.after);
        let end = next.into_iter().fold(self.lost.end, Mark::min);
        (index > self.lost.start.index && index <= end.index)
            .then(|| Checkpoint::at(end, self.latest_date(end.index)))
    }

    /// The latest that record `index` can have been published, going by it and those after it.
    pub fn latest_date(&self, index: u64) -> Time {
        let here = self.records_from(index).next().map(Stored::checkpoint);
        let known =
            [Checkpoint::at(self.head, self.head_date), Checkpoint::at(self.lost.end, self.lost_date)];
        let later_ones = known.into_iter().chain(here).chain(self.checkpoints.reaching(index));
        later_ones
            .filter(|later| later.mark.index >= index)
            .map(|later| later.date)
            .fold(Time::NEVER, Time::min)
    }

    /// The last message that was written off.
    pub fn lost(&self) -> u64 {
        self.lost.end.messages
    }

    pub(super) fn write_off(&mut self, from: Mark, to: Checkpoint) {
        self.lost = if self.lost.end == from { self.lost.start } else { from }..to.mark;
        self.lost_date = to.date;
    }

    /// The last record that is known to have been published by `date`.
    pub fn past(&self, date: Time) -> Checkpoint {
        if self.head_date <= date {
            return Checkpoint::at(self.head, self.head_date);
        }
        let beyond_hole = self.ahead.records_from(0).take_while(|stored| stored.date <= date).last();
        let older = self.records.partition_point(|stored| stored.date <= date);
        let here = beyond_hole.or_else(|| self.records.get(older.checked_sub(1)?));
        here.map(Stored::checkpoint).or_else(|| self.checkpoints.at(date)).unwrap_or(Checkpoint::BEGINNING)
    }

    pub(super) fn into_checkpoints(self) -> Checkpoints {
        self.checkpoints
    }

    /// Moves the start mark on, and returns the records that are now before it. None may have been released.
    pub(super) fn raise_start(&mut self, to: Checkpoint) -> Vec<Stored> {
        assert!(to.mark.index > self.start_mark().mark.index, "a start mark never goes back");
        self.checkpoints = Checkpoints::starting_at(to);
        let mut dropped = Vec::from_iter(self.records.drain(..self.position(to.mark.index + 1)));
        if to.mark.index > self.held.index {
            dropped.append(&mut self.jump(to.mark));
        }
        self.passed = to.mark.messages;
        dropped
    }

    pub(super) fn start(&mut self) {
        self.is_started = true;
        self.close_up();
    }

    /// Adds a record that has not been seen.
    pub(super) fn insert(&mut self, mut stored: Stored) {
        // A datagram that was long on its way makes its record seem young. One that has overtaken it knows better.
        if let Some(later) = self.ahead.after(stored.record.index()) {
            stored.date = stored.date.min(later.date);
        }
        if self.is_started() && stored.record.index() == self.held.index + 1 {
            self.append(stored);
            self.close_up();
        } else {
            self.ahead.insert(stored);
        }
    }

    fn append(&mut self, mut stored: Stored) {
        self.held = stored.record.end();
        self.cost_through_held += stored.cost() as u64;
        stored.offset = self.cost_through_held;
        self.records.push_back(stored);
    }

    fn close_up(&mut self) {
        while self.is_started
            && let Some(block) = self.ahead.take_block(self.held.index + 1)
        {
            block.into_iter().for_each(|stored| self.append(stored));
        }
    }

    /// Moves `held` on to `to`, past whatever is missing. Returns the records up to there that were beyond a hole.
    pub(super) fn jump(&mut self, to: Mark) -> Vec<Stored> {
        assert!(to.index >= self.held.index, "`held` never goes back");
        let dropped = self.ahead.take_before(to.index + 1);
        (self.held, self.passed) = (to, to.messages);
        self.close_up();
        dropped
    }

    /// Drops the oldest record.
    pub(super) fn evict(&mut self) -> Option<Stored> {
        let stored = self.records.pop_front()?;
        self.checkpoints.push(stored.checkpoint());
        if self.records.len() * 4 <= self.records.capacity() {
            self.records.shrink_to(self.records.len() * 2);
        }
        Some(stored)
    }
}
