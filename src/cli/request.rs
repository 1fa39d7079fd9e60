//! `rumord request`.

use std::{
    ffi::OsString,
    io::{self, IsTerminal, Read, Write},
    sync::mpsc,
    thread,
    time::Duration,
};

use super::{
    Outcome,
    client::{self, Client, Incoming, Server},
    terminal,
};
use crate::{input::parse_duration, pubsub::MAX_PAYLOAD_BYTES};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Where to ask, such as time.now
    #[arg(value_parser = client::parse_subject)]
    subject: String,
    /// What to ask. Without it, all of standard input, unless that is a terminal
    #[arg(allow_negative_numbers = true)]
    message: Option<OsString>,
    /// How long to wait for the answer
    #[arg(long, default_value = "5s", value_name = "DURATION", value_parser = parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    server: Server,
}

pub(super) fn run(args: Args) -> Outcome {
    let payload = read_payload(args.message)?;
    let (mut client, subject) = (args.server.connect_to_cluster()?, args.subject.clone());
    // Writing can block too, so the time is kept on another thread.
    let (answered, answers) = mpsc::channel();
    thread::spawn(move || answered.send(ask(&mut client, &subject, &payload)));
    let answer = answers.recv_timeout(args.timeout).map_err(|_| {
        format!(
            "no answer on {} within {:?}; its subscriber is slow, or a member that may have one is away; see `rumord status`",
            args.subject, args.timeout
        )
    })??;
    let mut out = io::stdout().lock();
    terminal::write_payload(&mut out, &answer, io::stdout().is_terminal())?;
    Ok(out.flush()?)
}

fn read_payload(message: Option<OsString>) -> Result<Vec<u8>, String> {
    let mut payload = Vec::new();
    match message {
        Some(message) => payload = message.into_encoded_bytes(),
        None if io::stdin().is_terminal() => {}
        None => {
            let read = io::stdin().take(MAX_PAYLOAD_BYTES as u64 + 1).read_to_end(&mut payload);
            read.map_err(|error| format!("cannot read standard input: {error}"))?;
        }
    }
    match payload.len() > MAX_PAYLOAD_BYTES {
        true => Err(format!("the request is above the limit of {MAX_PAYLOAD_BYTES} bytes (1 MiB)")),
        false => Ok(payload),
    }
}

fn ask(client: &mut Client, subject: &str, payload: &[u8]) -> Outcome<Vec<u8>> {
    let inbox = format!("_INBOX.{:032x}", rand::random::<u128>());
    let mut operations = format!("SUB {inbox} 1\r\n").into_bytes();
    client::push_publish(&mut operations, &format!("{subject} {inbox}"), payload);
    client.sender.send(&operations)?;
    loop {
        match client.next()? {
            Incoming::Message(answer)
                if answer.headers.starts_with(b"NATS/1.0 503") && answer.payload.is_empty() =>
            {
                return Err(format!("no responders: nobody subscribes to {subject}").into());
            }
            Incoming::Message(answer) => return Ok(answer.payload.to_vec()),
            Incoming::Pong => {}
        }
    }
}
