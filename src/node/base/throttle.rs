//! Keeps the log short.

use std::time::Duration;

use crate::protocol::Time;

/// Lets a few lines of one kind into the log, then none for a while.
#[derive(Default)]
pub struct Throttle {
    window_end: Time,
    used: u32,
}

impl Throttle {
    const WINDOW: Duration = Duration::from_secs(10);

    pub fn allows(&mut self, now: Time, per_window: u32) -> bool {
        if now >= self.window_end {
            *self = Self { window_end: now + Self::WINDOW, used: 0 };
        }
        self.used = self.used.saturating_add(1);
        self.used <= per_window
    }
}
