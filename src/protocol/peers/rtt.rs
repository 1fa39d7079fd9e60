//! The round-trip time to a typical peer, estimated as in RFC 6298.

use std::time::Duration;

const UNMEASURED: Duration = Duration::from_millis(20);
const MIN_TIMEOUT: Duration = Duration::from_millis(2);
/// A longer sample says that a process was frozen, not what the network is like.
pub(super) const MAX_SAMPLE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Rtt {
    smoothed: Option<Duration>,
    variation: Duration,
    /// The least lately: it drifts up, so that it follows a move to a longer path.
    least: Duration,
    /// Whether there has been more than one sample.
    is_confirmed: bool,
}

impl Rtt {
    pub fn record(&mut self, sample: Duration) {
        if sample > MAX_SAMPLE {
            return;
        }
        // The first sample is a handshake's, which a frozen peer answers seconds late. It would take dozens
        // more to wear that off, so a second one that is far shorter replaces it.
        let was_confirmed = std::mem::replace(&mut self.is_confirmed, self.smoothed.is_some());
        let Some(smoothed) = self.smoothed.filter(|&first| was_confirmed || first < sample * 8) else {
            (self.smoothed, self.variation, self.least) = (Some(sample), sample / 2, sample);
            return;
        };
        self.variation = (self.variation * 3 + smoothed.abs_diff(sample)) / 4;
        self.smoothed = Some((smoothed * 7 + sample) / 8);
        self.least = sample.min(self.least + Duration::from_micros(100));
    }

    pub fn smoothed(&self) -> Duration {
        self.smoothed.unwrap_or(UNMEASURED)
    }

    /// How long to wait for an answer.
    pub fn timeout(&self) -> Duration {
        self.smoothed.map_or(UNMEASURED * 3, |smoothed| smoothed + self.variation * 4 + MIN_TIMEOUT)
    }

    /// The part of the round trip that is spent in queues.
    pub fn queueing(&self) -> Duration {
        self.smoothed.unwrap_or_default().saturating_sub(self.least)
    }
}
