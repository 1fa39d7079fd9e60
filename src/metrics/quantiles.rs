//! A distribution in three figures, for reports.

use serde::{Deserialize, Serialize};

use super::Histogram;

/// A distribution in brief.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Quantiles {
    pub p50: f64,
    pub p99: f64,
    pub max: f64,
}

impl Quantiles {
    /// In multiples of `unit`.
    pub fn of(histogram: &Histogram, unit: f64) -> Self {
        let [p50, p99, max] = [0.5, 0.99, 1.0].map(|quantile| histogram.quantile(quantile) as f64 / unit);
        Self { p50, p99, max }
    }
}
