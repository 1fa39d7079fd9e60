//! The payloads of the blocks in `history/`. They are the same in versions 1 and 2, but for the records in the entries.
//! docs/history.md says which block holds what.
//!
//! Dates are in milliseconds from the history's date 0.

use std::{collections::BTreeMap, ops::Range};

use serde::{Deserialize, Serialize};

use super::stream::{Mark, Sender};

/// Says whose a file is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    /// It comes first, so that any release can read it.
    pub version: u32,
    pub cluster: String,
    pub order: Order,
    pub voters: Vec<String>,
    /// The wall clock at date 0, in microseconds since 1970.
    pub wall_zero: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    None,
    Fifo,
    Causal,
    Total,
    Lamport,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Entry {
    /// So many bytes of a record follow.
    Record {
        date: i64,
        turn: u64,
        len: u16,
    },
    Hole {
        date: i64,
        sender: Sender,
        end: Mark,
        is_lost: bool,
    },
}

/// Where the streams end in a part of the history, with the dates of those ends. It is also the content of `floor`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ends(pub BTreeMap<Sender, (Mark, i64)>);

/// One item of a segment's index.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub range: Range<u64>,
    pub ends: Ends,
}

/// All that is kept in memory of a sealed segment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// Where the entries end, and the index begins.
    pub length: u64,
    pub ends: Ends,
    /// The date of its first record.
    pub first_date: Option<i64>,
    /// The highest Lamport time of its records.
    pub lamport_time: u64,
}

/// The file `durables` holds a list of these.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Durable {
    pub name: String,
    pub filter: String,
    /// The text of the cursor after the last message that was acknowledged.
    pub place: String,
}
