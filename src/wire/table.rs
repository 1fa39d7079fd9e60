//! How nodes keep their tables alike: they compare hashes, and send the rows that differ.

use bytes::Bytes;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{decode_extensible, encode};

/// The parts that a table is cut into for comparing.
pub const BUCKETS: usize = 32;
/// The most that a [`Rows`] frame adds to its rows.
pub const MAX_ROWS_FRAME_BYTES: usize = 2 + 1 + 1 + 1 + 3;

/// The hash of a table, or of one of its buckets.
pub type Hash = [u8; 4];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TableId {
    /// The roster. A row is an [`Entry`](super::Entry).
    Members,
    /// The count. A row is a [`Seat`](super::Seat).
    Seats,
    /// How far each open stream has come. A row of this table and the next two is a [`Head`](super::Head).
    Heads,
    /// Where the streams of senders that are long gone have ended.
    Tombstones,
    /// How far each stream goes on any member's disk.
    Watermarks,
    #[serde(other)]
    Unknown,
}

impl TableId {
    pub const ALL: [Self; 5] = [Self::Members, Self::Seats, Self::Heads, Self::Tombstones, Self::Watermarks];
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rows {
    pub table: TableId,
    /// Whether they are fresh changes, which the receiver is to pass on.
    pub are_rumors: bool,
    /// Each has its length, so that it can grow.
    pub rows: Vec<Bytes>,
}

impl Rows {
    pub fn of(table: TableId, rows: impl IntoIterator<Item = impl Serialize>) -> Self {
        Self { table, are_rumors: false, rows: rows.into_iter().map(|row| encode(&row).into()).collect() }
    }

    pub fn into_rumors(self) -> Self {
        Self { are_rumors: true, ..self }
    }

    /// Leaves out the rows that make no sense.
    pub fn decode<Row: DeserializeOwned>(&self) -> impl Iterator<Item = Row> {
        self.rows.iter().filter_map(|row| decode_extensible(row))
    }
}
