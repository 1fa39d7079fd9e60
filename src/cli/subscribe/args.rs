//! The flags of `rumord sub`.

use std::{ffi::OsString, path::PathBuf, time::Duration};

use clap::{
    ValueHint,
    builder::{OsStringValueParser, TypedValueParser},
};

use crate::{
    cli::client::{self, Server},
    input::parse_duration,
    pubsub::subject,
};

#[derive(Clone, clap::Args)]
pub struct Args {
    /// What to receive. `*` stands for one token, and a final `>` for one or more
    #[arg(value_parser = client::parse_filter)]
    pub(super) subject: String,
    /// Share the messages with the other members of this queue group, on any node
    #[arg(long, value_name = "GROUP", value_parser = client::parse_group)]
    pub(super) queue: Option<String>,
    /// Go on from the place in this file, or from now if there is none. Keeps the file current, and reconnects by itself
    #[arg(long, value_name = "FILE", conflicts_with = "queue")]
    pub(super) cursor: Option<PathBuf>,
    /// Start that long ago, or with `all` at the oldest message that any member keeps, unless the cursor file is there
    #[arg(long, value_name = "DURATION", value_parser = parse_since, conflicts_with = "queue")]
    pub(super) since: Option<Since>,
    /// Run this with `sh -c` for each message, with the payload on standard input and the subject in RUMORD_MSG_SUBJECT.
    /// If it fails, `sub --cursor` ends before that message, and any other `sub` runs it again
    #[arg(long, value_name = "COMMAND", value_hint = ValueHint::CommandString, value_parser = OsStringValueParser::new().try_map(check_command))]
    pub(super) exec: Option<OsString>,
    /// Exit after this many messages
    #[arg(long, value_name = "N")]
    pub(super) count: Option<u64>,
    /// Print one JSON object a line, with subject, sender and seq, and gap events too
    #[arg(long)]
    pub(super) json: bool,
    #[command(flatten)]
    pub(super) server: Server,
}

#[derive(Clone, Copy)]
pub(super) enum Since {
    Ago(Duration),
    All,
}

fn parse_since(text: &str) -> Result<Since, String> {
    if text.trim().eq_ignore_ascii_case("all") {
        return Ok(Since::All);
    }
    parse_duration(text).map(Since::Ago).map_err(|fault| format!("{fault}; or say all"))
}

/// An empty one, as from a variable that is not set, would succeed for every message.
fn check_command(command: OsString) -> Result<OsString, &'static str> {
    if command.as_encoded_bytes().trim_ascii().is_empty() { Err("the command is empty") } else { Ok(command) }
}

impl Args {
    pub(super) fn is_system(&self) -> bool {
        subject::is_system(self.subject.as_bytes())
    }

    /// Whether it reads the history, which waits for a slow command and can be resumed on another node.
    pub(super) fn is_replay(&self) -> bool {
        let would_gain = self.exec.is_some() || self.server.count() > 1;
        self.cursor.is_some()
            || self.since.is_some()
            || (would_gain && self.queue.is_none() && !self.is_system())
    }

    pub(super) fn reconnects(&self) -> bool {
        self.cursor.is_some() || self.server.count() > 1
    }
}
