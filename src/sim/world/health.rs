//! The state of a voter's disk.

use std::time::Duration;

/// What a disk does with a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// It takes this long.
    Takes(Duration),
    /// It does not return until the disk is well again.
    Hangs,
    /// It returns an error, which stops the node.
    Fails,
}

impl Health {
    pub const SOUND: Self = Self::Takes(Duration::from_millis(2));
}
