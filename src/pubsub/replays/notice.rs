//! What a subscription to the history is told besides messages.

use crate::{
    protocol::{Cursor, Gap},
    pubsub::{
        engine::{ClientId, Sinks, Subscriber},
        subject,
    },
};

#[derive(Clone, Debug)]
pub enum Notice {
    Gap(Gap),
    /// Messages may be missing, of senders that the cluster has forgotten.
    UnknownGap,
    /// The place after all that came before. It also moves past the messages on other subjects.
    Place(Cursor),
}

impl Notice {
    /// The subject and the payload with which a client gets it.
    pub(super) fn to_message(&self) -> (&'static str, Vec<u8>) {
        match self {
            Self::Gap(gap) => (subject::GAPS, serde_json::to_vec(gap).expect("a gap has only text keys")),
            Self::UnknownGap => (subject::GAPS, br#"{"unknown":true}"#.into()),
            Self::Place(cursor) => (subject::CURSOR, cursor.to_string().into()),
        }
    }
}

pub trait ReplaySinks: Sinks {
    /// Whether a subscriber has less than so many bytes unread, and all of them together have little. The history can wait,
    /// so it never builds up a backlog.
    fn is_hungry(&self, subscriber: Subscriber, bytes: usize) -> bool;

    /// Sends a client an error that its connection outlives.
    fn warn(&mut self, client: ClientId, text: &str);

    /// Tells the library's subscription with this number.
    fn notify(&mut self, library: u64, notice: Notice);
}
