//! How far a subscriber may fall behind.

use std::time::Duration;

use crate::protocol::Time;

/// A subscriber with this backlog is cut off if it stops reading.
pub const LONG_BACKLOG_BYTES: usize = 8 << 20;
/// A subscriber with this backlog has its publishers paused, until it is down to `RESUME_BYTES`. So a program with
/// one thread can publish this much before it must read.
const PAUSE_BYTES: usize = 40 << 20;
pub const RESUME_BYTES: usize = PAUSE_BYTES - (512 << 10);
/// Messages go on coming for a while after a pause has begun. At this limit, delivery stops on the whole node.
pub const MAX_BACKLOG_BYTES: usize = 96 << 20;
/// This must stay well below the 10 s for which origins wait for a stalled node. Otherwise they would leave
/// the whole node behind, and its other subscribers would lose messages too.
const SLOW_CONSUMER_AFTER: Duration = Duration::from_secs(5);

/// Whether a subscriber with this backlog is *behind*, so that its publishers must wait for it.
pub fn is_behind(was_behind: bool, bytes: usize) -> bool {
    bytes > if was_behind { RESUME_BYTES } else { PAUSE_BYTES }
}

/// Whether a subscriber is to be cut off if its backlog is long.
pub fn has_stopped_reading(last_progress: Time, now: Time) -> bool {
    now.since(last_progress) >= SLOW_CONSUMER_AFTER
}
