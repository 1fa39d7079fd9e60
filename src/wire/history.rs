//! How one node reads another's history: it sends a request on the link, and the answer comes in parts.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Age, Mark, SenderId};

/// What the asker has had. It is answered with all that follows, in the order of delivery.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HistoryRequest {
    pub marks: Vec<(SenderId, Mark)>,
    /// Whether it wants the records that hold no messages too.
    pub wants_controls: bool,
    /// It does not mind holes that are older than this,
    pub since: Age,
    /// and with this it wants nothing before the first record that is younger.
    pub is_seeking: bool,
}

/// A part of the answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HistoryPart {
    /// The number that came with the request.
    pub request: u32,
    /// A row of whole entries.
    pub entries: Bytes,
    /// Set on the last.
    pub ending: Option<Ending>,
}

/// Why an answer ends where it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    /// That is all that its node had delivered when it was asked.
    Current,
    /// Its node is fetching what follows itself.
    Backfilling,
    /// Its node has no room for the request now.
    Busy,
}

/// One step of a history, in an answer. Dates are milliseconds from a time that the context gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PackedEntry {
    /// So many bytes of a record follow.
    Record {
        date: i64,
        turn: u64,
        len: u16,
    },
    Hole {
        date: i64,
        sender: SenderId,
        end: Mark,
        is_lost: bool,
    },
}
