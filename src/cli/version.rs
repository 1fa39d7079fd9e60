//! `rumord version`. The deploy script and the Debian package read its line `wire N`.

use serde_json::json;

use super::{Outcome, terminal};
use crate::wire;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args) -> Outcome {
    let release = env!("CARGO_PKG_VERSION");
    if args.json {
        return terminal::print_json(&json!({ "version": release, "wire": wire::VERSION }));
    }
    terminal::print(&format!("rumord {release}\nwire {}\n", wire::VERSION))
}
