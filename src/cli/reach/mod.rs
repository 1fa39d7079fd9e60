//! `rumord reach`.

#[cfg(feature = "sim")]
mod figure;

use std::{path::PathBuf, time::Duration};

use indicatif::ProgressBar;
use serde_json::json;

use super::{
    Outcome,
    client::Server,
    terminal::{self, escape},
};
use crate::{
    input::{parse_duration, parse_share},
    metrics::{Histograms, Scale, format_micros},
    node::ReachReport,
};

#[derive(clap::Args)]
pub(super) struct Args {
    /// How many probes to send. Subscribers do not see them
    #[arg(long, default_value_t = 100, value_name = "M", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    messages: u32,
    /// The time between probes
    #[arg(long, default_value = "10ms", value_name = "DURATION", value_parser = parse_duration)]
    interval: Duration,
    /// How long to wait for repair and answers after the last probe
    #[arg(long, default_value = "10s", value_name = "DURATION", value_parser = parse_duration)]
    timeout: Duration,
    /// Fail if the final reach is below this share, such as 0.999
    #[arg(long, default_value = "0", value_name = "SHARE", value_parser = parse_share)]
    min_reach: f64,
    /// Also draw the histograms into this SVG file, beside what the simulator predicts for this cluster
    #[cfg(feature = "sim")]
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    svg: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: Server,
}

pub(super) fn run(args: Args) -> Outcome {
    #[cfg(feature = "sim")]
    let svg = args.svg.map(figure::prepare).transpose()?;
    let mut client = args.server.connect_to_cluster()?;
    let (interval_ms, timeout_ms) =
        (args.interval.as_micros().div_ceil(1000) as u64, args.timeout.as_millis() as u64);
    let parameters =
        json!({ "messages": args.messages, "interval_ms": interval_ms, "timeout_ms": timeout_ms });
    let sending = Duration::from_millis(interval_ms) * args.messages;
    let progress = ProgressBar::new_spinner()
        .with_message(format!("sending {} probes over {sending:.1?}", args.messages));
    progress.enable_steady_tick(Duration::from_millis(100));
    let report = client.request::<ReachReport>("reach", &parameters, sending + args.timeout);
    progress.finish_and_clear();
    let report = report?;
    match args.json {
        true => terminal::print_json(&report)?,
        false => terminal::print(&(summary(&report) + &charts(&report.histograms)))?,
    }
    if report.nodes == 1 {
        let complaint = "this node knows no other live member, so the figures say nothing";
        if args.min_reach > 0.0 {
            return Err(format!("{complaint}; check its seeds with `rumord status`").into());
        }
        terminal::note(&format!("warning: {complaint}"));
    }
    #[cfg(feature = "sim")]
    if let Some(path) = svg.filter(|_| report.nodes > 1) {
        figure::draw(&report, &client.request("status", &json!({}), Duration::ZERO)?).save(&path)?;
    }
    match report.reach < args.min_reach {
        true => Err(format!("reach {} is below --min-reach {}", report.reach, args.min_reach).into()),
        false => Ok(()),
    }
}

pub(super) fn summary(report: &ReachReport) -> String {
    let intervals = &report.intervals;
    let mut lines = vec![
        format!(
            "Reach of {} probes among {} nodes, with 95% confidence intervals",
            report.messages, report.nodes
        ),
        format!("  by the push alone   {}", intervals.push_reach),
        format!("  in the end          {}", intervals.reach),
        format!("  probes that all got {}", intervals.all_reached),
    ];
    lines.extend(
        report.loss.map(|loss| format!("  the network lost {:.1}% of the pushed copies", loss * 100.0)),
    );
    lines.extend(report.missed.iter().map(|member| format!("  {} missed {}", member.name, member.messages)));
    lines.extend(
        report.unanswered.iter().map(|name| format!("  {name} never answered, and counts as not reached")),
    );
    if report.negative_latencies > 0 {
        lines.push(format!(
            "  {} latencies were negative and are left out: the clocks differ",
            report.negative_latencies
        ));
    }
    lines.iter().map(|line| escape(line) + "\n").collect()
}

pub(super) fn charts(Histograms { latency_micros, hops, fanout }: &Histograms) -> String {
    let [p50, p99, max] = [0.5, 0.99, 1.0].map(|quantile| format_micros(latency_micros.quantile(quantile)));
    format!(
        "\nLatency: median {p50}, p99 {p99}, max {max}\n{}\nHops: mean {:.1}\n{}\nFan-out: mean {:.1}\n{}",
        latency_micros.bars(Scale::Micros),
        hops.mean(),
        hops.bars(Scale::Count),
        fanout.mean(),
        fanout.bars(Scale::Count),
    )
}
