//! How far a subscriber may fall behind.

use std::time::Duration;

use crate::protocol::Time;

/// A subscriber that is this far behind pauses delivery on its node.
pub const MAX_BACKLOG_BYTES: usize = 8 << 20;
/// This must stay well below the 10 s for which origins wait for a stalled node. Otherwise they would leave
/// the whole node behind, and its other subscribers would lose messages too.
const SLOW_CONSUMER_AFTER: Duration = Duration::from_secs(5);

/// Whether a subscriber is to be cut off if it pauses delivery.
pub fn has_stopped_reading(last_progress: Time, now: Time) -> bool {
    now.since(last_progress) >= SLOW_CONSUMER_AFTER
}
