//! `rumord sim --campaign`.

use std::{
    collections::BTreeMap,
    io,
    num::NonZero,
    ops::Range,
    sync::{Mutex, mpsc},
    thread,
};

use serde_json::json;
use tracing::Level;

use super::SweepProgress;
use crate::{
    cli::{Outcome, terminal},
    sim::campaign::{self, Excuse, Failure, Pass},
};

const FINDINGS_SHOWN: usize = 10;

#[derive(Default)]
struct SeedTotals {
    deliveries: u64,
    /// The sum of the seeds' traces, which is the same in whatever order they end.
    trace: u64,
    failed: Vec<u64>,
    excused: BTreeMap<Excuse, Vec<u64>>,
}

pub(super) fn run(seeds: Range<u64>, as_json: bool) -> Outcome {
    let count = seeds.end - seeds.start;
    let SeedTotals { deliveries, trace, mut failed, mut excused } = run_on_all_cores(seeds);
    excused.values_mut().chain([&mut failed]).for_each(|seeds| seeds.sort_unstable());
    let overused: Vec<_> = excused
        .iter()
        .filter(|(excuse, seeds)| excuse.is_overused(seeds.len(), count))
        .map(|(excuse, _)| excuse)
        .collect();
    let trace = format!("{trace:016x}");
    if as_json {
        terminal::print_json(&json!({
            "seeds": count, "deliveries": deliveries, "failed": failed, "limits": excused, "overused": overused,
            "trace": trace,
        }))?;
    } else {
        terminal::print(&format!(
            "{count} seeds, {deliveries} deliveries checked, {} failed, trace {trace}\n",
            failed.len()
        ))?;
        for (excuse, seeds) in &excused {
            let (used, allowed) = (100.0 * seeds.len() as f64 / count as f64, 100.0 * excuse.allowed_rate());
            terminal::print(&format!(
                "{} ({used:.3}%, of {allowed:.2}% allowed) had {excuse}\n",
                seeds.len()
            ))?;
        }
    }
    match overused.first() {
        _ if !failed.is_empty() => Err(format!("{} seeds broke a promise", failed.len()).into()),
        Some(excuse) => Err(format!("too many seeds had {excuse}").into()),
        None => Ok(()),
    }
}

pub(super) fn print_debug_logs(seeds: u64) -> Outcome {
    if seeds != 1 {
        return Err(String::from("the logs of several seeds would be mixed up; use --campaign 1").into());
    }
    let log = tracing_subscriber::fmt().with_max_level(Level::DEBUG).with_writer(io::stderr);
    log.without_time().with_level(false).with_target(false).log_internal_errors(false).init();
    Ok(())
}

fn run_on_all_cores(seeds: Range<u64>) -> SeedTotals {
    let count = seeds.end - seeds.start;
    let run = if count == 1 { campaign::run_and_shrink } else { campaign::run };
    let (seeds, (sender, outcomes)) = (Mutex::new(seeds), mpsc::channel());
    let next_seed = || seeds.lock().ok()?.next();
    let (mut tally, mut progress) = (SeedTotals::default(), SweepProgress::new(count));
    thread::scope(|scope| {
        for sender in vec![sender; thread::available_parallelism().map_or(1, NonZero::get)] {
            scope.spawn(move || {
                std::iter::from_fn(next_seed).try_for_each(|seed| sender.send((seed, run(seed))))
            });
        }
        for (done, (seed, outcome)) in (1..).zip(outcomes) {
            match outcome {
                Ok(Pass { deliveries, excuses, trace }) => {
                    tally.trace = tally.trace.wrapping_add(trace);
                    tally.deliveries += deliveries;
                    excuses
                        .into_iter()
                        .for_each(|excuse| tally.excused.entry(excuse).or_default().push(seed));
                }
                Err(failure) => {
                    tally.failed.push(seed);
                    progress.bar.suspend(|| show(seed, &failure, count == 1));
                }
            }
            progress.set(done);
        }
    });
    tally
}

fn show(seed: u64, Failure { findings, story }: &Failure, in_full: bool) {
    story.iter().filter(|_| in_full).for_each(|line| terminal::note(line));
    for finding in findings.iter().take(if in_full { FINDINGS_SHOWN } else { 1 }) {
        terminal::note(&format!("seed {seed}: {finding}"));
    }
    terminal::note(&format!("  replay: {}", campaign::replay_command(seed)));
}
