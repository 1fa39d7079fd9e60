//! Whether errors call a setting by its flag or by its field.
//!
//! The parts of a node write for the operator of `rumord node`. What the library returns is put into a programmer's words here,
//! in one place, so that the protocol need not know who has started it.

use super::table::settings;
use crate::node::base::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Flags,
    Fields,
}

/// Where more changes than the setting's name.
const PHRASES: [(&str, &str); 14] = [
    ("`rumord forget`", "`Node::forget`"),
    ("--min-copies", "`min_copies`"),
    (
        "run `rumord keygen --out cluster.key`, copy that file to every node and add `--key-file cluster.key` (or add --insecure)",
        "give every node the same `Config::keys`, from `Key::load` or `Key::generate` (or set `Config::insecure`)",
    ),
    ("run `rumord keygen --out client.token` and add `--token-file client.token`", "set `Config::token`"),
    ("--no-repair", "`repair = false`"),
    ("--order none", "`Order::None`"),
    ("--order fifo", "`Order::Fifo`"),
    ("--order total", "`Order::Total`"),
    ("--order lamport", "`Order::Lamport`"),
    ("--spread direct", "`Spread::Direct`"),
    ("--client off", "`client = None`"),
    ("--http off", "`http = None`"),
    ("--voters a,b,c", "a, b and c"),
    ("--group a,b,c", "a, b and c"),
];

impl Dialect {
    pub fn reword(self, error: Error) -> Error {
        match error {
            _ if self == Self::Flags => error,
            Error::Config(text) => Error::Config(in_fields(&text)),
            Error::Invalid(text) => Error::Invalid(in_fields(&text)),
            Error::NotReady(text) => Error::NotReady(in_fields(&text)),
            Error::Failed(text) => Error::Failed(in_fields(&text)),
            Error::TooFewHolders { holders, missing, reason } => {
                Error::TooFewHolders { holders, missing, reason: in_fields(&reason) }
            }
            Error::Io { context, cause } => Error::Io { context: in_fields(&context), cause },
            _ => error,
        }
    }
}

fn in_fields(text: &str) -> String {
    let text = PHRASES.iter().fold(text.to_owned(), |text, (flags, fields)| text.replace(flags, fields));
    // Only a whole word counts, since a name or a path may hold dashes too.
    let reword = |word: &str| {
        let flag = word.trim_end_matches([',', ';', ':', ')']);
        match flag.strip_prefix("--").filter(|name| settings().any(|setting| setting.name == *name)) {
            Some("key-file") => word.replace(flag, "`Config::keys`"),
            Some(name) => word.replace(flag, &format!("`Config::{}`", name.replace('-', "_"))),
            None => word.to_owned(),
        }
    };
    Vec::from_iter(text.split(' ').map(reword)).join(" ")
}
