//! How far a record may fall behind later ones without being lost.
//!
//! Each stripe takes its own way, through its own queues, so no round trip tells that. It is learned from needless
//! repair, as RFC 8985 does for TCP.

use std::time::Duration;

use crate::protocol::time::Time;

/// A record that a dead relay has swallowed waits up to twice this long, and then for its repair.
const LONGEST: Duration = Duration::from_millis(300);

#[derive(Default)]
pub struct Reordering {
    time: Duration,
    raised: Option<Time>,
}

impl Reordering {
    pub fn time(&self) -> Duration {
        self.time
    }

    /// Notes that a record has come both by a tree and by repair, after it was `waited` for.
    pub fn note_needless_repair(&mut self, now: Time, waited: Duration) {
        // The repairs that were under way at the last raise say nothing about it.
        if self.raised.is_none_or(|raised| now >= raised + waited) {
            (self.time, self.raised) = ((waited * 3 / 2).min(LONGEST), Some(now));
        }
    }

    /// Due about once a second.
    pub fn sweep(&mut self, is_load_heavy: bool) {
        self.time = if is_load_heavy { self.time * 7 / 8 } else { Duration::ZERO };
    }
}
