//! An axis, with ticks at numbers that people would choose.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};

const MAX_TICKS: f64 = 7.0;

#[derive(Clone)]
pub(in crate::cli) struct Axis {
    pub(super) label: &'static str,
    range: Range<f64>,
    is_log: bool,
    ticks: Vec<f64>,
}

impl Axis {
    /// It spans the values. Ticks are at least `least_step` apart, which is 1 for whole numbers.
    pub fn linear(label: &'static str, values: impl IntoIterator<Item = f64>, least_step: f64) -> Self {
        let Range { start, end } = span(values);
        let steps = (-3..).flat_map(|power| [1.0, 2.0, 5.0].map(|step| step * 10f64.powi(power)));
        let fits = |step: &f64| *step >= least_step && (end - start) / step < MAX_TICKS;
        let step = steps.take(60).find(fits).unwrap_or(f64::MAX);
        let ticks =
            ((start / step).ceil() as i64..=(end / step).floor() as i64).map(|at| at as f64 * step).collect();
        let margin = if end > start { (end - start) / 30.0 } else { 1.0 };
        Self { label, range: start - margin..end + margin, is_log: false, ticks }
    }

    /// From 0 to the largest of the values, in per cent.
    pub fn percent(label: &'static str, values: impl IntoIterator<Item = f64>) -> Self {
        let mut axis = Self::linear(label, values.into_iter().chain([0.0, 1.0]), 0.0);
        axis.range.start = 0.0;
        axis
    }

    /// So that milliseconds and seconds can both be seen in one figure.
    pub fn log(label: &'static str, values: impl IntoIterator<Item = f64>) -> Self {
        let Range { start, end } = span(values.into_iter().filter(|&value| value > 0.0));
        let range = start.max(1e-3) / 1.2..(end * 1.2).max(start * 3.0).max(1e-2);
        let steps: &[f64] = if range.end / range.start > 300.0 { &[1.0] } else { &[1.0, 2.0, 5.0] };
        let ticks = (-3..9).flat_map(|power| steps.iter().map(move |step| step * 10f64.powi(power)));
        Self { label, ticks: ticks.filter(|tick| range.contains(tick)).collect(), range, is_log: true }
    }
}

fn span(values: impl IntoIterator<Item = f64>) -> Range<f64> {
    let spans = values.into_iter().map(|value| value..value);
    spans.reduce(|all, one| all.start.min(one.start)..all.end.max(one.end)).unwrap_or(0.0..1.0)
}

pub(super) fn format_tick(value: &f64) -> String {
    ((value * 1000.0).round() / 1000.0).to_string()
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        let Range { start, end } = self.range;
        let scaled = |value: f64| if self.is_log { value.max(start).ln() } else { value };
        let share = (scaled(*value) - scaled(start)) / (scaled(end) - scaled(start));
        from + (share * f64::from(to - from)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.clone()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_few_and_round() {
        assert_eq!(Axis::linear("", [0.5, 4.5], 1.0).ticks, [1.0, 2.0, 3.0, 4.0]);
        assert_eq!(Axis::percent("", [100.0]).ticks, [0.0, 20.0, 40.0, 60.0, 80.0, 100.0]);
        assert_eq!(Axis::log("", [0.0, 1.0, 9.0]).ticks, [1.0, 2.0, 5.0, 10.0]);
        assert_eq!(Axis::log("", [1.0, 2000.0]).ticks, [1.0, 10.0, 100.0, 1000.0]);
    }
}
