//! `rumord chat`. A room is the subject `chat.ROOM`, and a line is a JSON object with `nick` and `text`.

mod editor;
mod screen;

use std::{
    io::{self, BufRead},
    sync::mpsc::{self, SyncSender},
    thread,
    time::Duration,
};

use crossterm::event::{self, KeyEvent};
use serde::{Deserialize, Serialize};
use serde_json::json;
use signal_hook::{consts::SIGTERM, iterator::Signals};

use self::{editor::Action, screen::Screen};
use super::{
    Failure, Outcome,
    client::{self, Client, Incoming, Sender, Server},
};
use crate::{Order, node::StatusReport, pubsub::subject};

const MAX_NICK_CHARACTERS: usize = 32;
const MAX_QUEUED: usize = 1024;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Your name in the room
    #[arg(long, value_name = "NAME", value_parser = parse_nick)]
    nick: String,
    /// The room
    #[arg(long, default_value = "lobby", value_parser = client::parse_subject)]
    room: String,
    #[command(flatten)]
    server: Server,
}

fn parse_nick(text: &str) -> Result<String, String> {
    let fits = (1..=MAX_NICK_CHARACTERS).contains(&text.trim().chars().count());
    fits.then(|| text.trim().to_owned())
        .ok_or_else(|| format!("a nick has 1 to {MAX_NICK_CHARACTERS} characters"))
}

#[derive(Serialize, Deserialize)]
struct ChatLine {
    nick: String,
    text: String,
    /// Tells our own lines from those of someone with the same nick.
    #[serde(default)]
    session: u32,
}

enum ChatEvent {
    Key(KeyEvent),
    Resize,
    Piped(String),
    EndOfPipe,
    Delivered(ChatLine),
    Gap,
    Quit,
    Failed(Failure),
}

pub(super) fn run(args: Args) -> Outcome {
    let mut client = args.server.connect_to_cluster()?;
    let status = client.request::<StatusReport>("status", &json!({}), Duration::ZERO)?.status;
    let room = format!("chat.{}", args.room);
    let sender = client.sender.clone();
    sender.send(format!("SUB {room} room\r\nSUB {} gap\r\n", subject::GAPS).as_bytes())?;
    let mut signals = Signals::new([SIGTERM]).map_err(|error| format!("cannot handle signals: {error}"))?;
    let mut screen = Screen::open(&args.nick)?;
    screen.show_notice(&format!("Room {} on node {}. Ctrl-D or /quit leaves.", args.room, status.name))?;
    screen.show_notice(&format!("The order is {}: {}.", status.order, meaning(status.order)))?;

    let (report, happenings) = mpsc::sync_channel(MAX_QUEUED);
    let (from_node, from_signals, interactive) = (report.clone(), report.clone(), screen.is_interactive());
    thread::spawn(move || listen(client, &from_node));
    thread::spawn(move || signals.forever().next().map(|_| from_signals.send(ChatEvent::Quit)));
    thread::spawn(move || if interactive { read_keys(&report) } else { read_pipe(&report) });

    let (session, mut undelivered, mut piping) = (rand::random::<u32>(), 0u64, true);
    while piping || undelivered > 0 {
        let mut typed = String::new();
        match happenings.recv().unwrap_or(ChatEvent::Quit) {
            ChatEvent::Key(key) => match screen.editor.press(key) {
                Action::Edit => {}
                Action::Send(line) if line.trim() != "/quit" => typed = line,
                Action::Send(_) | Action::Quit => break,
            },
            ChatEvent::Resize => {}
            ChatEvent::Piped(line) => typed = line,
            ChatEvent::EndOfPipe => piping = false,
            ChatEvent::Delivered(line) => {
                undelivered = undelivered.saturating_sub((line.session == session).into());
                screen.show_message(&line.nick, &line.text)?;
            }
            ChatEvent::Gap => {
                screen.show_notice("The node has lost messages; some may have been for this room.")?
            }
            ChatEvent::Quit => break,
            ChatEvent::Failed(failure) => return Err(failure),
        }
        screen.draw("")?;
        if !typed.trim().is_empty() {
            undelivered += 1;
            say(&sender, &room, &ChatLine { nick: args.nick.clone(), text: typed, session })?;
        }
    }
    Ok(())
}

fn meaning(order: Order) -> &'static str {
    match order {
        Order::None => "lines may appear in any order",
        Order::Fifo => "each person's lines keep their order, but screens may differ",
        Order::Causal => "an answer never appears before its question",
        Order::Total | Order::Lamport => "every screen reads the same",
    }
}

fn say(sender: &Sender, room: &str, line: &ChatLine) -> Outcome {
    let mut operation = Vec::new();
    client::push_publish(&mut operation, room, &serde_json::to_vec(line).map_err(io::Error::from)?);
    sender.send(&operation)
}

/// Each of these three runs until the room has closed and no longer takes its reports.
fn listen(mut client: Client, report: &SyncSender<ChatEvent>) -> Option<()> {
    loop {
        let happening = match client.next() {
            Ok(Incoming::Pong) => continue,
            Ok(Incoming::Message(message)) if message.sid == "gap" => ChatEvent::Gap,
            // Anyone may publish to the room's subject, in any form.
            Ok(Incoming::Message(message)) => {
                ChatEvent::Delivered(serde_json::from_slice(message.payload).unwrap_or_else(|_| ChatLine {
                    nick: "?".into(),
                    text: String::from_utf8_lossy(message.payload).into_owned(),
                    session: 0,
                }))
            }
            Err(failure) => return report.send(ChatEvent::Failed(failure)).ok(),
        };
        report.send(happening).ok()?;
    }
}

fn read_keys(report: &SyncSender<ChatEvent>) -> Option<()> {
    loop {
        let happening = match event::read() {
            Ok(event::Event::Key(key)) => ChatEvent::Key(key),
            Ok(_) => ChatEvent::Resize,
            Err(_) => ChatEvent::Quit,
        };
        report.send(happening).ok()?;
    }
}

fn read_pipe(report: &SyncSender<ChatEvent>) -> Option<()> {
    for line in io::stdin().lock().split(b'\n') {
        let happening = match line {
            Ok(line) => ChatEvent::Piped(String::from_utf8_lossy(&line).trim_end().to_owned()),
            Err(error) => ChatEvent::Failed(format!("cannot read standard input: {error}").into()),
        };
        report.send(happening).ok()?;
    }
    report.send(ChatEvent::EndOfPipe).ok()
}
