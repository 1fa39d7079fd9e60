//! The application's end of a subscription.

use std::{
    fmt, future, mem,
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use event_listener::{EventListener, Listener};

use crate::{
    node::{
        base::Error,
        bridge::{
            Channel, Command, Delivered, End, Event, Feed, HUNGRY_BYTES, Inbox, Item, Joined, Message,
            Pending, Unread,
        },
    },
    protocol::{Cursor, Start},
    pubsub::{engine::RESUME_BYTES, subject},
    sync::lock,
    wire::{Group, SenderId},
};

/// The messages that match one filter, with gaps and changes of membership.
///
/// Read it with [`recv`](Self::recv) and its kin, in a `for` loop, or as a `Stream`.
///
/// A subscription that falls 40 MiB behind pauses those who publish to its subjects, on every node, so a slow reader
/// loses nothing. One that is 8 MiB behind and unread for five seconds ends with [`Error::SlowConsumer`]. Dropping it
/// unsubscribes.
pub struct Subscription {
    channel: Arc<Channel>,
    inbox: Arc<Inbox>,
    /// Taken from the channel all at once, and unpacked one at a time.
    unread: Unread,
    /// A member of a queue group takes one batch at a time instead, so that the rest can still go to other members.
    is_member: bool,
    /// The batch that is being read, and how many of its matching messages are still to come.
    batch: Option<Arc<Delivered>>,
    left: usize,
    read: u64,
    /// For a subscription to the history: its place, apart from the last message, of which it has the sender, the number
    /// and the turn.
    place: Option<Cursor>,
    last: Option<(SenderId, u64, u64)>,
    /// Whether it has given its last item as a stream or an iterator.
    pub(super) has_ended: bool,
    /// Wakes the task that has last found nothing to read.
    listener: Option<EventListener>,
}

impl Subscription {
    pub(crate) fn open(inbox: &Arc<Inbox>, filter: &str, snapshots: bool) -> Result<Self, Error> {
        let (subscription, feed) = Self::prepare(inbox, filter, snapshots)?;
        inbox.send(Command::Subscribe(feed, None))?;
        Ok(subscription)
    }

    pub(crate) fn join_group(inbox: &Arc<Inbox>, filter: &str, group: &str) -> Pending<Self> {
        let (pending, mut promise) = Pending::new();
        let named = match subject::check_word(group.as_bytes()) {
            Ok(()) if !group.is_empty() => Ok(()),
            _ => Err(Error::Invalid(format!(
                "{group:?} cannot name a queue group: it must be one word, as in workers"
            ))),
        };
        match named.and_then(|()| Self::prepare(inbox, filter, false)) {
            Ok((mut subscription, feed)) => {
                subscription.is_member = true;
                let joined: Joined = Box::new(move |outcome| promise.keep(outcome.map(|()| subscription)));
                // If the node has stopped, the promise is dropped and says so.
                let _ = inbox.send(Command::Subscribe(feed, Some((Group::named(group.as_bytes()), joined))));
            }
            Err(error) => promise.keep(Err(error)),
        }
        pending
    }

    pub(crate) fn replay(inbox: &Arc<Inbox>, filter: &str, start: Start) -> Pending<Self> {
        let (pending, mut promise) = Pending::new();
        match Self::prepare(inbox, filter, false) {
            Ok((mut subscription, feed)) => {
                subscription.place =
                    if let Start::After(cursor) = &start { Some(cursor.clone()) } else { None };
                let placed: Joined =
                    Box::new(move |outcome| promise.keep(outcome.map(|()| subscription.with_first_place())));
                // If the node has stopped, the promise is dropped and says so.
                let _ = inbox.send(Command::Replay(feed, start, placed));
            }
            Err(error) => promise.keep(Err(error)),
        }
        pending
    }

    /// Only gaps can come before that place, for what was asked for by age and has expired.
    fn with_first_place(mut self) -> Self {
        let first_place =
            |item: &Item| if let Item::Place(place) = item { Some(place.clone()) } else { None };
        self.place =
            self.place.take().or_else(|| lock(&self.channel.queue).unread.items.iter().find_map(first_place));
        self
    }

    /// For a subscription from [`Node::subscribe_from`](crate::Node::subscribe_from): the place after the last event that it
    /// has returned. Save it once that event is dealt with, best in the same transaction.
    pub fn cursor(&self) -> Option<Cursor> {
        let mut place = self.place.clone()?;
        self.last.into_iter().for_each(|(sender, seq, turn)| place.advance(sender, seq, turn));
        Some(place)
    }

    fn prepare(inbox: &Arc<Inbox>, filter: &str, snapshots: bool) -> Result<(Self, Feed), Error> {
        subject::check_filter(filter.as_bytes())
            .map_err(|fault| Error::Invalid(format!("cannot subscribe to {filter:?}: {fault}")))?;
        if subject::is_system(filter.as_bytes()) {
            return Err(Error::Invalid(
                "$RUMORD. subjects are for NATS clients; every subscription has that information".into(),
            ));
        }
        let channel = Channel::new(filter, snapshots);
        let (feed, inbox) = (Feed::new(Arc::clone(&channel)), Arc::clone(inbox));
        Ok((
            Self {
                channel,
                inbox,
                unread: Unread::default(),
                is_member: false,
                batch: None,
                left: 0,
                read: 0,
                place: None,
                last: None,
                has_ended: false,
                listener: None,
            },
            feed,
        ))
    }

    /// Waits for the next event. Once the node has stopped, and all that it delivered has been
    /// read, this is [`Error::Stopped`].
    #[inline]
    pub fn recv(&mut self) -> Result<Event, Error> {
        match self.next_message() {
            Some(event) => Ok(event),
            None => self.recv_until(None).map(|event| event.expect("only a deadline ends the wait early")),
        }
    }

    /// Waits for the next event, or gives `None` after `timeout`.
    #[inline]
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Option<Event>, Error> {
        match self.next_message() {
            Some(event) => Ok(Some(event)),
            None => self.recv_until(Instant::now().checked_add(timeout)),
        }
    }

    /// The next event, if there is one already.
    #[inline]
    pub fn try_recv(&mut self) -> Result<Option<Event>, Error> {
        match self.next_message() {
            Some(event) => Ok(Some(event)),
            None => self.next_event(),
        }
    }

    /// Like [`recv`](Self::recv), on any async runtime. Dropping the future loses no event.
    pub async fn recv_async(&mut self) -> Result<Event, Error> {
        future::poll_fn(|context| self.poll_event(context)).await
    }

    pub(super) fn poll_event(&mut self, context: &mut Context<'_>) -> Poll<Result<Event, Error>> {
        loop {
            if let Some(event) = self.try_recv()? {
                self.listener = None;
                return Poll::Ready(Ok(event));
            }
            // A new listener misses earlier changes, so the channel is looked at again before the wait.
            match &mut self.listener {
                None => self.listener = Some(self.channel.changed.listen()),
                Some(listener) => {
                    ready!(Pin::new(listener).poll(context));
                    self.listener = None;
                }
            }
        }
    }

    fn recv_until(&mut self, deadline: Option<Instant>) -> Result<Option<Event>, Error> {
        let mut listener = None;
        loop {
            if let Some(event) = self.next_event()? {
                return Ok(Some(event));
            }
            match (listener.take(), deadline) {
                (None, _) => listener = Some(self.channel.changed.listen()),
                (Some(listener), None) => listener.wait(),
                (Some(listener), Some(deadline)) => {
                    if listener.wait_deadline(deadline).is_none() {
                        return Ok(None);
                    }
                }
            }
        }
    }

    fn next_event(&mut self) -> Result<Option<Event>, Error> {
        loop {
            if let Some(event) = self.next_at_hand() {
                return Ok(Some(event));
            }
            let mut queue = lock(&self.channel.queue);
            queue.has_asked = true;
            if queue.unread.items.is_empty() {
                return match queue.end {
                    None => Ok(None),
                    Some(End::Stopped) => Err(Error::Stopped),
                    Some(End::Cut) => Err(Error::SlowConsumer),
                };
            }
            match self.is_member {
                true => queue.unread.move_first(&mut self.unread),
                false => mem::swap(&mut self.unread, &mut queue.unread),
            }
        }
    }

    /// The next message of the open batch: the path that nearly every message takes.
    #[inline]
    fn next_message(&mut self) -> Option<Event> {
        self.left = self.left.checked_sub(1)?;
        let span = self.unread.spans.pop_front()?;
        self.show_life();
        let batch = if self.left == 0 { self.batch.take() } else { self.batch.clone() }?;
        let message = Message { delivered: batch, span };
        if self.place.is_some() {
            self.last = Some((message.sender(), message.seq(), message.delivered.batch.turn));
        }
        Some(Event::Message(message))
    }

    fn next_at_hand(&mut self) -> Option<Event> {
        while self.left == 0 {
            let item = self.unread.items.pop_front()?;
            self.release(item.bytes());
            if let Some(place) = &mut self.place {
                let gap = if let Item::Event(Event::Gap(gap)) = &item {
                    Some((gap.sender, gap.last, 0))
                } else {
                    None
                };
                self.last
                    .take()
                    .into_iter()
                    .chain(gap)
                    .for_each(|(sender, seq, turn)| place.advance(sender, seq, turn));
            }
            match item {
                Item::Place(place) => self.place = Some(place),
                Item::Messages(batch, count) => (self.batch, self.left) = (Some(Arc::new(batch)), count),
                Item::Event(event) => {
                    self.show_life();
                    return Some(event);
                }
            }
        }
        self.next_message()
    }

    #[inline]
    fn show_life(&mut self) {
        self.read += 1;
        self.channel.read.store(self.read, Relaxed);
    }

    fn release(&self, bytes: usize) {
        // Its publishers may be paused, or its reader, and nothing else would have the loop look.
        let before = self.channel.bytes.fetch_sub(bytes, Relaxed);
        let threshold = if self.place.is_some() { HUNGRY_BYTES / 2 } else { RESUME_BYTES };
        if (before - bytes..before).contains(&threshold) {
            self.inbox.wake();
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut queue = lock(&self.channel.queue);
        queue.is_dropped = true;
        // The rest of the open batch goes to other members too.
        if let Some(batch) = self.batch.take().filter(|_| self.is_member) {
            let item = Item::Messages(Delivered::clone(&batch), self.left);
            self.channel.bytes.fetch_add(item.bytes(), Relaxed);
            queue.unread.items.push_front(item);
            self.unread.spans.drain(..).rev().for_each(|span| queue.unread.spans.push_front(span));
        }
        drop(queue);
        // A node that has stopped has no subscriptions left to remove.
        let _ = self.inbox.send(Command::Unsubscribe(self.channel.id));
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Subscription").field(&self.channel.filter).finish()
    }
}
