//! Senders and places in their streams, which all the formats share.

use serde::{Deserialize, Serialize};

/// No stored counter is larger, so adding a few of them cannot overflow.
pub const MAX_COUNTER: u64 = 1 << 56;

/// One run of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Sender(#[serde(with = "postcard::fixint::le")] pub u64);

/// A place in a sender's stream, counted in records and in messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(u64, u64)")]
pub struct Mark {
    pub index: u64,
    pub messages: u64,
}

impl TryFrom<(u64, u64)> for Mark {
    type Error = &'static str;

    fn try_from((index, messages): (u64, u64)) -> Result<Self, Self::Error> {
        (index.max(messages) <= MAX_COUNTER).then_some(Self { index, messages }).ok_or("counter out of range")
    }
}

/// Consecutive records of one sender, in a cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stretch {
    pub sender: Sender,
    pub from: Mark,
    pub to: Mark,
    /// Only [`LOST`] has a meaning now.
    pub age_millis: u64,
}

/// The age of records that the voters have given up. Release 0.1.0 wrote none over 2^40.
pub const LOST: u64 = 1 << 41;
