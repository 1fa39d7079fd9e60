//! Streams that may have something to deliver, taking turns. By itself this is FIFO order.

use std::collections::VecDeque;

use rustc_hash::FxHashSet;

use crate::{protocol::log::Log, wire::SenderId};

#[derive(Default)]
pub struct Ready {
    turns: VecDeque<SenderId>,
    queued: FxHashSet<SenderId>,
}

impl Ready {
    pub fn push(&mut self, sender: SenderId) {
        if self.queued.insert(sender) {
            self.turns.push_back(sender);
        }
    }

    /// The stream whose turn it is. Those with no record at their cursor drop out.
    pub fn front(&mut self, log: &Log) -> Option<SenderId> {
        loop {
            let sender = *self.turns.front()?;
            if log.next(sender).is_some() {
                return Some(sender);
            }
            self.drop_front();
        }
    }

    pub fn drop_front(&mut self) {
        if let Some(sender) = self.turns.pop_front() {
            self.queued.remove(&sender);
        }
    }

    /// Gives the turn to the next stream.
    pub fn rotate(&mut self) {
        if self.turns.len() > 1 {
            self.turns.rotate_left(1);
        }
    }
}
