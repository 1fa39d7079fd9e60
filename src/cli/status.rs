//! `rumord status`.

use std::{collections::BTreeMap, time::Duration};

use indicatif::{HumanBytes, HumanDuration};
use serde_json::json;

use super::{
    Outcome,
    client::Server,
    terminal::{self, escape},
};
use crate::{HistoryStatus, Order, Status, node::StatusReport};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print JSON, as /status does
    #[arg(long)]
    json: bool,
    /// Fail unless the node has found its cluster, as /readyz does
    #[arg(long)]
    ready: bool,
    /// Print only the problems, and fail if there are any
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    server: Server,
}

pub(super) fn run(args: Args) -> Outcome {
    let report: StatusReport = args.server.connect()?.request("status", &json!({}), Duration::ZERO)?;
    let status = &report.status;
    match args {
        Args { json: true, .. } => terminal::print_json(&report)?,
        Args { check: true, .. } if !status.problems.is_empty() => terminal::print(&render_problems(status))?,
        Args { check: true, .. } if status.ready => terminal::print("No problems.\n")?,
        Args { check: true, .. } => terminal::print("No problems so far, but the node is not ready yet.\n")?,
        _ => terminal::print(&render(status))?,
    }
    let fault = match status.problems.len() {
        _ if args.ready && !status.ready => format!("is not ready: {}", status.why_not_ready()),
        1 if args.check => "has a problem".into(),
        count @ 2.. if args.check => format!("has {count} problems"),
        _ => return Ok(()),
    };
    Err(format!("the node {fault}").into())
}

fn render_problems(status: &Status) -> String {
    status
        .problems
        .iter()
        .map(|problem| escape(&format!("Problem {}: {}", problem.kind, problem.text)) + "\n")
        .collect()
}

fn render(status: &Status) -> String {
    let Status { name, sender, cluster, order, .. } = status;
    let readiness = match status.ready {
        true => "ready".into(),
        false if status.problems.is_empty() => format!("NOT READY ({})", status.why_not_ready()),
        false => "NOT READY".into(),
    };
    let mut text =
        escape(&format!("{name} (sender {sender}) in cluster {cluster}, {order} order: {readiness}"))
            + "\n"
            + &render_problems(status)
            + "\n";

    let mut progress: BTreeMap<_, _> =
        status.senders.iter().map(|progress| (progress.sender, progress)).collect();
    let has_zones = status.members.iter().any(|member| member.zone.is_some());
    let mut rows = Vec::new();
    for member in &status.members {
        let (delivered, lag) =
            progress.remove(&member.sender).map_or((0, 0), |progress| (progress.delivered, progress.lag));
        let (addr, state, sender) =
            (member.addr.to_string(), member.state.to_string(), member.sender.to_string());
        let mut row = vec![member.name.clone(), addr, state, sender, delivered.to_string(), lag.to_string()];
        row.extend(has_zones.then(|| member.zone.clone().unwrap_or("-".into())));
        rows.push(row);
    }
    for gone in progress.values().filter(|progress| progress.lag > 0) {
        let (sender, delivered, lag) =
            (gone.sender.to_string(), gone.delivered.to_string(), gone.lag.to_string());
        rows.push(vec!["-".into(), "-".into(), "gone".into(), sender, delivered, lag]);
    }
    let headings = ["MEMBER", "ADDRESS", "STATE", "SENDER", "DELIVERED", "LAG", "ZONE"];
    text += &terminal::table(&headings[..headings.len() - usize::from(!has_zones)], rows);

    if !status.durables.is_empty() {
        text = text + "\n" + &super::durable::table(&status.durables);
    }

    let mut notes: Vec<String> = status.leader.iter().map(|leader| format!("Leader: {leader}")).collect();
    let far = status.members.iter().filter(|member| !member.via.is_empty());
    notes.extend(
        far.map(|member| format!("{} is reached only through {}", member.name, member.via.join(", "))),
    );
    for member in status.members.iter().filter(|member| member.state.is_live()) {
        notes.extend(member.edge.then(|| format!("{} is an edge node", member.name)));
        notes.extend(
            member.lagging.then(|| {
                format!("{} cannot keep up with the push, and fetches at its own pace", member.name)
            }),
        );
    }
    if !status.absent.is_empty() {
        let absent = status.absent.join(", ");
        let but = if *order == Order::Total { ", other than voters," } else { "" };
        notes.push(format!(
            "Expected back: {absent}. Name those{but} that are gone for good to `rumord forget`."
        ));
    }
    let HistoryStatus { disk_bytes, disk_seconds, backfilling, .. } = status.history;
    notes.extend(disk_bytes.zip(disk_seconds).map(|(bytes, seconds)| {
        format!(
            "History on disk: {}, going back {}",
            HumanBytes(bytes),
            HumanDuration(Duration::from_secs(seconds))
        )
    }));
    notes.extend(backfilling.then(|| "The node is copying history from its peers.".into()));
    notes.extend(status.waiting_for.iter().map(|cause| format!("Waiting: {cause}")));
    if status.waiting_for.is_empty() {
        notes.push("The ordering stage waits for nothing.".into());
    }
    if !status.slowed_by.is_empty() {
        notes.push(format!("Publishers are slowed by: {}", status.slowed_by.join(", ")));
    }
    notes.iter().fold(text + "\n", |text, note| text + &escape(note) + "\n")
}
