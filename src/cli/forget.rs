//! `rumord forget`.

use std::time::Duration;

use serde::de::IgnoredAny;
use serde_json::json;

use super::{Outcome, client::Server, terminal};

/// A member that has just stopped is taken for dead well within this.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The members, as `rumord status` names them. Be sure that they are down: if they are only cut off, both sides
    /// may then confirm
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    #[command(flatten)]
    server: Server,
}

pub(super) fn run(Args { names, server }: Args) -> Outcome {
    let request = json!({ "names": names, "timeout_ms": PATIENCE.as_millis() as u64 });
    server.connect()?.request::<IgnoredAny>("forget", &request, PATIENCE)?;
    terminal::note(&format!("forgot {}", names.join(", ")));
    Ok(())
}
