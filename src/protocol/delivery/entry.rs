//! What delivery hands to the history.

use crate::{
    protocol::{
        log::{Checkpoint, Stored},
        time::Time,
    },
    wire::{Rank, Record, SenderId},
};

#[derive(Clone, Debug)]
pub struct Delivered {
    pub record: Record,
    pub date: Time,
    /// Where it stands in the common sequence, the same on every node. It is 0 in the orders that have none.
    pub turn: u64,
}

impl Delivered {
    pub fn of(Stored { record, date, turn, .. }: &Stored) -> Self {
        Self { record: record.clone(), date: *date, turn: turn.unwrap_or(0) }
    }

    pub fn rank(&self) -> Rank {
        self.record.rank(self.turn)
    }

    pub fn end(&self) -> Checkpoint {
        Checkpoint::at(self.record.end(), self.date)
    }
}

#[derive(Clone, Debug)]
pub enum Entry {
    Record(Delivered),
    /// A stream goes on after this record, which this node has not delivered.
    Hole(SenderId, Checkpoint),
}

impl Entry {
    pub fn sender(&self) -> SenderId {
        match self {
            Self::Record(delivered) => delivered.record.header.sender,
            Self::Hole(sender, _) => *sender,
        }
    }

    pub fn end(&self) -> Checkpoint {
        match self {
            Self::Record(delivered) => delivered.end(),
            Self::Hole(_, end) => *end,
        }
    }
}
