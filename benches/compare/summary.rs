//! Medians with their spread, and the targets as ratios, in Markdown.

use std::{collections::BTreeMap, fmt, ops::RangeInclusive};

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

const SATURATED_COLUMNS: [(&str, Figure); 4] =
    [("Deliveries/s", RATE), ("CPU ns each", CPU), ("Wire bytes each", BYTES), ("Reached %", REACHED)];
const PACED_COLUMNS: [(&str, Figure); 4] =
    [("p50 ms", P50), ("p99 ms", P99), ("Wire bytes each", BYTES), ("Reached %", REACHED)];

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

    /// Each target's name, its ratio in the rounds in which both cases ran, and the range that meets it.
    #[rustfmt::skip]
    fn targets(&self) -> Vec<(&'static str, Series, RangeInclusive<f64>)> {
        let over = |case, figure, base: Series| combine(&self.series(case, figure), &base, |ours, base| ours / base);
        let ratio = |figure, case, base| over(case, figure, self.series(base, figure));
        let copies = |case, size: f64| self.series(case, BYTES).into_iter().map(|(round, bytes)| (round, bytes / size)).collect();
        let (at_least, at_most) = (|least| least..=f64::INFINITY, |most| 0.0..=most);
        let fastest_gossipsub = self.best_gossipsub("saturated", RATE, f64::max);
        let steadiest_gossipsub = self.best_gossipsub("lossy", P99, f64::min);
        vec![
            ("Client port / NATS: deliveries", ratio(RATE, "saturated/rumord-client", "saturated/nats"), at_least(3.0)),
            ("Client port / NATS: p50", ratio(P50, "paced/rumord-client", "paced/nats"), at_most(1.0)),
            ("Client port / NATS: p99 under loss", ratio(P99, "lossy/rumord-client", "lossy/nats"), at_most(0.05)),
            ("Embedded / Zenoh: deliveries", ratio(RATE, "saturated/rumord", "saturated/zenoh"), at_least(2.0)),
            ("Keyed / best gossipsub: deliveries", over("saturated/rumord-key", RATE, fastest_gossipsub), at_least(50.0)),
            ("Keyed / best gossipsub: p99 under loss", over("lossy/rumord-key", P99, steadiest_gossipsub), at_most(1.0)),
            ("Causal / FIFO, all publishing", ratio(RATE, "all-publish/rumord-causal", "all-publish/rumord"), at_least(0.8)),
            ("Keyed / unkeyed, all publishing", ratio(RATE, "all-publish/rumord-key", "all-publish/rumord"), at_least(0.7)),
            ("Keyed / unkeyed, one publishing", ratio(RATE, "saturated/rumord-key", "saturated/rumord"), at_least(0.7)),
            ("Total / FIFO, all publishing", ratio(RATE, "all-publish/rumord-total", "all-publish/rumord"), at_least(0.5)),
            ("Total / FIFO, one publishing", ratio(RATE, "saturated/rumord-total", "saturated/rumord"), at_least(0.5)),
            ("Copies on the wire, 64 KiB", copies("bulk-64k/rumord", 65_536.0), at_most(1.3)),
            ("Copies on the wire, 1 MiB", copies("bulk-1m/rumord", 1_048_576.0), at_most(1.3)),
            ("128 / 16 nodes: CPU a delivery", ratio(CPU, "128-nodes/rumord", "saturated/rumord"), at_most(2.0)),
            ("128 / 16 nodes: bytes a delivery", ratio(BYTES, "128-nodes/rumord", "saturated/rumord"), at_most(2.0)),
        ]
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (saturated, columns) in [(true, SATURATED_COLUMNS), (false, PACED_COLUMNS)] {
            let titles = columns.map(|(title, _)| title).join(" | ");
            writeln!(f, "| Case | {titles} |\n|---|---|---|---|---|")?;
            let in_table = |case: &Case| (case.workload.load == Load::Saturated) == saturated;
            for (case, runs) in self.0.iter().filter(|(case, _)| in_table(case)) {
                let cell = |figure: Figure| {
                    Spread::of(runs.values().map(figure)).map_or("failed".into(), |spread| spread.to_string())
                };
                writeln!(f, "| {case} | {} |", columns.map(|(_, figure)| cell(figure)).join(" | "))?;
            }
            writeln!(f)?;
        }
        writeln!(f, "| Ratio | Target | Measured | |\n|---|---|---|---|")?;
        for (name, ratio, target) in self.targets() {
            let Some(ratio) = Spread::of(ratio.into_values()) else { continue };
            let bound = match target.end().is_finite() {
                true => format!("at most {}", target.end()),
                false => format!("at least {}", target.start()),
            };
            let verdict = if target.contains(&ratio.median) { "met" } else { "**missed**" };
            writeln!(f, "| {name} | {bound} | {ratio} | {verdict} |")?;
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
