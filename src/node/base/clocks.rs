//! The only place where a node reads the time.

use std::time::SystemTime;

use rustix::time::{ClockId, clock_gettime};

use crate::protocol::{Now, Time};

/// On Linux, `Instant` leaves out the time for which the host was suspended. A node would then think itself younger
/// than it is, and take messages that it is owed for ones from before its start.
#[cfg(any(target_os = "linux", target_os = "android"))]
const STEADY_CLOCK: ClockId = ClockId::Boottime;
#[cfg(not(any(target_os = "linux", target_os = "android")))]
const STEADY_CLOCK: ClockId = ClockId::Monotonic;

/// The monotonic clock, counted from the node's start, and the wall clock.
pub struct Clocks {
    start_micros: i64,
}

fn steady_micros() -> i64 {
    let now = clock_gettime(STEADY_CLOCK);
    now.tv_sec * 1_000_000 + now.tv_nsec / 1000
}

impl Clocks {
    pub fn start() -> Self {
        Self { start_micros: steady_micros() }
    }

    pub fn time(&self) -> Time {
        Time(steady_micros() - self.start_micros)
    }

    pub fn now(&self) -> Now {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Now { time: self.time(), wall_micros: wall.as_micros() as u64 }
    }
}
