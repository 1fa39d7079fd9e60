//! `rumord snapshot`.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Outcome, client::Server, terminal};
use crate::{NodeSnapshot, input::parse_duration};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print JSON, with the counts for each pair of nodes
    #[arg(long)]
    json: bool,
    /// How long to wait for all members
    #[arg(long, default_value = "30s", value_name = "DURATION", value_parser = parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    server: Server,
}

#[derive(Serialize, Deserialize)]
struct SnapshotReport {
    nodes: Vec<NodeSnapshot>,
}

pub(super) fn run(args: Args) -> Outcome {
    let parameters = json!({ "timeout_ms": args.timeout.as_millis() as u64 });
    let report: SnapshotReport =
        args.server.connect_to_cluster()?.request("snapshot", &parameters, args.timeout)?;
    if args.json {
        return terminal::print_json(&report);
    }
    let rows = report.nodes.iter().map(|node| {
        let counts = [node.sent, node.delivered.values().sum(), node.in_flight.values().sum()];
        [node.name.clone(), node.sender.to_string()]
            .into_iter()
            .chain(counts.map(|count| count.to_string()))
            .collect()
    });
    terminal::print(&terminal::table(&["NODE", "SENDER", "SENT", "DELIVERED", "IN FLIGHT"], rows))
}
