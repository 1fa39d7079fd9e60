//! What nodes tell each other about the count: the members of which a majority is needed.

use serde::{Deserialize, Serialize};

use super::SenderId;

/// One name's row in the count. Of two rows for a name, the greater holds, so the order of the fields is the rule.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Seat {
    pub name: String,
    /// Raised by every change.
    pub version: u64,
    pub state: SeatState,
    /// Whether its durable subscriptions may get requests that are published while it is away.
    pub has_durables: bool,
    /// Whether it keeps its history on disk, where a reader may need it while it is away.
    pub has_disk: bool,
    /// Says which of the seats that were given up is the latest. It is a logical time.
    pub epoch: u64,
    /// The latest run of that name.
    pub run: SenderId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum SeatState {
    /// A newcomer, until a majority admits it.
    Waiting,
    Counted,
    /// It was counted and has said goodbye. Until a majority drops it, it is counted again if it returns.
    Left,
    /// It is not counted, but it may have subscribers: an edge node, or an absent one that was replaced.
    Aside,
    /// It is no member any more, but its disk may come back.
    Shelved,
    /// Nothing is left of it.
    Dropped,
    /// The same on an operator's word, so nothing else waits for it either.
    Forgotten,
}
