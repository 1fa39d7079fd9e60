//! A distribution of whole numbers, and its picture in the terminal.

use std::fmt::Write;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Values are kept to 1%, and exactly up to 255.
const SIGNIFICANT_DIGITS: u8 = 2;
/// Larger values count as this: twelve days in microseconds.
const MAX_VALUE: u64 = 1 << 40;
const BAR_WIDTH: u64 = 40;

/// What a histogram's values stand for, which decides its buckets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    /// Small counts.
    Count,
    /// Microseconds.
    Micros,
}

impl Scale {
    /// The inclusive upper bounds of the buckets.
    pub(super) fn bounds(self) -> Vec<u64> {
        match self {
            Self::Count => (0..=12).chain([16, 24, 32, 64, 128]).collect(),
            Self::Micros => (2..=7).flat_map(|power| [1, 2, 5].map(|step| step * 10u64.pow(power))).collect(),
        }
    }
}

/// Weighted values in an HDR histogram. It serializes as `[value, count]` pairs.
#[derive(Clone, Debug)]
pub struct Histogram {
    counts: hdrhistogram::Histogram<u64>,
    sum: u128,
    max: u64,
}

impl Default for Histogram {
    fn default() -> Self {
        Self::new()
    }
}

impl Histogram {
    /// An empty histogram. It grows with the largest value.
    pub fn new() -> Self {
        let counts = hdrhistogram::Histogram::new(SIGNIFICANT_DIGITS).expect("the precision is in range");
        Self { counts, sum: 0, max: 0 }
    }

    /// Counts `value`, `weight` times.
    pub fn record(&mut self, value: u64, weight: u64) {
        let value = value.min(MAX_VALUE);
        if weight > 0 && self.counts.record_n(value, weight).is_ok() {
            self.sum += u128::from(value) * u128::from(weight);
            self.max = self.max.max(value);
        }
    }

    /// The total weight.
    pub fn count(&self) -> u64 {
        self.counts.len()
    }

    /// The exact sum.
    pub fn sum(&self) -> f64 {
        self.sum as f64
    }

    /// The mean, or 0 if empty.
    pub fn mean(&self) -> f64 {
        self.sum() / self.count().max(1) as f64
    }

    /// The value that a share `q` of the weight does not exceed, to within 1%.
    pub fn quantile(&self, q: f64) -> u64 {
        self.counts.value_at_quantile(q).min(self.max)
    }

    fn pairs(&self) -> impl Iterator<Item = (u64, u64)> {
        self.counts
            .iter_recorded()
            .map(|at| (self.counts.lowest_equivalent(at.value_iterated_to()), at.count_at_value()))
    }

    /// The weight up to each bound and above the one before, then the weight above them all.
    pub fn buckets(&self, bounds: &[u64]) -> Vec<u64> {
        let mut buckets = vec![0; bounds.len() + 1];
        for (value, count) in self.pairs() {
            buckets[bounds.partition_point(|&bound| bound < value)] += count;
        }
        buckets
    }

    /// Draws one bar a line, from the first bucket in use to the last.
    pub fn bars(&self, scale: Scale) -> String {
        let bounds = scale.bounds();
        let buckets = self.buckets(&bounds);
        let used = |count: &u64| *count > 0;
        let (Some(first), Some(last)) = (buckets.iter().position(used), buckets.iter().rposition(used))
        else {
            return "  no samples\n".into();
        };
        let tallest = buckets.iter().copied().max().unwrap_or(1);
        let mut picture = String::new();
        for (at, &count) in buckets.iter().enumerate().take(last + 1).skip(first) {
            let label = match (bounds.get(at), scale) {
                (None, _) => "more".into(),
                (Some(&bound), Scale::Micros) => format!("≤ {}", format_micros(bound)),
                (Some(&bound), Scale::Count) if bound == at as u64 => bound.to_string(),
                (Some(&bound), Scale::Count) => format!("≤ {bound}"),
            };
            let bar = "█".repeat(count.saturating_mul(BAR_WIDTH).div_ceil(tallest) as usize);
            let share = 100.0 * count as f64 / self.count() as f64;
            let _ = writeln!(picture, "  {label:>8} {bar:<width$} {share:5.1}%", width = BAR_WIDTH as usize);
        }
        picture
    }
}

/// How messages have travelled, on a live cluster or a simulated one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Histograms {
    pub latency_micros: Histogram,
    pub hops: Histogram,
    pub fanout: Histogram,
}

/// A span of microseconds in the unit that suits it, such as `1.5 ms`.
pub fn format_micros(micros: u64) -> String {
    match micros {
        ..1_000 => format!("{micros} µs"),
        1_000..1_000_000 => format!("{} ms", (micros as f64 / 1e2).round() / 10.0),
        _ => format!("{} s", (micros as f64 / 1e5).round() / 10.0),
    }
}

impl Serialize for Histogram {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.pairs())
    }
}

impl<'de> Deserialize<'de> for Histogram {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut histogram = Self::new();
        for (value, count) in Vec::<(u64, u64)>::deserialize(deserializer)? {
            histogram.record(value, count);
        }
        Ok(histogram)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weights_count_in_quantiles_and_bars() {
        let mut histogram = Histogram::new();
        histogram.record(1, 75);
        histogram.record(3, 25);
        assert_eq!((histogram.quantile(0.5), histogram.quantile(0.99), histogram.mean()), (1, 3, 1.5));
        let bars = histogram.bars(Scale::Count);
        assert_eq!(bars.lines().map(|line| line.matches('█').count()).collect::<Vec<_>>(), [40, 0, 14]);
    }

    #[test]
    fn a_bound_belongs_to_its_bucket_and_nothing_is_too_large() {
        let mut histogram = Histogram::new();
        for value in [0, 1_000, 1_100, u64::MAX] {
            histogram.record(value, 1);
        }
        assert_eq!(histogram.buckets(&[100, 1_000, 2_000]), [1, 1, 1, 1]);
    }
}
