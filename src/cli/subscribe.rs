//! `rumord sub`.

use std::io::{self, BufWriter, IsTerminal, Write};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::Serialize;

use super::{
    Outcome,
    client::{self, Client, Frame, Received, Server},
    terminal,
};
use crate::{Gap, pubsub::subject};

const OUTPUT_BUFFER_BYTES: usize = 64 << 10;
const GAP_SID: &str = "gap";

#[derive(clap::Args)]
pub(super) struct Args {
    /// What to receive. `*` stands for one token, and a final `>` for one or more
    #[arg(value_parser = client::parse_filter)]
    subject: String,
    /// Share the messages with the other members of this queue group, on any node
    #[arg(long, value_name = "GROUP", value_parser = client::parse_group)]
    queue: Option<String>,
    /// Exit after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Print one JSON object a line, with subject, sender and seq, and gap events too
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: Server,
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Line<'a> {
    Gap(Gap),
    Message {
        subject: &'a str,
        sender: Option<&'a str>,
        seq: Option<u64>,
        time: Option<u64>,
        #[serde(skip_serializing_if = "Option::is_none")]
        reply: Option<&'a str>,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        headers: Vec<(&'a str, &'a str)>,
        #[serde(flatten)]
        payload: Payload<'a>,
    },
}

#[derive(Serialize)]
enum Payload<'a> {
    #[serde(rename = "payload")]
    Text(&'a str),
    #[serde(rename = "payload_base64")]
    Binary(String),
}

pub(super) fn run(args: Args) -> Outcome {
    let mut client = args.server.connect()?;
    let with_metadata = args.json && !subject::is_system(args.subject.as_bytes());
    let prefix = if with_metadata { subject::WITH_METADATA } else { "" };
    client.sender.send(format!("SUB {} {GAP_SID}\r\n", subject::GAPS).as_bytes())?;
    client.sender.subscribe(&format!("{prefix}{}", args.subject), args.queue.as_deref(), args.count)?;
    let mut out = BufWriter::with_capacity(OUTPUT_BUFFER_BYTES, io::stdout().lock());
    let outcome = copy_messages(&args, &mut client, &mut out);
    out.flush()?;
    outcome
}

fn copy_messages(args: &Args, client: &mut Client, out: &mut impl Write) -> Outcome {
    let on_screen = io::stdout().is_terminal();
    let mut left = args.count.unwrap_or(u64::MAX);
    while left > 0 {
        if client.is_idle() {
            out.flush()?;
        }
        let Frame::Message(message) = client.next()? else {
            terminal::note(&format!("subscribed to {}", args.subject));
            continue;
        };
        if message.sid == GAP_SID {
            let gap: Gap = serde_json::from_slice(message.payload)
                .map_err(|error| format!("unreadable gap event: {error}"))?;
            terminal::note(&format!(
                "gap: messages {} to {} of sender {} are lost",
                gap.first, gap.last, gap.sender
            ));
            if args.json {
                write_json(out, &Line::Gap(gap))?;
            }
            continue;
        }
        left -= 1;
        if args.json {
            write_json(out, &describe(&message, &String::from_utf8_lossy(message.headers)))?;
        } else {
            terminal::write_payload(out, message.payload, on_screen)?;
        }
    }
    Ok(())
}

fn write_json(out: &mut impl Write, line: &Line) -> io::Result<()> {
    serde_json::to_writer(&mut *out, line)?;
    out.write_all(b"\n")
}

/// The node's three headers come first, so a publisher's own cannot pose as them.
fn describe<'a>(message: &Received<'a>, headers: &'a str) -> Line<'a> {
    let mut headers = headers
        .lines()
        .skip(1)
        .filter_map(|line| line.split_once(':'))
        .map(|(name, value)| (name, value.trim()));
    let mut value = || headers.next().map(|(_, value)| value);
    Line::Message {
        subject: message.subject,
        sender: value(),
        seq: value().and_then(|seq| seq.parse().ok()),
        time: value().and_then(|time| time.parse().ok()),
        reply: message.reply,
        headers: headers.collect(),
        payload: str::from_utf8(message.payload)
            .map_or_else(|_| Payload::Binary(STANDARD.encode(message.payload)), Payload::Text),
    }
}
