//! Time on the wire.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How long ago something happened, in milliseconds. Nodes share no clock, so they speak in ages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Age(u64);

impl Age {
    /// About 35 years.
    const MAX: u64 = 1 << 40;

    pub fn of(span: Duration) -> Self {
        Self(span.as_millis().min(Self::MAX.into()) as u64)
    }

    pub fn span(self) -> Duration {
        Duration::from_millis(self.0.min(Self::MAX))
    }
}
