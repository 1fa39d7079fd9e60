//! Runs rumord and its peers side by side: `cargo bench --bench compare -- --help`.
//!
//! docs/performance.md explains the method.

mod cases;
mod client;
mod cluster;
#[path = "../../tests/processes/support/connection.rs"]
#[allow(dead_code, reason = "only the tests read raw lines and bytes")]
mod connection;
mod embedded;
mod hosts;
mod jetstream;
mod load;
mod machine;
mod measure;
mod requests;
mod summary;
mod system;
mod transfer;
mod wire;

use std::{
    env,
    path::PathBuf,
    process::{Command, ExitCode},
    time::Duration,
};

use clap::Parser;

use crate::{cases::Case, load::Result, measure::Run, summary::Results};

/// Set once the harness runs in a network namespace of its own.
const ISOLATED: &str = "COMPARE_ISOLATED";
const MAX_ATTEMPTS: usize = 3;

/// Compares rumord with NATS, Zenoh, libp2p gossipsub and Serf on this machine's loopback, and between hosts on
/// an emulated network.
///
/// Needs Linux, and Debian's nats-server, serf, nftables and iproute2.
#[derive(Parser)]
#[command(name = "compare")]
struct Args {
    /// Cases to run, as WORKLOAD, SYSTEM or WORKLOAD/SYSTEM [default: all]
    cases: Vec<String>,
    /// Times to run each case. Each round runs all of them once
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Seconds of load in a saturated run. Paced runs last twice as long, and those between hosts three times
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=60))]
    seconds: u64,
    /// Discard a run if the hypervisor took more than this share of the CPUs
    #[arg(long, default_value_t = 0.05, value_name = "SHARE")]
    max_steal: f64,
    /// Also write every run's figures to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Print the cases, and run none
    #[arg(long)]
    list: bool,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    let outcome = match env::args().nth(1).as_deref() {
        Some(client::ROLE) => client::work().map(|()| true),
        Some(embedded::ROLE) => embedded::work().map(|()| true),
        Some(jetstream::ROLE) => jetstream::work().map(|()| true),
        Some(requests::ROLE) => requests::work().map(|()| true),
        Some(transfer::SENDER_ROLE) => transfer::send().map(|()| true),
        Some(transfer::RECEIVER_ROLE) => transfer::receive().map(|()| true),
        _ => compare(&Args::parse()),
    };
    match outcome {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("compare: {error}");
            ExitCode::FAILURE
        }
    }
}

/// Returns whether every run gave figures.
fn compare(args: &Args) -> Result<bool> {
    let cases = cases::select(&args.cases)?;
    if args.list {
        cases.iter().for_each(|case| println!("{case}"));
        return Ok(true);
    }
    if env::var_os(ISOLATED).is_none() {
        system::build_peers(cases.iter().map(|case| case.system))?;
        return rerun_isolated();
    }
    machine::raise_loopback()?;
    let mut results = Results::new(&cases);
    let mut complete = true;
    for round in 1..=args.rounds {
        for case in &cases {
            eprint!("[{round}/{}] {case}: ", args.rounds);
            match run_undisturbed(case, Duration::from_secs(args.seconds), args.max_steal) {
                Ok(run) => {
                    eprintln!("{run}");
                    results.add(case, round, run);
                }
                Err(error) => {
                    eprintln!("failed: {error}");
                    complete = false;
                }
            }
        }
    }
    println!("{}\n{results}", machine::describe()?);
    if let Some(path) = &args.json {
        std::fs::write(path, results.to_json()?)?;
    }
    Ok(complete)
}

/// With only a loopback and its own devices to talk on, no system can reach out, ports are free, and the loss rule
/// vanishes with the last process. Ending the first process of the PID namespace ends them all.
fn rerun_isolated() -> Result<bool> {
    let mut unshare = Command::new("unshare");
    unshare.args(["--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child"]);
    // The first process is deaf to Ctrl-C, so a shell takes that place.
    unshare.args(["sh", "-c", r#""$@"; exit $?"#, "sh"]);
    unshare.arg(env::current_exe()?).args(env::args_os().skip(1)).env(ISOLATED, "1");
    Ok(unshare.status().map_err(|error| format!("cannot run unshare (util-linux): {error}"))?.success())
}

fn run_undisturbed(case: &Case, duration: Duration, max_steal: f64) -> Result<Run> {
    for _ in 0..MAX_ATTEMPTS {
        let run = measure::run(case, duration)?;
        if run.steal <= max_steal {
            return Ok(run);
        }
        eprint!("(discarded: {:.0}% steal) ", 100.0 * run.steal);
    }
    Err("the machine is too busy to measure".into())
}
