//! The order in which the retained records were delivered. That is the part of the history that is in memory.

use std::collections::VecDeque;

use crate::{
    protocol::{
        log::{Checkpoint, Log, Stored},
        time::Time,
    },
    wire::{Mark, Record, SenderId},
};

/// Holes take no room in retention, so they have a limit of their own.
const MAX_HOLES: usize = 1 << 16;

/// One step of the history.
#[derive(Clone, Debug)]
pub enum Entry {
    /// The `turn` says where a record with messages stands in the common sequence, and is the same on every node. It
    /// never falls, and is 0 in the orders that have no such sequence.
    Record {
        record: Record,
        date: Time,
        turn: u64,
    },
    Hole(Hole),
}

/// A history lacks a sender's records up to `end`, apart from those that came before in it.
#[derive(Clone, Copy, Debug)]
pub struct Hole {
    pub sender: SenderId,
    pub end: Checkpoint,
    /// Whether repair has searched the cluster for them in vain. If not, another node may have them.
    pub is_lost: bool,
}

impl Hole {
    /// A hole that another node may be able to fill.
    pub fn open(sender: SenderId, end: Checkpoint) -> Self {
        Self { sender, end, is_lost: false }
    }
}

impl Entry {
    pub fn sender(&self) -> SenderId {
        match self {
            Self::Record { record, .. } => record.header.sender,
            Self::Hole(hole) => hole.sender,
        }
    }

    /// The same, and not from the future, whatever a peer has said.
    pub fn no_later_than(mut self, now: Time) -> Self {
        let (Self::Record { date, .. } | Self::Hole(Hole { end: Checkpoint { date, .. }, .. })) = &mut self;
        *date = now.min(*date);
        self
    }

    pub fn end(&self) -> Checkpoint {
        match self {
            Self::Record { record, date, .. } => Checkpoint::at(record.end(), *date),
            Self::Hole(hole) => hole.end,
        }
    }
}

/// An entry whose record is left in the log.
enum Slot {
    Taken { sender: SenderId, index: u64, turn: u64 },
    Hole(Hole),
}

/// Entries are numbered from the node's start.
#[derive(Default)]
pub struct Tail {
    /// Each with the count of records that retention had taken in by then. It goes once so many have been evicted.
    slots: VecDeque<(u64, Slot)>,
    first: u64,
    holes: usize,
    /// The turn of the first message that this node has delivered, and whether any hole is from before its start.
    first_turn: Option<u64>,
    has_started_late: bool,
    /// If asked for: the new entries, with their records, so that eviction cannot take them from the archive.
    pub unsaved: Option<Vec<Entry>>,
}

impl Tail {
    pub fn first(&self) -> u64 {
        self.first
    }

    pub fn end(&self) -> u64 {
        self.first + self.slots.len() as u64
    }

    /// `None` if it has left retention, or is yet to come.
    pub fn get(&self, log: &Log, number: u64) -> Option<Entry> {
        match self.slots.get(usize::try_from(number.checked_sub(self.first)?).ok()?)?.1 {
            Slot::Hole(hole) => Some(Entry::Hole(hole)),
            Slot::Taken { sender, index, turn } => {
                let Stored { record, date, .. } = log.get(sender)?.get(index)?;
                Some(Entry::Record { record: record.clone(), date: *date, turn })
            }
        }
    }

    /// Whether messages may belong between this turn and the tail's first, without a hole that says so in time. A
    /// newcomer learns only by and by which records had their turn before its own first cut.
    pub fn may_begin_after(&self, turn: u64) -> bool {
        self.first == 0 && self.has_started_late && self.first_turn.is_none_or(|first| first > turn)
    }

    /// Notes the record that the log has just released.
    pub(super) fn note_taken(&mut self, log: &Log, stored: &Stored, turn: u64) {
        let (sender, index) = (stored.record.header.sender, stored.record.index());
        if self.first_turn.is_none() && stored.record.header.seqs().is_some() {
            self.first_turn = Some(turn);
        }
        if let Some(unsaved) = &mut self.unsaved {
            unsaved.push(Entry::Record { record: stored.record.clone(), date: stored.date, turn });
        }
        self.slots.push_back((log.released(), Slot::Taken { sender, index, turn }));
        self.trim(log);
    }

    pub fn note_hole(&mut self, log: &Log, hole: Hole) {
        if hole.end.mark == Mark::default() {
            return;
        }
        self.unsaved.iter_mut().for_each(|unsaved| unsaved.push(Entry::Hole(hole)));
        self.has_started_late |= !hole.is_lost;
        self.holes += 1;
        self.slots.push_back((log.released() + 1, Slot::Hole(hole)));
        self.trim(log);
    }

    fn trim(&mut self, log: &Log) {
        while self
            .slots
            .front()
            .is_some_and(|&(released, _)| released <= log.evicted() || self.holes > MAX_HOLES)
        {
            self.holes -= usize::from(matches!(self.slots.pop_front(), Some((_, Slot::Hole(_)))));
            self.first += 1;
        }
    }

    /// Due after the log has evicted by age.
    pub(super) fn sweep(&mut self, log: &Log) {
        self.trim(log);
        self.slots.shrink_to(self.slots.len() * 4);
    }
}
