//! Time as the caller reports it. The protocol reads no clock of its own.

use std::{
    fmt,
    ops::{Add, Sub},
    time::Duration,
};

use super::delivery::Output;

/// A point on a monotonic clock, in microseconds from any fixed origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub i64);

impl Time {
    /// Later than any deadline.
    pub const NEVER: Self = Self(i64::MAX);
    /// Earlier than anything that happened.
    pub const LONG_AGO: Self = Self(i64::MIN / 2);

    /// The time passed since `earlier`, or zero if that is still to come.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).max(0) as u64)
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{:.3} s", self.0 as f64 / 1e6))
    }
}

fn micros(span: Duration) -> i64 {
    i64::try_from(span.as_micros()).unwrap_or(i64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(micros(span)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(micros(span)))
    }
}

/// The caller's two clocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// Decides every deadline and expiry.
    pub time: Time,
    /// Microseconds since 1970. Only labels latency and lets senders share a shuffle of the rings.
    pub wall_micros: u64,
}
