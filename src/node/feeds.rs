//! The event loop's end of embedded subscriptions. They get whole batches, once a turn.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    task::Waker,
};

use super::{Event, MAX_BACKLOG_BYTES, SLOW_CONSUMER_AFTER, SnapshotRequest, pending::lock};
use crate::{
    protocol::{Batch, Time},
    pubsub::{Envelope, Matcher},
};

pub(super) enum Item {
    /// At least one of its messages matches; the subscriber's thread picks them out.
    Batch(Batch),
    Event(Event),
}

impl Item {
    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + if let Self::Batch(batch) = self { batch.messages.bytes().len() } else { 0 }
    }
}

#[derive(Clone, Copy)]
pub(super) enum End {
    Stopped,
    Cut,
}

#[derive(Default)]
pub(super) struct Queue {
    pub items: VecDeque<Item>,
    pub waker: Option<Waker>,
    pub end: Option<End>,
}

/// What the two ends of a subscription share.
pub(super) struct Channel {
    pub id: u64,
    pub filter: String,
    takes_snapshots: bool,
    pub queue: Mutex<Queue>,
    /// The size of the items that are not unpacked yet.
    pub bytes: AtomicUsize,
    /// Events read so far: the sign of life.
    pub read: AtomicU64,
}

impl Channel {
    pub(super) fn new(filter: &str, takes_snapshots: bool) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let (queue, bytes, read) = Default::default();
        Arc::new(Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            filter: filter.into(),
            takes_snapshots,
            queue,
            bytes,
            read,
        })
    }
}

pub(super) struct Feed {
    channel: Arc<Channel>,
    staged: Vec<Item>,
    last_batch: u64,
    read: u64,
    last_progress: Time,
    end: End,
}

impl Feed {
    pub(super) fn new(channel: Arc<Channel>) -> Self {
        Self {
            channel,
            staged: Vec::new(),
            last_batch: 0,
            read: 0,
            last_progress: Time::NEVER,
            end: End::Stopped,
        }
    }

    fn hand_over(&mut self, end: Option<End>) {
        self.channel.bytes.fetch_add(self.staged.iter().map(Item::bytes).sum(), Relaxed);
        let mut queue = lock(&self.channel.queue);
        queue.items.extend(self.staged.drain(..));
        queue.end = end;
        let waker = queue.waker.take();
        drop(queue);
        waker.into_iter().for_each(Waker::wake);
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.hand_over(Some(self.end));
    }
}

#[derive(Default)]
pub(super) struct Feeds {
    feeds: BTreeMap<u64, Feed>,
    matcher: Matcher<u64>,
    batches: u64,
    pub slow_consumers: u64,
}

impl Feeds {
    pub(super) fn len(&self) -> usize {
        self.feeds.len()
    }

    pub(super) fn add(&mut self, feed: Feed) {
        self.matcher.tree_mut().insert(feed.channel.filter.as_bytes(), feed.channel.id);
        self.feeds.insert(feed.channel.id, feed);
    }

    pub(super) fn remove(&mut self, id: u64) {
        if let Some(feed) = self.feeds.remove(&id) {
            self.matcher.tree_mut().remove(feed.channel.filter.as_bytes(), id);
        }
    }

    /// How many more bytes the fullest subscription can take.
    pub(super) fn room(&self) -> usize {
        let fullest = self.feeds.values().map(|feed| feed.channel.bytes.load(Relaxed)).max();
        MAX_BACKLOG_BYTES.saturating_sub(fullest.unwrap_or(0))
    }

    pub(super) fn deliver(&mut self, batch: &Batch) {
        self.batches += 1;
        let mut without = self.feeds.len();
        let mut envelopes = batch.messages.iter().filter_map(Envelope::decode);
        while without > 0
            && let Some(envelope) = envelopes.next()
        {
            for id in self.matcher.lookup(envelope.subject) {
                if let Some(feed) = self.feeds.get_mut(id).filter(|feed| feed.last_batch != self.batches) {
                    feed.last_batch = self.batches;
                    feed.staged.push(Item::Batch(batch.clone()));
                    without -= 1;
                }
            }
        }
    }

    pub(super) fn announce(&mut self, event: impl Fn() -> Event) {
        self.feeds.values_mut().for_each(|feed| feed.staged.push(Item::Event(event())));
    }

    /// Asks the application for its state. Returns false if it takes no part in snapshots.
    pub(super) fn request_snapshot(&mut self, request: impl FnOnce() -> SnapshotRequest) -> bool {
        let hook = self.feeds.values_mut().rfind(|feed| feed.channel.takes_snapshots);
        hook.map(|feed| feed.staged.push(Item::Event(Event::Snapshot(request())))).is_some()
    }

    /// Hands over what this turn brought, and cuts off those who are full and no longer read.
    pub(super) fn flush(&mut self, now: Time) {
        let mut stuck = Vec::new();
        for (&id, feed) in &mut self.feeds {
            let (read, backlog) = (feed.channel.read.load(Relaxed), feed.channel.bytes.load(Relaxed));
            if read != feed.read || backlog == 0 {
                (feed.read, feed.last_progress) = (read, now);
            }
            if backlog >= MAX_BACKLOG_BYTES && now.since(feed.last_progress) >= SLOW_CONSUMER_AFTER {
                tracing::warn!(
                    "cut off the subscription to {:?}: it is full and no longer read",
                    feed.channel.filter
                );
                feed.end = End::Cut;
                stuck.push(id);
            } else if !feed.staged.is_empty() {
                feed.hand_over(None);
            }
        }
        self.slow_consumers += stuck.len() as u64;
        stuck.into_iter().for_each(|id| self.remove(id));
    }
}
