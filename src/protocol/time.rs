//! Time as the caller reports it. The protocol reads no clock of its own.

use std::{
    fmt,
    ops::{Add, Sub},
    time::Duration,
};

use crate::wire::Age;

/// A point on a monotonic clock, in microseconds from any fixed origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub i64);

impl Time {
    /// Later than any deadline.
    pub const NEVER: Self = Self(i64::MAX);
    /// Earlier than anything that happened.
    pub const LONG_AGO: Self = Self(i64::MIN / 2);

    /// As a number of milliseconds after `zero`.
    pub fn millis_after(self, zero: Self) -> i64 {
        self.0.saturating_sub(zero.0).div_euclid(1000)
    }

    pub fn plus_millis(self, millis: i64) -> Self {
        Self(millis.saturating_mul(1000).saturating_add(self.0)).max(Self::LONG_AGO)
    }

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

/// How often each part forgets what is over, and looks for what is stuck.
pub const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// A sweep is due every second, so a longer pause between calls means that the process was frozen.
const FREEZE: Duration = Duration::from_millis(1250);

/// The caller's two clocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// Decides every deadline and expiry.
    pub time: Time,
    /// Microseconds since 1970. Only labels latency and lets senders share a shuffle of the rings.
    pub wall_micros: u64,
}

/// The times that the protocol goes by.
pub struct Clock {
    pub started: Time,
    pub now: Time,
    pub wall_micros: u64,
    /// When the datagram at hand reached the socket. Round trips end there, and the ages in it count from there.
    pub arrival: Time,
    /// When the process last came back from being frozen.
    pub woke: Time,
}

impl Clock {
    pub fn new(Now { time, wall_micros }: Now) -> Self {
        Self { started: time, now: time, wall_micros, arrival: time, woke: Time::LONG_AGO }
    }

    pub fn set(&mut self, now: Now) {
        if now.time > self.now + FREEZE {
            self.woke = now.time;
        }
        (self.now, self.wall_micros) = (self.now.max(now.time), now.wall_micros);
    }

    /// A date as it is sent. Nodes share no clock, so they tell each other how long ago things were.
    pub fn age(&self, date: Time) -> Age {
        Age::of(self.now.since(date))
    }

    /// The date for an age in the datagram at hand. It errs on the late side, by the time on the network.
    pub fn date(&self, age: Age) -> Time {
        self.arrival - age.span()
    }

    /// The time since `since` or the last freeze, whichever is later. Timeouts go by this, and so start afresh
    /// after a freeze. Otherwise a node would blame others for a silence that was its own.
    pub fn watched(&self, since: Time) -> Duration {
        self.now.since(since.max(self.woke))
    }
}
