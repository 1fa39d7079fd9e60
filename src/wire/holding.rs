//! What a member tells an origin that waits for a confirmation.

use serde::{Deserialize, Serialize};

/// How much a member has of the asker's stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    /// It waits for no record up to this index.
    pub held: u64,
    /// The last message that it has passed over, for any reason, and the last that it has given up as lost.
    pub passed: u64,
    pub lost: u64,
    pub disk: Option<DiskState>,
    /// The hash of its count.
    pub count: [u8; 4],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskState {
    /// The index up to which the stream is durable.
    pub synced: u64,
    /// Whether the disk hangs, fails or is full, or has yet to make up for that.
    pub is_in_trouble: bool,
}
