//! The simulator's reports as SVG plots.

use std::{error::Error, path::Path};

use plotters::prelude::*;

use crate::sim::Report;

const SIZE: (u32, u32) = (820, 480);
const LEGEND_LINE: u32 = 22;
const FONT: &str = "sans-serif";
const CURVE_POINTS: usize = 200;
/// The palette of Okabe and Ito, which people with colour blindness can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

type Drawn = Result<(), Box<dyn Error>>;

struct Series {
    label: String,
    points: Vec<(f64, f64)>,
    /// For each point, if it has one: the ends of its confidence interval.
    intervals: Vec<(f64, f64)>,
}

/// A setting that a sweep can vary.
#[derive(Clone, Copy, PartialEq)]
enum Setting {
    Nodes,
    Spread,
    Fanout,
    Loss,
}

impl Setting {
    const ALL: [Self; 4] = [Self::Nodes, Self::Spread, Self::Fanout, Self::Loss];

    fn describe(self, report: &Report) -> String {
        match self {
            Self::Nodes => format!("{} nodes", report.nodes),
            Self::Spread => report.spread.to_string(),
            Self::Fanout => format!("fan-out {}", report.fanout),
            Self::Loss => format!("{}% loss", (report.loss * 1e4).round() / 100.0),
        }
    }

    fn varies(self, reports: &[Report]) -> bool {
        reports.iter().any(|report| self.describe(report) != self.describe(&reports[0]))
    }
}

fn describe(report: &Report, shown: impl Fn(Setting) -> bool) -> String {
    let parts: Vec<_> = Setting::ALL
        .into_iter()
        .filter(|&setting| shown(setting))
        .map(|setting| setting.describe(report))
        .collect();
    parts.join(", ")
}

pub(super) fn draw_all(dir: &Path, reports: &[Report]) -> Drawn {
    let title = |what: &str, axis: Option<Setting>| {
        let fixed = describe(&reports[0], |setting| !setting.varies(reports) && Some(setting) != axis);
        if fixed.is_empty() { what.to_owned() } else { format!("{what} ({fixed})") }
    };
    let by_fanout = reach_series(reports, Setting::Fanout, |report| report.fanout as f64);
    let by_loss = reach_series(reports, Setting::Loss, |report| report.loss * 100.0);
    let (push, reached) = ("Reach of the push alone", "nodes reached, %");
    draw(
        &dir.join("reach-by-fanout.svg"),
        &title(push, Some(Setting::Fanout)),
        ["fan-out", reached],
        &by_fanout,
    )?;
    draw(
        &dir.join("reach-by-loss.svg"),
        &title(push, Some(Setting::Loss)),
        ["datagrams lost, %", reached],
        &by_loss,
    )?;

    let curves = |points: fn(&Report) -> Vec<(f64, f64)>| -> Vec<_> {
        let label = |report| describe(report, |setting| setting.varies(reports));
        reports
            .iter()
            .map(|report| Series { label: label(report), points: points(report), intervals: Vec::new() })
            .collect()
    };
    draw(
        &dir.join("coverage.svg"),
        &title("Coverage over time", None),
        ["ms after publishing", reached],
        &curves(coverage),
    )?;
    draw(
        &dir.join("latency.svg"),
        &title("Latency", None),
        ["ms", "deliveries, % a bin"],
        &curves(distribution),
    )
}

/// One line along `axis` for each combination of the other settings.
fn reach_series(reports: &[Report], axis: Setting, x: fn(&Report) -> f64) -> Vec<Series> {
    let mut sorted: Vec<_> = reports.iter().collect();
    sorted.sort_by(|a, b| x(a).total_cmp(&x(b)));
    let mut all: Vec<Series> = Vec::new();
    for report in sorted {
        let label = describe(report, |setting| setting != axis && setting.varies(reports));
        let at = all.iter().position(|series| series.label == label).unwrap_or_else(|| {
            all.push(Series { label, points: Vec::new(), intervals: Vec::new() });
            all.len() - 1
        });
        let estimate = report.intervals.push_reach;
        all[at].points.push((x(report), estimate.value * 100.0));
        all[at].intervals.push((estimate.low * 100.0, estimate.high * 100.0));
    }
    all
}

/// The latencies in milliseconds below which each equal share of the deliveries lies.
fn quantiles(report: &Report, count: usize) -> impl Iterator<Item = f64> {
    (1..=count)
        .map(move |step| report.latency_micros.quantile((step as f64 - 0.5) / count as f64) as f64 / 1000.0)
}

fn coverage(report: &Report) -> Vec<(f64, f64)> {
    let share = |step: usize| 100.0 * report.reach * step as f64 / CURVE_POINTS as f64;
    [0.0]
        .into_iter()
        .chain(quantiles(report, CURVE_POINTS))
        .enumerate()
        .map(|(step, ms)| (ms, share(step)))
        .collect()
}

/// Up to a little past the 99th percentile.
fn distribution(report: &Report) -> Vec<(f64, f64)> {
    const BINS: usize = 40;
    const SAMPLES: usize = 2000;
    let width = (report.latency_ms.p99 * 1.2).max(0.001) / BINS as f64;
    let mut bins = [0.0; BINS];
    for ms in quantiles(report, SAMPLES) {
        if let Some(bin) = bins.get_mut((ms / width) as usize) {
            *bin += 100.0 / SAMPLES as f64;
        }
    }
    let step = |(at, share): (usize, f64)| [(at as f64 * width, share), ((at + 1) as f64 * width, share)];
    bins.into_iter().enumerate().flat_map(step).collect()
}

fn draw(path: &Path, title: &str, [x_label, y_label]: [&str; 2], all: &[Series]) -> Drawn {
    let points = || all.iter().flat_map(|series| &series.points);
    let (left, right) =
        points().fold((f64::MAX, 0.0f64), |(left, right), &(x, _)| (left.min(x), right.max(x)));
    let margin = if right > left { (right - left) / 40.0 } else { 1.0 };
    let top = points().fold(1.0f64, |top, &(_, y)| top.max(y)) * 1.03;

    // A long legend gets room of its own, to the right of the lines.
    let is_crowded = all.len() > COLOURS.len();
    let size =
        if is_crowded { (SIZE.0 * 8 / 5, SIZE.1.max(LEGEND_LINE * all.len() as u32 + 160)) } else { SIZE };
    let end = right + margin * if is_crowded { 26.0 } else { 1.0 };
    let canvas = SVGBackend::new(path, size).into_drawing_area();
    canvas.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&canvas)
        .caption(title, (FONT, 22))
        .margin(16)
        .x_label_area_size(48)
        .y_label_area_size(60)
        .build_cartesian_2d(left - margin..end, 0.0..top)?;
    let number = |value: &f64| format!("{}", (value * 1000.0).round() / 1000.0);
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style((FONT, 16))
        .x_labels(7)
        .x_label_formatter(&number)
        .y_label_formatter(&number)
        .x_desc(x_label)
        .y_desc(y_label)
        .draw()?;
    for (series, colour) in all.iter().zip(COLOURS.into_iter().cycle()) {
        let style = colour.stroke_width(2);
        let marked = || series.points.iter().zip(&series.intervals);
        chart.draw_series(
            marked().map(|(&(x, _), &(low, high))| PathElement::new([(x, low), (x, high)], colour)),
        )?;
        chart.draw_series(marked().map(|(&point, _)| Circle::new(point, 3, colour.filled())))?;
        let line = chart.draw_series(LineSeries::new(series.points.iter().copied(), style))?;
        if all.len() > 1 {
            line.label(&series.label).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
    }
    if all.len() > 1 {
        // Falling lines leave the lower left free, and rising ones the lower right.
        let falls =
            all.iter().all(|series| series.points.first().map(|p| p.1) >= series.points.last().map(|p| p.1));
        let corner = if falls && !is_crowded {
            SeriesLabelPosition::LowerLeft
        } else {
            SeriesLabelPosition::LowerRight
        };
        chart
            .configure_series_labels()
            .position(corner)
            .label_font((FONT, 16))
            .background_style(WHITE.mix(0.85))
            .draw()?;
    }
    Ok(canvas.present()?)
}
