//! `rumord sim`.

mod campaign;
mod plots;
mod settings;
mod tables;

use std::path::PathBuf;

use indicatif::{ProgressBar, ProgressStyle};

use self::settings::Settings;
use super::{Outcome, terminal};
use crate::sim::Experiment;

const TICKS_PER_RUN: u64 = 1000;

#[derive(clap::Args)]
#[command(after_help = "Lists sweep: rumord sim --nodes 100,1000 --fanout 1,2,3,4 --loss 0,0.1,0.3")]
pub(super) struct Args {
    #[command(flatten)]
    settings: Settings,
    /// One seed gives the same output every time
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON: an object, or a list of them for a sweep
    #[arg(long, group = "format")]
    json: bool,
    /// Print CSV
    #[arg(long, group = "format")]
    csv: bool,
    /// Also draw plots as SVG files into this directory
    #[arg(long, value_name = "DIR")]
    svg: Option<PathBuf>,
    /// Instead, run this many seeds of the fault campaign, from --seed on
    #[arg(long, value_name = "SEEDS", conflicts_with_all = ["settings", "csv", "svg"])]
    campaign: Option<u64>,
    /// With --campaign 1: also print the debug logs of all nodes
    #[arg(long, requires = "campaign")]
    debug_log: bool,
}

/// A bar on a terminal; elsewhere, a line now and then.
struct SweepProgress {
    bar: ProgressBar,
    lines: u64,
}

impl SweepProgress {
    const LINE_INTERVAL_SECS: u64 = 5;

    fn new(total: u64) -> Self {
        let style =
            ProgressStyle::with_template("{wide_bar} {percent}%, {eta} left").expect("the template is valid");
        Self { bar: ProgressBar::new(total).with_style(style), lines: 0 }
    }

    fn set(&mut self, done: u64) {
        self.bar.set_position(done);
        if self.bar.is_hidden() && self.bar.elapsed().as_secs() / Self::LINE_INTERVAL_SECS > self.lines {
            self.lines = self.bar.elapsed().as_secs() / Self::LINE_INTERVAL_SECS;
            terminal::note(&format!(
                "{:.0}% done",
                100.0 * done as f64 / self.bar.length().unwrap_or(1) as f64
            ));
        }
    }
}

impl Drop for SweepProgress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

pub(super) fn run(args: Args) -> Outcome {
    if let Some(seeds) = args.campaign {
        if args.debug_log {
            campaign::print_debug_logs(seeds)?;
        }
        return campaign::run(args.seed..args.seed.saturating_add(seeds), args.json);
    }
    let sweep = args.settings.sweep(args.seed)?;
    if let Some(dir) = &args.svg {
        std::fs::create_dir_all(dir).map_err(|error| format!("cannot create {}: {error}", dir.display()))?;
    }
    let mut progress = SweepProgress::new(sweep.len() as u64 * TICKS_PER_RUN);
    let run = |(done, experiment): (u64, &Experiment)| {
        experiment.run(|share| progress.set(done * TICKS_PER_RUN + (share * TICKS_PER_RUN as f64) as u64))
    };
    let reports: Vec<_> = (0..).zip(&sweep).map(run).collect();
    drop(progress);
    if let Some(dir) = &args.svg {
        plots::draw_all(dir, &reports)?;
    }
    match &reports[..] {
        [report] if args.json => terminal::print_json(report)?,
        _ if args.json => terminal::print_json(&reports)?,
        _ if args.csv => terminal::print(&tables::csv(&reports))?,
        [report] => terminal::print(&tables::single(report))?,
        _ => terminal::print(&tables::sweep(&reports))?,
    }
    match reports.iter().find_map(|report| report.violation_examples.first()) {
        Some(example) => Err(format!("a promise was broken: {example}").into()),
        None => Ok(()),
    }
}
