//! The command line, one file a command. Results go to standard output, all else to standard error.

#[cfg(feature = "sim")]
mod chart;
mod chat;
mod client;
mod completions;
mod demo;
mod durable;
mod forget;
#[cfg(target_os = "linux")]
mod health;
mod keygen;
mod node;
mod publish;
mod reach;
mod reply;
mod request;
#[cfg(feature = "sim")]
mod sim;
mod snapshot;
mod status;
mod subscribe;
mod terminal;
mod version;

use std::{io, process::ExitCode};

use clap::{Parser, Subcommand};

use crate::input::FileError;

/// Reliable, ordered gossip over UDP, with a NATS client port
#[derive(Parser)]
#[command(name = "rumord", version, max_term_width = 110, after_help = "New here? Try `rumord demo`.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a lossy cluster on loopback for a few seconds, and check what it delivers
    Demo(demo::Args),
    /// Run one node
    Node(Box<node::Args>),
    /// Publish a message, or each line of standard input
    Pub(publish::Args),
    /// Print the messages of a subject, one a line
    Sub(subscribe::Args),
    /// List or delete the durable subscriptions that NATS clients have on a node
    #[command(subcommand)]
    Durable(durable::Args),
    /// Send a request, and print the first answer
    Request(request::Args),
    /// Answer requests, and print them
    Reply(reply::Args),
    /// Show a node's problems, its members, its lag, and what its ordering stage waits for
    Status(status::Args),
    /// Tell the cluster that dead members will not return
    Forget(forget::Args),
    /// Fail unless the node in this container is ready; the image's health check
    #[cfg(target_os = "linux")]
    Health,
    /// Measure the reach and latency of a live cluster
    Reach(reach::Args),
    /// Simulate a cluster of any size, and report the same figures
    #[cfg(feature = "sim")]
    Sim(Box<sim::Args>),
    /// Chat in the terminal
    Chat(chat::Args),
    /// Take a consistent snapshot of the cluster
    Snapshot(snapshot::Args),
    /// Make a new cluster key
    Keygen(keygen::Args),
    /// Print the release and the wire version; only nodes of one wire version form a cluster
    Version(version::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

/// Why a command ended early.
#[derive(Debug)]
enum Failure {
    /// One line for the user.
    Message(String),
    /// The same, for a node that does not answer or has gone. Another try may work.
    Unreachable(String),
    /// The user has been told already.
    Reported,
    /// Whoever read our output has had enough, which is no fault.
    OutputClosed,
}

type Outcome<T = ()> = Result<T, Failure>;

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self::Message(message)
    }
}

impl From<crate::Error> for Failure {
    fn from(error: crate::Error) -> Self {
        Self::Message(error.to_string())
    }
}

impl From<FileError> for Failure {
    fn from(error: FileError) -> Self {
        Self::Message(error.to_string())
    }
}

/// For errors of standard output. Others need a text that says what was tried.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::OutputClosed,
            _ => Self::Message(format!("cannot write the output: {error}")),
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Demo(args) => demo::run(args),
        Command::Node(args) => node::run(*args),
        Command::Pub(args) => publish::run(args),
        Command::Sub(args) => subscribe::run(args),
        Command::Durable(args) => durable::run(args),
        Command::Request(args) => request::run(args),
        Command::Reply(args) => reply::run(args),
        Command::Status(args) => status::run(args),
        Command::Forget(args) => forget::run(args),
        #[cfg(target_os = "linux")]
        Command::Health => health::run(),
        Command::Reach(args) => reach::run(args),
        #[cfg(feature = "sim")]
        Command::Sim(args) => sim::run(*args),
        Command::Chat(args) => chat::run(args),
        Command::Snapshot(args) => snapshot::run(args),
        Command::Keygen(args) => keygen::run(args),
        Command::Version(args) => version::run(args),
        Command::Completions(args) => completions::run(args),
    };
    match outcome {
        Ok(()) | Err(Failure::OutputClosed) => ExitCode::SUCCESS,
        Err(Failure::Reported) => ExitCode::FAILURE,
        Err(Failure::Message(message) | Failure::Unreachable(message)) => {
            terminal::note(&format!("error: {message}"));
            ExitCode::FAILURE
        }
    }
}
