//! `rumord pub`.

use std::{
    ffi::OsString,
    io::{self, BufRead, BufReader, Read},
    num::NonZeroUsize,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use serde::de::IgnoredAny;
use serde_json::json;

use super::{
    Outcome,
    client::{self, Sender, Server},
    terminal,
};
use crate::{input::parse_duration, pubsub::MAX_PAYLOAD_BYTES};

const BATCH_BYTES: usize = 128 << 10;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Where to publish, such as orders.new
    #[arg(value_parser = super::client::parse_subject)]
    subject: String,
    /// What to publish. Without it, each line of standard input is a message
    #[arg(allow_negative_numbers = true)]
    message: Option<OsString>,
    /// Publish all of standard input as one message
    #[arg(long, conflicts_with = "message")]
    whole: bool,
    /// Return once every live member holds the messages, and they are a majority; or fail and say why
    #[arg(long)]
    confirm: bool,
    /// Accept so many holders, this node included, in place of a majority
    #[arg(long, value_name = "N", requires = "confirm")]
    min_copies: Option<NonZeroUsize>,
    /// How long to wait for a confirmation
    #[arg(long, default_value = "10s", value_name = "DURATION", value_parser = parse_duration, requires = "confirm")]
    timeout: Duration,
    #[command(flatten)]
    server: Server,
}

enum Milestone {
    /// The input has ended, or has a fault. All before that point was sent.
    Sent(Outcome),
    Answered(Outcome),
}

pub(super) fn run(args: Args) -> Outcome {
    let mut client = args.server.connect_to_cluster()?;
    let (confirm, sender) = (args.confirm, client.sender.clone());
    let patience = client::PATIENCE + if confirm { args.timeout } else { Duration::ZERO };
    // One thread writes and one listens, so that pings and errors are seen while input is idle.
    let (answered, steps) = mpsc::channel();
    let sent = answered.clone();
    thread::spawn(move || {
        let outcome = send_input(&args, &sender);
        let _ = sent.send(Milestone::Sent(outcome));
        // If this fails, the listener learns why.
        let _ = match confirm {
            true => sender.ask(
                "confirm",
                &json!({ "timeout_ms": args.timeout.as_millis() as u64, "min_copies": args.min_copies }),
            ),
            false => sender.send(b"PING\r\n"),
        };
    });
    thread::spawn(move || {
        let outcome = if confirm { client.answer::<IgnoredAny>().map(drop) } else { client.next().map(drop) };
        let _ = answered.send(Milestone::Answered(outcome));
    });

    let (mut input, mut wait) = (Ok(()), Duration::MAX);
    loop {
        match steps.recv_timeout(wait) {
            Ok(Milestone::Sent(outcome)) => (input, wait) = (outcome, patience),
            Ok(Milestone::Answered(outcome)) => return outcome.and(input),
            Err(RecvTimeoutError::Timeout) => {
                terminal::note(
                    "waiting for the node to accept the rest; `rumord status` shows what holds it back",
                );
                wait = Duration::MAX;
            }
            Err(RecvTimeoutError::Disconnected) => {
                return Err("the connection's threads ended early".to_owned().into());
            }
        }
    }
}

fn send_input(args: &Args, sender: &Sender) -> Outcome {
    let too_large = |what: &str| format!("{what} is above the limit of {MAX_PAYLOAD_BYTES} bytes (1 MiB)");
    let unreadable = |error| format!("cannot read standard input: {error}");
    let one_too_many = MAX_PAYLOAD_BYTES as u64 + 1;
    let mut input = BufReader::with_capacity(BATCH_BYTES, io::stdin());
    let (mut operations, mut payload) = (Vec::new(), Vec::new());
    if args.whole || args.message.is_some() {
        match &args.message {
            Some(message) => payload.extend_from_slice(message.as_encoded_bytes()),
            None => drop(input.take(one_too_many).read_to_end(&mut payload).map_err(unreadable)?),
        }
        if payload.len() > MAX_PAYLOAD_BYTES {
            return Err(too_large("the message").into());
        }
        client::push_publish(&mut operations, &args.subject, &payload);
        return sender.send(&operations);
    }
    for number in 1u64.. {
        payload.clear();
        if (&mut input).take(one_too_many).read_until(b'\n', &mut payload).map_err(unreadable)? == 0 {
            break;
        }
        let line = payload.strip_suffix(b"\n").unwrap_or(&payload);
        if line.len() > MAX_PAYLOAD_BYTES {
            return Err(format!(
                "{}; only the lines before it were published",
                too_large(&format!("line {number}"))
            )
            .into());
        }
        client::push_publish(&mut operations, &args.subject, line);
        // Nothing waits here while the next read might block or fail.
        if operations.len() >= BATCH_BYTES || memchr::memchr(b'\n', input.buffer()).is_none() {
            sender.send(&operations)?;
            operations.clear();
        }
    }
    Ok(())
}
