//! No order: messages go to the application as they arrive, and the cursors follow behind.
//!
//! The parts of a large message, and snapshot markers, mean nothing out of order. They wait for the cursor.

use std::collections::VecDeque;

use super::{
    fifo::Fifo,
    stage::{Facts, Stage, Step},
};
use crate::{
    protocol::{delivery::hold_back::HoldBack, log::Stored},
    wire::{Kind, Record, SenderId},
};

#[derive(Default)]
pub struct Unordered {
    /// The sender and the index of each record that has arrived and not been handed over.
    arrived: VecDeque<(SenderId, u64)>,
    cursors: Fifo,
}

fn goes_early(record: &Record) -> bool {
    matches!(record.header.kind, Kind::Messages(_))
}

impl Stage for Unordered {
    fn next(&mut self, facts: Facts<'_>) -> Step {
        while let Some((sender, index)) = self.arrived.pop_front() {
            if let Some(stored) = facts.hold_back.log.get(sender).and_then(|stream| stream.get(index)) {
                return Step::DeliverEarly(stored.clone());
            }
        }
        match self.cursors.front(facts.hold_back).map(|next| &next.record) {
            Some(record) if goes_early(record) => Step::Consume(record.header.sender),
            Some(record) => Step::Deliver(record.header.sender),
            None => Step::Wait,
        }
    }

    fn note_stored(&mut self, record: &Record) {
        if goes_early(record) {
            self.arrived.push_back((record.header.sender, record.index()));
        }
    }

    fn notice(&mut self, facts: Facts<'_>, sender: SenderId) {
        self.cursors.notice(facts, sender);
    }

    fn note_taken(&mut self, hold_back: &HoldBack, stored: &Stored) {
        self.cursors.note_taken(hold_back, stored);
    }
}
