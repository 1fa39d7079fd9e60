//! FIFO order: each stream in its own order, and the streams in turns.

use std::collections::VecDeque;

use rustc_hash::FxHashSet;

use super::stage::{Facts, Stage, Step};
use crate::{
    protocol::{delivery::hold_back::HoldBack, log::Stored},
    wire::SenderId,
};

/// The streams that may have something to deliver.
#[derive(Default)]
pub struct Fifo {
    turns: VecDeque<SenderId>,
    queued: FxHashSet<SenderId>,
}

impl Fifo {
    pub fn push(&mut self, sender: SenderId) {
        if self.queued.insert(sender) {
            self.turns.push_back(sender);
        }
    }

    /// The next record of the stream whose turn it is. Streams without one drop out.
    pub fn front<'a>(&mut self, hold_back: &'a HoldBack) -> Option<&'a Stored> {
        loop {
            if let Some(next) = hold_back.next(*self.turns.front()?) {
                return Some(next);
            }
            self.drop_front();
        }
    }

    pub fn drop_front(&mut self) {
        if let Some(sender) = self.turns.pop_front() {
            self.queued.remove(&sender);
        }
    }
}

impl Stage for Fifo {
    fn next(&mut self, facts: Facts<'_>) -> Step {
        self.front(facts.hold_back).map_or(Step::Wait, |next| Step::Deliver(next.record.header.sender))
    }

    fn notice(&mut self, _: Facts<'_>, sender: SenderId) {
        self.push(sender);
    }

    /// Gives the turn to the next stream, so that a busy one cannot starve the others.
    fn note_taken(&mut self, _: &HoldBack, _: &Stored) {
        if self.turns.len() > 1 {
            self.turns.rotate_left(1);
        }
    }
}
