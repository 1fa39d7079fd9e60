//! How much memory a node may use.

use crate::protocol::{DEFAULT_MTU, MAX_MESSAGE_BYTES, Settings};

/// What the largest record costs to keep.
const RECORD: usize = DEFAULT_MTU + 256;
/// Publishers wait once 256 KiB are queued, so one message may come on top, in many parts.
pub const MAX_QUEUED: usize = (256 << 10) + MAX_MESSAGE_BYTES * 5 / 4;

/// A node's limits, and the world's own count of what it uses.
pub struct Budget {
    pub retain_bytes: usize,
    pub hold_bytes: usize,
    /// The cost of all the records that it has.
    pub stored: usize,
    /// A node that leaves sends all that it has queued, whatever its backlog.
    pub is_leaving: bool,
}

impl Budget {
    pub(super) fn new(settings: &Settings) -> Self {
        let Settings { retain_bytes, hold_bytes, .. } = *settings;
        Self { retain_bytes, hold_bytes, stored: 0, is_leaving: false }
    }

    /// Others' records may pass the limit by a quarter, and then by the next one of each stream.
    /// The node's own may take half as much as the limit on top.
    pub fn most_held(&self, streams: usize) -> usize {
        let own = (self.hold_bytes / 2).max(16 << 10) + if self.is_leaving { MAX_QUEUED * 2 } else { 0 };
        self.hold_bytes * 5 / 4 + (streams + 2) * RECORD + own
    }
}
