//! The simulator's reports as text.

use crate::{
    cli::terminal,
    metrics::{Estimate, Scale},
    protocol::Spread,
    sim::Report,
};

const THEORY_NOTE: &str = "Theory for `independent` is the root of r = 1 - exp(-f(1-loss)r), for a large cluster and a message\n\
                           that takes off. At heavy loss the mean falls below it, because some die in their first hops.\n";

fn roster_note(report: &Report) -> &'static str {
    if report.membership_simulated {
        "membership simulated"
    } else {
        "fixed roster, membership not simulated"
    }
}

fn theory(report: &Report) -> String {
    report.theory_push_reach.map_or("-".into(), |share| format!("{:.2}%", share * 100.0))
}

fn theory_note(reports: &[Report]) -> &'static str {
    let shown = |report: &Report| report.spread == Spread::Independent && report.theory_push_reach.is_some();
    if reports.iter().any(shown) { THEORY_NOTE } else { "" }
}

fn describe_throughput(report: &Report) -> String {
    let mut text = format!("{:.1} kB/s of payload at each node", report.throughput_bytes_per_s / 1e3);
    if let Some(share) = report.link_share {
        text += &format!(
            ", {:.1}% of its link; full queues dropped {:.2}%",
            share * 100.0,
            report.overflowed * 100.0
        );
    }
    if report.zones > 1 {
        text += &format!(
            "\n  between zones            {:.2} bytes for each of payload",
            report.copies_between_zones
        );
    }
    text
}

pub(super) fn single(report: &Report) -> String {
    let Report { nodes, live_nodes, messages, fanout, spread, order, intervals, latency_ms, hops, .. } =
        report;
    let mean = |mean: &Estimate| format!("mean {:.2} ({:.2} to {:.2})", mean.value, mean.low, mean.high);
    let repair = if report.repair { "with repair" } else { "without repair" };
    let theory = report.theory_push_reach.map_or(String::new(), |_| format!(", theory {}", theory(report)));
    let lines = [
        format!(
            "{nodes} nodes ({live_nodes} up; {}), {messages} messages, loss {}",
            roster_note(report),
            report.loss
        ),
        format!(
            "Spread {spread}, fan-out {fanout}, order {order}, {repair}. 95% intervals, with a message as the sample.\n"
        ),
        format!("  reach of the push alone  {}{theory}", intervals.push_reach),
        format!("  reach in the end         {}", intervals.reach),
        format!("  messages that all got    {}", intervals.all_reached),
        format!(
            "  latency in ms            {}, median {:.2}, p99 {:.2}, max {:.2}",
            mean(&intervals.mean_latency_ms),
            latency_ms.p50,
            latency_ms.p99,
            latency_ms.max
        ),
        format!(
            "  hops                     {}, median {}, max {}",
            mean(&intervals.mean_hops),
            hops.p50,
            hops.max
        ),
        format!(
            "  per delivery             {:.2} copies, {:.0} bytes",
            report.copies_per_delivery, report.bytes_per_delivery
        ),
        format!("  throughput               {}", describe_throughput(report)),
        format!("  broken promises          {}\n\nLatency", report.violations),
        report.histograms.latency_micros.bars(Scale::Micros),
    ];
    lines.join("\n") + theory_note(std::slice::from_ref(report))
}

pub(super) fn sweep(reports: &[Report]) -> String {
    let headings = [
        "nodes",
        "spread",
        "fan-out",
        "loss",
        "push reach",
        "theory",
        "reach",
        "all reached",
        "p50 ms",
        "p99 ms",
        "hops",
        "copies",
        "bytes",
        "kB/s",
    ];
    let row = |report: &Report| {
        vec![
            report.nodes.to_string(),
            report.spread.to_string(),
            report.fanout.to_string(),
            report.loss.to_string(),
            report.intervals.push_reach.to_string(),
            theory(report),
            report.intervals.reach.to_string(),
            report.intervals.all_reached.to_string(),
            format!("{:.2}", report.latency_ms.p50),
            format!("{:.2}", report.latency_ms.p99),
            format!("{:.1}", report.intervals.mean_hops.value),
            format!("{:.2}", report.copies_per_delivery),
            format!("{:.0}", report.bytes_per_delivery),
            format!("{:.1}", report.throughput_bytes_per_s / 1e3),
        ]
    };
    let table = terminal::table(&headings, reports.iter().map(row));
    let roster = reports.first().map_or("", roster_note);
    format!("{table}\n95% intervals, with a message as the sample; {roster}.\n{}", theory_note(reports))
}

/// One column for each JSON key; nested keys are joined by `_`.
pub(super) fn csv(reports: &[Report]) -> String {
    fn flatten(name: &str, value: &serde_json::Value, cells: &mut Vec<(String, String)>) {
        match value {
            serde_json::Value::Object(fields) => {
                fields.iter().for_each(|(key, value)| {
                    flatten(format!("{name}_{key}").trim_start_matches('_'), value, cells)
                });
            }
            serde_json::Value::Array(_) => {}
            serde_json::Value::Null => cells.push((name.into(), String::new())),
            other => cells.push((name.into(), other.to_string().replace('"', ""))),
        }
    }
    let mut lines = Vec::new();
    for report in reports {
        let mut cells = Vec::new();
        flatten("", &serde_json::json!(report), &mut cells);
        let (names, values): (Vec<_>, Vec<_>) = cells.into_iter().unzip();
        lines.extend(lines.is_empty().then(|| names.join(",")));
        lines.push(values.join(","));
    }
    lines.join("\n") + "\n"
}
