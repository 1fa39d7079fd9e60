//! What `rumord reach` has measured, drawn beside what the simulator predicts for a cluster like that one.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use crate::{
    Member, Order,
    cli::{
        chart::{Axis, COLOURS, ChartPanel, Figure, Series, Stroke, count_outline, latency_outline},
        terminal::escape,
    },
    metrics::{Histogram, Histograms, format_micros},
    node::{Push, ReachReport, StatusReport},
    sim::{Conditions, Experiment},
};

/// The simulation stays within a few seconds, whatever the cluster's size.
const MAX_DELIVERIES: usize = 200_000;
const MESSAGES: usize = 500;

/// Finds the file's place before any probe is sent. A directory gets a `reach.svg`.
pub(super) fn prepare(given: PathBuf) -> Result<PathBuf, String> {
    let path = if given.is_dir() || given.extension().is_none() { given.join("reach.svg") } else { given };
    let dir = path.parent().unwrap_or(Path::new(""));
    fs::create_dir_all(dir).map_err(|error| format!("cannot create {}: {error}", dir.display()))?;
    Ok(path)
}

/// A simulated cluster of the same size and settings, with the loss and the round trips that the node has seen.
fn model(measured: &ReachReport, StatusReport { status, push, .. }: &StatusReport) -> Experiment {
    let Push { spread, fanout, repair } = *push;
    let live = || status.members.iter().filter(|member| member.state.is_live());
    let own_zone = live().find(|member| member.sender == status.sender).and_then(|me| me.zone.as_ref());
    let (near, far): (Vec<_>, Vec<_>) = live().partition(|member| member.zone.as_ref() == own_zone);
    let delay = one_way(&near).unwrap_or(Conditions::default().delay);
    let conditions = Conditions {
        loss: measured.loss.unwrap_or(0.0),
        delay,
        jitter: delay / 5,
        zones: BTreeSet::from_iter(live().map(|member| &member.zone)).len().min(measured.nodes),
        zone_delay: one_way(&far).unwrap_or(delay),
        ..Conditions::default()
    };
    let (nodes, messages) = (measured.nodes, MESSAGES.min(MAX_DELIVERIES / measured.nodes));
    // A probe's latency ends at its arrival, whatever the order.
    Experiment {
        nodes,
        messages,
        fanout,
        spread,
        repair,
        order: Order::None,
        conditions,
        ..Experiment::default()
    }
}

/// Half the median round trip to these members.
fn one_way(members: &[&Member]) -> Option<Duration> {
    let mut round_trips = Vec::from_iter(members.iter().filter_map(|member| member.round_trip_micros));
    round_trips.sort_unstable();
    round_trips.get(round_trips.len() / 2).map(|&micros| Duration::from_micros(micros.div_ceil(2)))
}

fn describe(model: &Experiment, is_loss_known: bool) -> String {
    let Conditions { loss, delay, zones, zone_delay, .. } = model.conditions;
    let time = |span: Duration| format_micros(span.as_micros() as u64);
    let loss = if is_loss_known {
        format!("{:.1}% loss", loss * 100.0)
    } else {
        "loss unknown and taken as 0".into()
    };
    let far = if zones > 1 { format!(", {} between {zones} zones", time(zone_delay)) } else { String::new() };
    format!(
        "The model has fan-out {}, spread {}, {loss}, links of {}{far}, and nodes that take no time to compute.",
        model.fanout,
        model.spread,
        time(delay)
    )
}

fn summarise(
    source: &str,
    push_reach: f64,
    reach: f64,
    Histograms { latency_micros, hops, .. }: &Histograms,
) -> String {
    let [p50, p99] = [0.5, 0.99].map(|share| format_micros(latency_micros.quantile(share)));
    format!(
        "{source}: the push reaches {:.2}%, and {:.2}% have it in the end; latency p50 {p50}, p99 {p99}; {:.1} hops on average.",
        push_reach * 100.0,
        reach * 100.0,
        hops.mean()
    )
}

pub(super) fn draw(measured: &ReachReport, node: &StatusReport) -> Figure {
    let model = model(measured, node);
    let simulated = model.check().map(|()| model.run(|_| ()));
    let mut notes = vec![summarise("Measured", measured.push_reach, measured.reach, &measured.histograms)];
    match &simulated {
        Ok(report) => notes.extend([
            summarise("Simulated", report.push_reach, report.reach, &report.histograms),
            describe(&model, measured.loss.is_some()),
        ]),
        Err(limit) => notes.push(format!("This cluster is beyond the simulator: {limit}.")),
    }

    let panel = |title: &str,
                 pick: fn(&Histograms) -> &Histogram,
                 outline: fn(&Histogram) -> Vec<(f64, f64)>,
                 x: fn(Vec<f64>) -> Axis| {
        let series = |label: &str, colour, stroke, histograms| Series {
            label: label.into(),
            colour,
            stroke,
            points: outline(pick(histograms)),
            intervals: Vec::new(),
        };
        let mut all = vec![series("measured", COLOURS[0], Stroke::Filled, &measured.histograms)];
        all.extend(
            simulated.iter().map(|report| series("simulated", COLOURS[1], Stroke::Solid, &report.histograms)),
        );
        let (xs, shares): (Vec<_>, Vec<_>) =
            all.iter().flat_map(|series| series.points.iter().copied()).unzip();
        ChartPanel { title: title.into(), x: x(xs), y: Axis::percent("share, %", shares), series: all }
    };
    let panels = vec![
        panel("Latency", |all| &all.latency_micros, latency_outline, |ms| Axis::log("ms, log scale", ms)),
        panel("Hops", |all| &all.hops, count_outline, |hops| Axis::linear("links crossed", hops, 1.0)),
        panel(
            "Fan-out",
            |all| &all.fanout,
            count_outline,
            |peers| Axis::linear("peers that a node sent to", peers, 1.0),
        ),
    ];
    let title = format!(
        "{} probes from {} among {} nodes",
        measured.messages,
        escape(&node.status.name),
        measured.nodes
    );
    Figure { title, notes, columns: panels.len(), panels }
}
