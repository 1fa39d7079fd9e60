//! A record in a history of version 1. Its body follows its [`Header`].

use serde::Deserialize;

use super::stream::{Mark, Sender, Stretch};

#[derive(Deserialize)]
pub struct Header {
    pub sender: Sender,
    pub after: Mark,
    pub lamport_time: u64,
    pub shuffle: u32,
    pub published_micros: u64,
    pub kind: Kind,
    pub dependencies: Vec<Head>,
}

/// What the body is.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
pub enum Kind {
    /// So many messages, each behind its length in two bytes.
    Messages(u16),
    /// Part of one message.
    Fragment {
        first: bool,
        last: bool,
        bulk: bool,
    },
    Control,
}

#[derive(Deserialize)]
pub struct Head {
    pub sender: Sender,
    pub mark: Mark,
    pub age_millis: u64,
}

#[derive(Deserialize)]
pub enum Control {
    Empty,
    Probe {
        survey: u64,
        number: u16,
    },
    Marker(u64),
    /// Each run is listed with the rank of its name.
    View {
        group: u32,
        asks: bool,
        runs: Vec<(Head, u16, Standing)>,
    },
    Resync,
    Cut(Vec<Stretch>),
}

#[derive(Deserialize)]
pub enum Standing {
    Active,
    Replaced,
    Closed,
}
