//! `rumord durable`.

use std::time::Duration;

use serde::de::IgnoredAny;
use serde_json::json;

use super::{Outcome, client::Server, terminal};
use crate::{DurableStatus, node::StatusReport};

#[derive(clap::Subcommand)]
pub(super) enum Args {
    /// Show the node's durable subscriptions, with their lag
    List {
        /// Print JSON, as `durables` in /status
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        server: Server,
    },
    /// Delete one, with its place. Its name then starts from its next use
    Delete {
        /// The NAME in $RUMORD.durable.NAME.FILTER
        name: String,
        #[command(flatten)]
        server: Server,
    },
}

pub(super) fn run(args: Args) -> Outcome {
    match args {
        Args::List { json, server } => {
            let report: StatusReport = server.connect()?.request("status", &json!({}), Duration::ZERO)?;
            let durables = &report.status.durables;
            if json { terminal::print_json(durables) } else { terminal::print(&table(durables)) }
        }
        Args::Delete { name, server } => server
            .connect()?
            .request::<IgnoredAny>("delete", &json!({ "durable": name }), Duration::ZERO)
            .map(drop),
    }
}

pub(super) fn table(durables: &[DurableStatus]) -> String {
    let row = |durable: &DurableStatus| {
        let reader = if durable.connected { "connected" } else { "away" };
        vec![
            durable.name.clone(),
            durable.filter.clone(),
            reader.into(),
            durable.lag.to_string(),
            durable.unacknowledged.to_string(),
        ]
    };
    terminal::table(&["DURABLE", "FILTER", "READER", "LAG", "UNACKNOWLEDGED"], durables.iter().map(row))
}
