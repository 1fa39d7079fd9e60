//! What the event loop and the application share of one subscription.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicU64, AtomicUsize},
};

use super::{
    event::{Delivered, Event},
    pending::next_id,
};
use crate::{protocol::Cursor, pubsub::Unread};

/// What a subscription of the library gets between its messages.
pub(crate) enum Note {
    Event(Event),
    /// For a subscription to the history: its place after all that came before.
    Place(Cursor),
}

impl Note {
    pub fn cursor(&self) -> Option<&Cursor> {
        if let Self::Place(place) = self { Some(place) } else { None }
    }
}

pub(crate) type Events = Unread<Delivered, Note>;

#[derive(Clone, Copy)]
pub enum End {
    Stopped,
    Cut,
}

#[derive(Default)]
pub struct Mailbox {
    pub(crate) unread: Events,

    pub end: Option<End>,
    /// Whether the application has asked for an event since the event loop last cleared this.
    pub has_asked: bool,
    pub is_dropped: bool,
}

/// What the two ends of a subscription share.
pub struct Channel {
    pub id: u64,
    pub filter: String,
    pub(super) takes_snapshots: bool,
    pub queue: Mutex<Mailbox>,
    /// Tells the application that `queue` has changed.
    pub changed: event_listener::Event,
    /// The size of all that is unread, whichever end has it.
    pub bytes: AtomicUsize,
    /// How many events have been read. A subscription is stuck while this stands still.
    pub read: AtomicU64,
}

impl Channel {
    pub fn new(filter: &str, takes_snapshots: bool) -> Arc<Self> {
        let (queue, changed, bytes, read) = Default::default();
        Arc::new(Self { id: next_id(), filter: filter.into(), takes_snapshots, queue, changed, bytes, read })
    }
}
