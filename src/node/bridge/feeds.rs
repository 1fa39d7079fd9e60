//! The event loop's end of the library's subscriptions. Each gets what matches it once a turn, and no copy is made.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    task::Waker,
};

use super::{
    event::{Event, SnapshotRequest, Span},
    pending::lock,
};
use crate::{
    protocol::{Batch, Time},
    pubsub::engine::{
        Engine, MAX_BACKLOG_BYTES, Routed, Subscriber, SubscriptionKey, Terms, has_stopped_reading,
    },
};

pub(crate) enum Item {
    /// A batch, and how many of its messages match.
    Messages(Batch, usize),
    Event(Event),
}

impl Item {
    pub fn bytes(&self) -> usize {
        let Self::Messages(batch, count) = self else { return size_of::<Self>() };
        size_of::<Self>() + batch.messages.bytes().len() + count * size_of::<Span>()
    }
}

#[derive(Default)]
pub(crate) struct Unread {
    pub items: VecDeque<Item>,
    /// Where the matching messages lie, for all the items in a row. A list for each would be allocated on one
    /// thread and freed on another, which costs a quarter of the throughput.
    pub spans: VecDeque<Span>,
}

#[derive(Clone, Copy)]
pub enum End {
    Stopped,
    Cut,
}

#[derive(Default)]
pub struct Queue {
    pub(crate) unread: Unread,
    pub waker: Option<Waker>,
    pub end: Option<End>,
}

/// What the two ends of a subscription share.
pub struct Channel {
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
    pub fn new(filter: &str, takes_snapshots: bool) -> Arc<Self> {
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

pub struct Feed {
    channel: Arc<Channel>,
    staged: Unread,
    read: u64,
    last_progress: Time,
    end: End,
}

impl Feed {
    pub fn new(channel: Arc<Channel>) -> Self {
        Self { channel, staged: Unread::default(), read: 0, last_progress: Time::NEVER, end: End::Stopped }
    }

    fn hand_over(&mut self, end: Option<End>) {
        self.channel.bytes.fetch_add(self.staged.items.iter().map(Item::bytes).sum(), Relaxed);
        let mut queue = lock(&self.channel.queue);
        queue.unread.items.append(&mut self.staged.items);
        queue.unread.spans.append(&mut self.staged.spans);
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
pub struct Feeds {
    /// By their numbers, and so the oldest first.
    feeds: BTreeMap<u64, (SubscriptionKey, Feed)>,
    pub slow_consumers: u64,
}

impl Feeds {
    pub fn add(&mut self, engine: &mut Engine, feed: Feed) {
        let (id, filter) = (feed.channel.id, feed.channel.filter.as_bytes().into());
        let terms =
            Terms { subscriber: Subscriber::Library(id), filter, sid: Box::default(), with_metadata: false };
        self.feeds.insert(id, (engine.subscribe(terms), feed));
    }

    pub fn remove(&mut self, engine: &mut Engine, id: u64) {
        if let Some((key, _)) = self.feeds.remove(&id) {
            engine.unsubscribe(key);
        }
    }

    /// How many more bytes the fullest subscription can take.
    pub fn room(&self) -> usize {
        let fullest = self.feeds.values().map(|(_, feed)| feed.channel.bytes.load(Relaxed)).max();
        MAX_BACKLOG_BYTES.saturating_sub(fullest.unwrap_or(0))
    }

    #[inline]
    pub fn write(&mut self, id: u64, message: &Routed<'_>) {
        let (Some((_, feed)), Some((batch, index, bytes))) = (self.feeds.get_mut(&id), message.source) else {
            return;
        };
        let Unread { items, spans } = &mut feed.staged;
        spans.push_back(Span::new(batch, index, bytes, &message.envelope));
        match items.back_mut() {
            Some(Item::Messages(last, count))
                if (last.sender, last.first_seq) == (batch.sender, batch.first_seq) =>
            {
                *count += 1
            }
            _ => items.push_back(Item::Messages(batch.clone(), 1)),
        }
    }

    pub fn announce(&mut self, event: impl Fn() -> Event) {
        self.feeds.values_mut().for_each(|(_, feed)| feed.staged.items.push_back(Item::Event(event())));
    }

    /// Asks the application for its state. Returns false if it takes no part in snapshots.
    pub fn request_snapshot(&mut self, request: impl FnOnce() -> SnapshotRequest) -> bool {
        let hook = self.feeds.values_mut().rfind(|(_, feed)| feed.channel.takes_snapshots);
        hook.map(|(_, feed)| feed.staged.items.push_back(Item::Event(Event::Snapshot(request())))).is_some()
    }

    /// Hands over what this turn brought, and cuts off those who are full and no longer read.
    pub fn flush(&mut self, engine: &mut Engine, now: Time) {
        let mut stuck = Vec::new();
        for (&id, (_, feed)) in &mut self.feeds {
            let (read, backlog) = (feed.channel.read.load(Relaxed), feed.channel.bytes.load(Relaxed));
            if read != feed.read || backlog == 0 {
                (feed.read, feed.last_progress) = (read, now);
            }
            if backlog >= MAX_BACKLOG_BYTES && has_stopped_reading(feed.last_progress, now) {
                tracing::warn!(
                    "cut off the subscription to {:?}: it is full and no longer read",
                    feed.channel.filter
                );
                feed.end = End::Cut;
                stuck.push(id);
            } else if !feed.staged.items.is_empty() {
                feed.hand_over(None);
            }
        }
        self.slow_consumers += stuck.len() as u64;
        stuck.into_iter().for_each(|id| self.remove(engine, id));
    }
}
