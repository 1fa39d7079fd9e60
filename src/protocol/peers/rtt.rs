//! The round-trip time to a typical peer, estimated as in RFC 6298.

use std::time::Duration;

const UNMEASURED: Duration = Duration::from_millis(20);
const MIN_TIMEOUT: Duration = Duration::from_millis(2);
/// A longer sample says that a process was frozen, not what the network is like.
pub const MAX_SAMPLE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Rtt {
    smoothed: Option<Duration>,
    variation: Duration,
}

impl Rtt {
    pub fn record(&mut self, sample: Duration) {
        if sample > MAX_SAMPLE {
            return;
        }
        let Some(smoothed) = self.smoothed else {
            (self.smoothed, self.variation) = (Some(sample), sample / 2);
            return;
        };
        self.variation = (self.variation * 3 + smoothed.abs_diff(sample)) / 4;
        self.smoothed = Some((smoothed * 7 + sample) / 8);
    }

    pub fn smoothed(&self) -> Duration {
        self.smoothed.unwrap_or(UNMEASURED)
    }

    /// How long to wait for an answer.
    pub fn timeout(&self) -> Duration {
        self.smoothed.map_or(UNMEASURED * 3, |smoothed| smoothed + self.variation * 4 + MIN_TIMEOUT)
    }
}
