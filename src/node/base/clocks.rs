//! The only place where a node reads the time.

use std::time::{Instant, SystemTime};

use crate::protocol::{Now, Time};

/// The monotonic clock, counted from the node's start, and the wall clock.
pub struct Clocks(Instant);

impl Clocks {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn time(&self) -> Time {
        Time(self.0.elapsed().as_micros() as i64)
    }

    pub fn now(&self) -> Now {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Now { time: self.time(), wall_micros: wall.as_micros() as u64 }
    }
}
