//! No order: messages go to the application as they arrive, and the cursors follow behind.
//!
//! The parts of a large message, and snapshot markers, mean nothing out of order. They wait for the cursor.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::{
    fifo::Fifo,
    stage::{Facts, Stage, Step},
};
use crate::{
    protocol::{delivery::hold_back::HoldBack, log::Stored, monitor::Monitor},
    wire::{Kind, Record, SenderId},
};

#[derive(Default)]
pub struct Unordered {
    /// The sender and the index of each record that has arrived and not been handed over.
    arrived: VecDeque<(SenderId, u64)>,
    /// The indexes of such records in the streams that have yet to start.
    early: FxHashMap<SenderId, Vec<u64>>,
    cursors: Fifo,
}

fn goes_early(record: &Record) -> bool {
    matches!(record.header.kind, Kind::Messages(_))
}

fn is_started(facts: Facts<'_>, sender: SenderId) -> bool {
    facts.hold_back.log.get(sender).is_some_and(|stream| stream.is_started())
}

impl Stage for Unordered {
    fn next(&mut self, facts: Facts<'_>) -> Step {
        let stored_at = |&(sender, index): &(SenderId, u64)| facts.hold_back.log.get(sender)?.get(index);
        let earliest = loop {
            match self.arrived.front().map(stored_at) {
                Some(None) => drop(self.arrived.pop_front()),
                Some(Some(stored)) if !is_started(facts, stored.record.header.sender) => {
                    self.early.entry(stored.record.header.sender).or_default().push(stored.record.index());
                    self.arrived.pop_front();
                }
                found => break found.flatten(),
            }
        };
        // A cursor moves as soon as its next record has been handed over, and before any later arrival is. Flow control
        // goes by the cursors, so if they moved only when nothing else waited, a busy node would seem to stand still.
        let is_due = |next: &&Stored| earliest.is_none_or(|earliest| next.arrived < earliest.arrived);
        match (self.cursors.front(facts.hold_back).filter(is_due).map(|next| &next.record), earliest) {
            (Some(record), _) if goes_early(record) => Step::Consume(record.header.sender),
            (Some(record), _) => Step::Deliver(record.header.sender),
            (None, Some(earliest)) => {
                self.arrived.pop_front();
                Step::DeliverEarly(earliest.clone())
            }
            (None, None) => Step::Wait,
        }
    }

    fn note_stored(&mut self, record: &Record) {
        if goes_early(record) {
            self.arrived.push_back((record.header.sender, record.index()));
        }
    }

    fn notice(&mut self, facts: Facts<'_>, sender: SenderId) {
        self.cursors.notice(facts, sender);
        if !self.early.is_empty()
            && is_started(facts, sender)
            && let Some(indexes) = self.early.remove(&sender)
        {
            indexes.into_iter().rev().for_each(|index| self.arrived.push_front((sender, index)));
            let arrival = |&(sender, index): &_| Some(facts.hold_back.log.get(sender)?.get(index)?.arrived);
            self.arrived.make_contiguous().sort_by_key(arrival);
        }
    }

    fn sweep(&mut self, facts: Facts<'_>, _: &mut Monitor) {
        self.early.retain(|&sender, _| facts.hold_back.log.get(sender).is_some());
    }

    fn note_taken(&mut self, hold_back: &HoldBack, stored: &Stored) {
        self.cursors.note_taken(hold_back, stored);
    }
}
