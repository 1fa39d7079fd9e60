//! One record in the log.

use super::checkpoints::Checkpoint;
use crate::{protocol::time::Time, wire::Record};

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
    /// Set once it has been delivered: where it stands in the common sequence, or 0 if the order has none.
    pub turn: Option<u64>,
    pub hops: u8,
    /// How many have come, and whether the first came by repair.
    pub copies: u8,
    pub repaired: bool,
    /// Whether the first came by a tree.
    pub is_striped: bool,
    /// Whether it has been passed on, which happens once.
    pub forwarded: bool,
}

impl Stored {
    /// A record that this node has just made.
    pub fn own(record: Record, now: Time) -> Self {
        Self::new(record, now, now)
    }

    pub fn new(record: Record, date: Time, arrived: Time) -> Self {
        Self {
            record,
            date,
            arrived,
            offset: 0,
            turn: None,
            hops: 0,
            copies: 0,
            repaired: false,
            is_striped: false,
            forwarded: false,
        }
    }

    pub fn cost(&self) -> usize {
        cost(&self.record)
    }

    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint::at(self.record.end(), self.date)
    }
}
