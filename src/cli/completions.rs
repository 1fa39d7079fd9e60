//! `rumord completions`.

use clap::CommandFactory;

use super::{Cli, Outcome, terminal};

#[derive(clap::Args)]
#[command(after_help = "For example, in ~/.bashrc:  source <(rumord completions bash)")]
pub(super) struct Args {
    /// The shell
    #[arg(ignore_case = true)]
    shell: clap_complete::Shell,
}

pub(super) fn run(args: Args) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "rumord", &mut script);
    terminal::print(&String::from_utf8_lossy(&script))
}
