//! Medians with their spread, and ratios within rounds, in Markdown.

use std::{collections::BTreeMap, fmt};

use crate::{
    cases::{Case, Load},
    load::Result,
    measure::Run,
};

type Figure = fn(&Run) -> f64;

const RATE: Figure = |run| run.deliveries_per_s;
/// Rounded down, so that 100 means all.
const REACHED: Figure = |run| (1000.0 * run.reached).floor() / 10.0;
const P50: Figure = |run| run.p50_ms;
const P99: Figure = |run| run.p99_ms;
const CPU: Figure = |run| run.cpu_ns_per_delivery;
const BYTES: Figure = |run| run.bytes_per_delivery;

const LINK: Figure = |run| 100.0 * run.link_share.unwrap_or_default();
const TRANSFER: Figure = |run| 100.0 * run.transfer_share.unwrap_or_default();
const OVERFLOWED: Figure = |run| 100.0 * run.overflowed.unwrap_or_default();
const CROSSINGS: Figure = |run| run.crossings.unwrap_or_default();

/// Each table's columns.
const TABLES: [[(&str, Figure); 4]; 4] = [
    [("Deliveries/s", RATE), ("CPU ns each", CPU), ("Wire bytes each", BYTES), ("Reached %", REACHED)],
    [
        ("% of the link", LINK),
        ("% overflowed", OVERFLOWED),
        ("Crossings", CROSSINGS),
        ("% for TCP", TRANSFER),
    ],
    [("p50 ms", P50), ("p99 ms", P99), ("Wire bytes each", BYTES), ("Reached %", REACHED)],
    [("Round trip p50 ms", P50), ("p99 ms", P99), ("Requests/s", RATE), ("Answered %", REACHED)],
];

fn table_of(case: &Case) -> usize {
    match case.workload.load {
        Load::Saturated => case.workload.network.is_some().into(),
        Load::Paced { .. } => 2,
        Load::Requests(_) => 3,
    }
}

/// Every run of every case.
pub struct Results(Vec<(Case, Runs)>);

/// By round. One that failed is missing.
type Runs = BTreeMap<u32, Run>;
/// One figure, by round.
type Series = BTreeMap<u32, f64>;

impl Results {
    pub fn new(cases: &[Case]) -> Self {
        Self(cases.iter().map(|case| (*case, Runs::new())).collect())
    }

    pub fn add(&mut self, case: &Case, round: u32, run: Run) {
        if let Some((_, runs)) = self.0.iter_mut().find(|(known, _)| known == case) {
            runs.insert(round, run);
        }
    }

    pub fn to_json(&self) -> Result<String> {
        let by_name: BTreeMap<_, _> = self.0.iter().map(|(case, runs)| (case.to_string(), runs)).collect();
        Ok(serde_json::to_string_pretty(&by_name)?)
    }

    fn series(&self, case: &str, figure: Figure) -> Series {
        let runs = self.0.iter().filter(|(known, _)| known.to_string() == case).flat_map(|(_, runs)| runs);
        runs.map(|(&round, run)| (round, figure(run))).collect()
    }

    /// The figure of gossipsub's best setting, where `better` picks the better of two.
    fn best_gossipsub(&self, workload: &str, figure: Figure, better: fn(f64, f64) -> f64) -> Series {
        let settings = ["signed", "unsigned", "mesh3"]
            .map(|setting| self.series(&format!("{workload}/gossipsub-{setting}"), figure));
        settings.into_iter().reduce(|best, next| combine(&best, &next, better)).unwrap_or_default()
    }

    /// Each ratio's name, and its value in the rounds in which both cases ran.
    #[rustfmt::skip]
    fn ratios(&self) -> Vec<(&'static str, Series)> {
        let over = |case, figure, base: Series| combine(&self.series(case, figure), &base, |ours, base| ours / base);
        let ratio = |figure, case, base| over(case, figure, self.series(base, figure));
        let fastest_gossipsub = self.best_gossipsub("saturated", RATE, f64::max);
        vec![
            ("Client port / NATS: deliveries", ratio(RATE, "saturated/rumord-client", "saturated/nats")),
            ("Client port / NATS: p50", ratio(P50, "paced/rumord-client", "paced/nats")),
            ("Client port / NATS: p99 across zones", ratio(P99, "zones-paced/rumord-client", "zones-paced/nats")),
            ("Client port / NATS: round trip", ratio(P50, "request/rumord-client", "request/nats")),
            ("Client port / NATS: round trip to a pool", ratio(P50, "pool/rumord-client", "pool/nats")),
            ("With / without no-responders: requests", ratio(RATE, "request-busy/rumord-client", "request-busy-unwatched/rumord-client")),
            ("With / without a disk: deliveries", ratio(RATE, "3-nodes/rumord-disk", "3-nodes/rumord-client")),
            ("With a disk / JetStream: deliveries", ratio(RATE, "3-nodes/rumord-disk", "3-nodes/jetstream")),
            ("Embedded / Zenoh: deliveries", ratio(RATE, "saturated/rumord", "saturated/zenoh")),
            ("Embedded / Zenoh: 64 KiB", ratio(RATE, "bulk-64k/rumord", "bulk-64k/zenoh")),
            ("Without offload / NATS: deliveries", ratio(RATE, "saturated/rumord-no-offload", "saturated/nats")),
            ("Keyed / best gossipsub: deliveries", over("saturated/rumord-key", RATE, fastest_gossipsub)),
            ("Keyed / unkeyed, one publishing", ratio(RATE, "saturated/rumord-key", "saturated/rumord")),
            ("Keyed / unkeyed, all publishing", ratio(RATE, "all-publish/rumord-key", "all-publish/rumord")),
            ("None / FIFO, one publishing", ratio(RATE, "saturated/rumord-none", "saturated/rumord")),
            ("None / FIFO, all publishing", ratio(RATE, "all-publish/rumord-none", "all-publish/rumord")),
            ("Causal / FIFO, one publishing", ratio(RATE, "saturated/rumord-causal", "saturated/rumord")),
            ("Causal / FIFO, all publishing", ratio(RATE, "all-publish/rumord-causal", "all-publish/rumord")),
            ("Total / FIFO, one publishing", ratio(RATE, "saturated/rumord-total", "saturated/rumord")),
            ("Total / FIFO, all publishing", ratio(RATE, "all-publish/rumord-total", "all-publish/rumord")),
            ("Lamport / FIFO, one publishing", ratio(RATE, "saturated/rumord-lamport", "saturated/rumord")),
            ("Lamport / FIFO, all publishing", ratio(RATE, "all-publish/rumord-lamport", "all-publish/rumord")),
            ("128 / 16 nodes: CPU a delivery", ratio(CPU, "128-nodes/rumord", "saturated/rumord")),
        ]
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (table, columns) in TABLES.into_iter().enumerate() {
            let titles = columns.map(|(title, _)| title).join(" | ");
            writeln!(f, "| Case | {titles} |\n|---|---|---|---|---|")?;
            for (case, runs) in self.0.iter().filter(|(case, _)| table_of(case) == table) {
                let cell = |figure: Figure| {
                    Spread::of(runs.values().map(figure)).map_or("failed".into(), |spread| spread.to_string())
                };
                writeln!(f, "| {case} | {} |", columns.map(|(_, figure)| cell(figure)).join(" | "))?;
            }
            writeln!(f)?;
        }
        writeln!(f, "| Ratio | Measured |\n|---|---|")?;
        for (name, ratio) in self.ratios() {
            Spread::of(ratio.into_values()).map_or(Ok(()), |ratio| writeln!(f, "| {name} | {ratio} |"))?;
        }
        Ok(())
    }
}

fn combine(left: &Series, right: &Series, join: fn(f64, f64) -> f64) -> Series {
    left.iter().filter_map(|(round, &left)| Some((*round, join(left, *right.get(round)?)))).collect()
}

struct Spread {
    least: f64,
    median: f64,
    most: f64,
}

impl Spread {
    fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let (least, most) = (*values.first()?, *values.last()?);
        let median = values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]);
        Some(Self { least, median, most })
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [least, median, most] = [self.least, self.median, self.most].map(three_digits);
        if least == most { f.write_str(&median) } else { write!(f, "{median} ({least} to {most})") }
    }
}

fn three_digits(value: f64) -> String {
    match value {
        f64::INFINITY => "never".into(),
        1e6.. => format!("{} M", three_digits(value / 1e6)),
        1e4.. => format!("{} k", three_digits(value / 1e3)),
        100.0.. => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        1.0.. => format!("{value:.2}"),
        _ => format!("{value:.3}"),
    }
}
