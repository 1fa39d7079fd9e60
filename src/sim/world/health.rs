//! The state of a disk.

use std::time::Duration;

/// What a disk does with a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// It takes this long.
    Takes(Duration),
    /// It does not return until the disk is well again.
    Hangs,
    /// It returns an error, which stops a voter.
    Fails,
}

impl Health {
    pub const SOUND: Self = Self::Takes(Duration::from_millis(2));
}

impl Default for Health {
    fn default() -> Self {
        Self::SOUND
    }
}
