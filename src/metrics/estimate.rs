//! A measured share with its 95% confidence interval.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The normal quantile for 95% confidence.
const Z: f64 = 1.959_964;

/// A share or a mean, and the interval that holds its true value with 95% confidence.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Estimate {
    /// What was measured.
    pub value: f64,
    /// The interval's lower end.
    pub low: f64,
    /// The interval's upper end.
    pub high: f64,
}

impl Estimate {
    /// The share of independent trials that hit, with Wilson's score interval.
    pub fn wilson(hits: usize, trials: usize) -> Self {
        Self::score(hits as f64 / trials.max(1) as f64, trials)
    }

    /// The mean of independent samples, each a share, with Student's interval. Samples that are
    /// all alike show no spread, yet prove little; they get Wilson's interval, which is cautious.
    pub fn of_shares(samples: &[f64]) -> Self {
        let Self { value, low, high } = Self::of_amounts(samples);
        if samples.iter().all(|&sample| sample == samples[0]) {
            return Self::score(value, samples.len());
        }
        Self { value, low, high: high.min(1.0) }
    }

    /// The mean of independent samples that cannot be negative, with Student's interval.
    pub fn of_amounts(samples: &[f64]) -> Self {
        let count = samples.len() as f64;
        let value = samples.iter().sum::<f64>() / count.max(1.0);
        if samples.len() < 2 {
            return Self { value, low: value, high: value };
        }
        let variance = samples.iter().map(|sample| (sample - value).powi(2)).sum::<f64>() / (count - 1.0);
        let margin = student(samples.len() - 1) * (variance / count).sqrt();
        Self { value, low: (value - margin).max(0.0), high: value + margin }
    }

    fn score(value: f64, trials: usize) -> Self {
        if trials == 0 {
            return Self { value: 0.0, low: 0.0, high: 1.0 };
        }
        let n = trials as f64;
        let centre = value + Z * Z / (2.0 * n);
        let margin = Z * (value * (1.0 - value) / n + Z * Z / (4.0 * n * n)).sqrt();
        let scale = 1.0 + Z * Z / n;
        Self {
            value,
            low: ((centre - margin) / scale).clamp(0.0, value),
            high: ((centre + margin) / scale).clamp(value, 1.0),
        }
    }
}

/// The 97.5% quantile of Student's t: a table at first, then a series that is good to 1%.
fn student(freedom: usize) -> f64 {
    let n = freedom as f64;
    let series =
        Z + (Z.powi(3) + Z) / (4.0 * n) + (5.0 * Z.powi(5) + 16.0 * Z.powi(3) + 3.0 * Z) / (96.0 * n * n);
    [12.706, 4.303, 3.182, 2.776].get(freedom - 1).copied().unwrap_or(series)
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Only the whole may read as 100%.
        let percent = |share: f64| if share < 1.0 - 1e-12 { (share * 100.0).min(99.99) } else { 100.0 };
        f.pad(&format!("{:.2}% ({:.2} to {:.2})", percent(self.value), percent(self.low), percent(self.high)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_match_values_worked_out_separately() {
        assert_eq!(Estimate::wilson(50, 100).to_string(), "50.00% (40.38 to 59.62)");
        assert_eq!(Estimate::wilson(100, 100).to_string(), "100.00% (96.30 to 100.00)");
        assert_eq!(Estimate::of_shares(&[0.4, 0.5, 0.6]).to_string(), "50.00% (25.16 to 74.84)");
        assert_eq!(Estimate::of_shares(&[1.0; 100]), Estimate::wilson(100, 100));
        assert_eq!(Estimate::of_shares(&[]), Estimate { value: 0.0, low: 0.0, high: 1.0 });
        assert!((student(10) - 2.228).abs() < 0.005);
        assert!(Estimate::wilson(999_999, 1_000_000).to_string().starts_with("99.99%"));
    }
}
