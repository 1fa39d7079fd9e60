//! The simulator's reports as figures.
//!
//! A sweep has more runs than one plot can show. So one setting becomes the lines of a panel, and the other settings each
//! get panels of their own, all on the same axes.

use std::path::Path;

use plotters::style::BLACK;

use crate::{
    cli::chart::{Axis, COLOURS, ChartPanel, Figure, Series, Stroke, latency_outline},
    sim::Report,
};

/// More go into further files.
const MAX_PANELS: usize = 12;
const CURVE_POINTS: usize = 200;
const REACHED: &str = "nodes reached, %";

/// A setting that a sweep can vary.
#[derive(Clone, Copy, PartialEq)]
enum SweptSetting {
    Nodes,
    Spread,
    Fanout,
    Loss,
}

impl SweptSetting {
    const ALL: [Self; 4] = [Self::Nodes, Self::Spread, Self::Fanout, Self::Loss];

    fn describe(self, report: &Report) -> String {
        match self {
            Self::Nodes => format!("{} nodes", report.nodes),
            Self::Spread => format!("spread {}", report.spread),
            Self::Fanout => format!("fan-out {}", report.fanout),
            Self::Loss => format!("{}% loss", (report.loss * 1e4).round() / 100.0),
        }
    }
}

fn describe(settings: &[SweptSetting], report: &Report) -> String {
    Vec::from_iter(settings.iter().map(|setting| setting.describe(report))).join(", ")
}

/// The reports that agree in these settings, under what they agree on, in the order of the sweep.
fn group<'a>(
    settings: &[SweptSetting],
    reports: impl IntoIterator<Item = &'a Report>,
) -> Vec<(String, Vec<&'a Report>)> {
    let mut groups: Vec<(String, Vec<_>)> = Vec::new();
    for report in reports {
        let label = describe(settings, report);
        match groups.iter_mut().find(|(known, _)| *known == label) {
            Some((_, members)) => members.push(report),
            None => groups.push((label, vec![report])),
        }
    }
    groups
}

/// What each setting of a sweep becomes in one figure.
struct PlotLayout<'a> {
    reports: &'a [Report],
    fixed: Vec<SweptSetting>,
    /// At most one.
    lines: Vec<SweptSetting>,
    panels: Vec<SweptSetting>,
}

impl<'a> PlotLayout<'a> {
    /// `along` is the setting on the x axis, if one is.
    fn new(reports: &'a [Report], along: Option<SweptSetting>) -> Self {
        let values = |setting: SweptSetting| group(&[setting], reports).len();
        let settings = SweptSetting::ALL.into_iter().filter(|&setting| Some(setting) != along);
        let (fixed, mut panels): (Vec<_>, Vec<_>) = settings.partition(|&setting| values(setting) == 1);
        let few = panels.iter().copied().filter(|&setting| values(setting) <= COLOURS.len());
        let lines = Vec::from_iter(few.max_by_key(|&setting| values(setting)));
        panels.retain(|setting| !lines.contains(setting));
        Self { reports, fixed, lines, panels }
    }

    /// The title and the lines of each panel. `draw` makes a line of the reports that differ only along the x axis.
    fn plot(
        &self,
        draw: impl Fn(&[&Report]) -> (Vec<(f64, f64)>, Vec<(f64, f64)>),
    ) -> Vec<(String, Vec<Series>)> {
        let series = |((label, reports), colour): ((String, Vec<&Report>), _)| {
            let (points, intervals) = draw(&reports);
            Series { label, colour, stroke: Stroke::Solid, points, intervals }
        };
        let lines = |reports| group(&self.lines, reports).into_iter().zip(COLOURS).map(series).collect();
        group(&self.panels, self.reports)
            .into_iter()
            .map(|(title, reports)| (title, lines(reports)))
            .collect()
    }

    /// Writes `NAME.svg`, and if need be `NAME-2.svg` and so on.
    fn save(
        &self,
        (dir, name): (&Path, &str),
        title: &str,
        plots: Vec<(String, Vec<Series>)>,
        x: Axis,
        y: Axis,
    ) -> Result<(), String> {
        let fixed = describe(&self.fixed, &self.reports[0]);
        let title = if fixed.is_empty() { title.to_owned() } else { format!("{title} ({fixed})") };
        // The last setting changes fastest, so each of its values gets a column if they fit.
        let values = self.panels.last().map_or(1, |&setting| group(&[setting], self.reports).len());
        let columns = if values <= 4 { values } else { 3 };
        let mut panels =
            plots.into_iter().map(|(title, series)| ChartPanel { title, x: x.clone(), y: y.clone(), series });
        for page in 1.. {
            let panels = Vec::from_iter(panels.by_ref().take(MAX_PANELS));
            if panels.is_empty() {
                break;
            }
            let file = if page == 1 { format!("{name}.svg") } else { format!("{name}-{page}.svg") };
            Figure { title: title.clone(), notes: Vec::new(), panels, columns }.save(&dir.join(file))?;
        }
        Ok(())
    }
}

fn points(plots: &[(String, Vec<Series>)]) -> impl Iterator<Item = (f64, f64)> {
    plots.iter().flat_map(|(_, series)| series).flat_map(|series| series.points.iter().copied())
}

pub(super) fn draw_all(dir: &Path, reports: &[Report]) -> Result<(), String> {
    draw_reach((dir, "reach-by-fanout"), reports, (SweptSetting::Fanout, "fan-out"), |report| {
        report.fanout as f64
    })?;
    draw_reach((dir, "reach-by-loss"), reports, (SweptSetting::Loss, "datagrams lost, %"), |report| {
        report.loss * 100.0
    })?;

    let layout = PlotLayout::new(reports, None);
    let plots = layout.plot(|reports| (coverage(reports[0]), Vec::new()));
    let x = Axis::log("ms after publishing, log scale", points(&plots).map(|(ms, _)| ms));
    layout.save((dir, "coverage"), "Coverage over time", plots, x, Axis::percent(REACHED, [100.0]))?;

    let plots = layout.plot(|reports| (latency_outline(&reports[0].histograms.latency_micros), Vec::new()));
    let x = Axis::log("ms, log scale", points(&plots).map(|(ms, _)| ms));
    let y = Axis::percent("deliveries, %", points(&plots).map(|(_, share)| share));
    layout.save((dir, "latency"), "Latency", plots, x, y)
}

fn draw_reach(
    file: (&Path, &str),
    reports: &[Report],
    (along, label): (SweptSetting, &'static str),
    x: fn(&Report) -> f64,
) -> Result<(), String> {
    let layout = PlotLayout::new(reports, Some(along));
    let mut plots = layout.plot(|reports| {
        let mut sorted = reports.to_vec();
        sorted.sort_by(|a, b| x(a).total_cmp(&x(b)));
        let push = sorted.into_iter().map(|report| (x(report), report.intervals.push_reach));
        push.map(|(x, reach)| ((x, reach.value * 100.0), (reach.low * 100.0, reach.high * 100.0))).unzip()
    });
    for ((_, lines), (_, reports)) in plots.iter_mut().zip(group(&layout.panels, reports)) {
        for line in lines.iter_mut() {
            line.label = if line.label.is_empty() {
                "push alone".into()
            } else {
                format!("push alone, {}", line.label)
            };
        }
        if reports[0].repair {
            // Repair makes the lines coincide, so one stands for all: the lowest.
            let lowest = |at| {
                reports.iter().filter(|report| x(report) == at).map(|report| report.reach).fold(1.0, f64::min)
            };
            let points = Vec::from_iter(lines[0].points.iter().map(|&(at, _)| (at, 100.0 * lowest(at))));
            let intervals = points.iter().map(|&(_, reach)| (reach, reach)).collect();
            lines.push(Series {
                label: "with repair".into(),
                colour: BLACK,
                stroke: Stroke::Dashed,
                points,
                intervals,
            });
        }
    }
    let least_step = if along == SweptSetting::Fanout { 1.0 } else { 0.0 };
    let x = Axis::linear(label, reports.iter().map(x), least_step);
    layout.save(file, "Reach", plots, x, Axis::percent(REACHED, [100.0]))
}

/// The time by which each share of the nodes has a message.
fn coverage(report: &Report) -> Vec<(f64, f64)> {
    let point = |share: f64| {
        (report.histograms.latency_micros.quantile(share) as f64 / 1000.0, 100.0 * report.reach * share)
    };
    (0..=CURVE_POINTS).map(|step| point(step as f64 / CURVE_POINTS as f64)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::{Conditions, Experiment};

    fn sweep(fanouts: usize, losses: &[f64]) -> Vec<Report> {
        let one = Experiment { nodes: 5, messages: 3, ..Experiment::default() };
        let run = |fanout, loss| {
            Experiment { fanout, conditions: Conditions { loss, ..one.conditions }, ..one.clone() }
                .run(|_| ())
        };
        (1..=fanouts).flat_map(|fanout| losses.iter().map(move |&loss| run(fanout, loss))).collect()
    }

    #[test]
    fn every_run_is_drawn_and_no_panel_repeats_a_colour() {
        for (fanouts, panels) in [(4, 3), (7, 7)] {
            let reports = sweep(fanouts, &[0.0, 0.1, 0.3]);
            let plots = PlotLayout::new(&reports, None).plot(|reports| (coverage(reports[0]), Vec::new()));
            let lines = Vec::from_iter(plots.iter().map(|(_, lines)| lines.len()));
            assert_eq!(lines, vec![reports.len() / panels; panels]);
        }
    }

    #[test]
    fn a_large_sweep_goes_on_in_further_files_and_shows_the_reach_with_repair() {
        let (dir, losses) = (tempfile::tempdir().unwrap(), [0.0, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06]);
        draw_all(dir.path(), &sweep(7, &losses)).unwrap();
        let read = |name| std::fs::read_to_string(dir.path().join(name)).unwrap();
        assert!(read("coverage-5.svg").contains("fan-out 7, 6% loss"));
        assert!(read("reach-by-loss.svg").contains("with repair"));
    }
}
