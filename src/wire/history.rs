//! How one node reads another's history: it sends a request, and pulls the answer in numbered pieces.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Age, Mark, SenderId};

/// The most that the frame of a [`RequestPart`] or a [`Piece`] adds to its bytes.
pub const MAX_PIECE_FRAME_BYTES: usize = 2 + 1 + 5 + 5 + 3 + 2;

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

/// A part of an encoded [`HistoryRequest`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestPart {
    pub session: u32,
    pub number: u16,
    pub count: u16,
    pub bytes: Bytes,
}

/// Asks for pieces.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pull {
    pub session: u32,
    /// The asker has all the pieces before this one.
    pub received: u32,
    /// First numbers and counts.
    pub ranges: Vec<(u32, u16)>,
}

/// A part of the answer, which is a row of [`PackedEntry`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub session: u32,
    pub number: u32,
    /// Set on the last.
    pub ending: Option<Ending>,
    pub bytes: Bytes,
}

/// Why an answer ends where it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    /// That is all that its node had delivered when it was asked.
    Current,
    /// Its node is fetching what follows itself.
    Backfilling,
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
