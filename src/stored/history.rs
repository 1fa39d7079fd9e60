//! The payloads of the blocks in `history/`. Versions 1 and 2 differ in the records in the entries, and in the index.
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

/// Consecutive records of one sender, in a page or a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub sender: Sender,
    pub after: Mark,
    pub end: Mark,
    /// The turn, the Lamport time and the date of the first, and the date of the last.
    pub turn: u64,
    pub lamport_time: u64,
    pub first_date: i64,
    pub last_date: i64,
}

/// One item of the index of a segment of version 2. That of version 1 is not read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub range: Range<u64>,
    pub spans: Vec<Span>,
}

/// What a sealed segment says of itself. In version 2, the segment's spans follow.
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
