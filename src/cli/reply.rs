//! `rumord reply`.

use std::{
    ffi::OsString,
    io::{self, IsTerminal, Write},
};

use super::{
    Outcome,
    client::{self, Incoming, Server},
    terminal,
};
use crate::pubsub::subject;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The requests to answer. `*` stands for one token, and a final `>` for one or more
    #[arg(value_parser = client::parse_filter)]
    subject: String,
    /// The answer. Without it, each request gets its own payload back
    #[arg(allow_negative_numbers = true)]
    message: Option<OsString>,
    /// Share the requests with the other members of this queue group, on any node
    #[arg(long, value_name = "GROUP", value_parser = client::parse_group)]
    queue: Option<String>,
    /// Exit after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    #[command(flatten)]
    server: Server,
}

pub(super) fn run(args: Args) -> Outcome {
    let mut client = args.server.connect_to_cluster()?;
    let (sender, on_screen, mut out) =
        (client.sender.clone(), io::stdout().is_terminal(), io::stdout().lock());
    sender.subscribe(&args.subject, args.queue.as_deref(), args.count)?;
    let (mut left, mut is_confirmed) = (args.count.unwrap_or(u64::MAX), false);
    while left > 0 || !is_confirmed {
        let Incoming::Message(request) = client.next()? else {
            terminal::note(&format!("subscribed to {}", args.subject));
            is_confirmed = true;
            continue;
        };
        left = left.saturating_sub(1);
        // The node would refuse any other reply subject, and whoever sent that could end this command.
        let is_valid =
            |reply: &&str| client::parse_subject(reply).is_ok() && !subject::is_system(reply.as_bytes());
        if let Some(reply) = request.reply.filter(is_valid) {
            let mut operation = Vec::new();
            let answer = args.message.as_ref().map_or(request.payload, |message| message.as_encoded_bytes());
            client::push_publish(&mut operation, reply, answer);
            sender.send(&operation)?;
        }
        terminal::write_payload(&mut out, request.payload, on_screen)?;
        out.flush()?;
    }
    // The PONG says that the node has the last answer.
    sender.send(b"PING\r\n")?;
    client.next().map(drop)
}
