//! What the event loop and the application share of one subscription.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, AtomicUsize},
    },
};

use super::{
    event::{Delivered, Event, Span},
    pending::next_id,
};
use crate::protocol::Cursor;

pub(crate) enum Item {
    /// A batch, and how many of its messages match.
    Messages(Delivered, usize),
    Event(Event),
    /// For a subscription to the history: its place after the items before this one.
    Place(Cursor),
}

impl Item {
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Messages(Delivered { batch, .. }, count) => {
                    batch.messages.bytes().len() + count * size_of::<Span>()
                }
                Self::Place(place) => place.senders() * 32,
                Self::Event(_) => 0,
            }
    }
}

#[derive(Default)]
pub(crate) struct Unread {
    pub items: VecDeque<Item>,
    /// Where the matching messages lie, for all the items in a row. A list for each would be allocated on one
    /// thread and freed on another, which costs a quarter of the throughput.
    pub spans: VecDeque<Span>,
}

impl Unread {
    /// Moves the first item to the end of `other`.
    pub fn move_first(&mut self, other: &mut Self) {
        if let Some(Item::Messages(_, count)) = self.items.front() {
            other.spans.extend(self.spans.drain(..*count));
        }
        other.items.extend(self.items.pop_front());
    }
}

#[derive(Clone, Copy)]
pub enum End {
    Stopped,
    Cut,
}

#[derive(Default)]
pub struct Queue {
    pub(crate) unread: Unread,

    pub end: Option<End>,
    /// Whether the application has come here since this was last reset, and whether it never will again.
    pub has_asked: bool,
    pub is_dropped: bool,
}

/// What the two ends of a subscription share.
pub struct Channel {
    pub id: u64,
    pub filter: String,
    pub(super) takes_snapshots: bool,
    pub queue: Mutex<Queue>,
    /// Tells the application that `queue` has changed.
    pub changed: event_listener::Event,
    /// The size of the items that are not unpacked yet.
    pub bytes: AtomicUsize,
    /// Events read so far: the sign of life.
    pub read: AtomicU64,
}

impl Channel {
    pub fn new(filter: &str, takes_snapshots: bool) -> Arc<Self> {
        let (queue, changed, bytes, read) = Default::default();
        Arc::new(Self { id: next_id(), filter: filter.into(), takes_snapshots, queue, changed, bytes, read })
    }
}
