//! The application's end of a subscription.

use std::{
    collections::VecDeque,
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
            Channel, Command, Delivered, End, Event, Events, Feed, HUNGRY_BYTES, Inbox, Joined, Message,
            MessageSpan, Note, Pending,
        },
    },
    protocol::{Cursor, Start},
    pubsub::{Queued, engine::RESUME_BYTES, subject},
    sync::lock,
    wire::{Group, SenderId},
};

/// An entry of the queue, with the bytes that it counted for.
type SizedEntry = (Queued<Delivered, Note>, usize);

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
    unread: Events,
    /// A member of a queue group takes one entry at a time instead, so that the rest can still go to other members.
    group: Option<Group>,
    /// The batch that is being read, and where its unread messages lie.
    batch: Option<Arc<Delivered>>,
    spans: VecDeque<MessageSpan>,
    read: u64,
    /// For a subscription to the history: its cursor before the last message that it has returned.
    place: Option<Cursor>,
    /// That message's sender, number and turn. Moving the cursor once for each batch is cheaper than for each message.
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
                let group = Group::named(group.as_bytes());
                subscription.group = Some(group);
                let joined: Joined = Box::new(move |outcome| promise.keep(outcome.map(|()| subscription)));
                // If the node has stopped, the promise is dropped and says so.
                let _ = inbox.send(Command::Subscribe(feed, Some((group, joined))));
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

    /// Takes the first cursor out of turn. Only gaps can precede it, for messages within `Start::Since` that have expired.
    fn with_first_place(mut self) -> Self {
        self.place = self
            .place
            .take()
            .or_else(|| lock(&self.channel.queue).unread.notes().find_map(Note::cursor).cloned());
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
                unread: Events::default(),
                group: None,
                batch: None,
                spans: VecDeque::new(),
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
            if let Some(event) = self.next_message() {
                return Ok(Some(event));
            }
            let Some((entry, bytes)) = self.next_entry()? else { return Ok(None) };
            self.release(bytes);
            if let Some((place, (sender, seq, turn))) = self.place.as_mut().zip(self.last.take()) {
                place.advance(sender, seq, turn);
            }
            match entry {
                Queued::Messages(selection) => {
                    let batch = &selection.handle.batch;
                    batch.messages.prefetch();
                    selection.for_each(|index, bytes, envelope| {
                        self.spans.push_back(MessageSpan::new(batch, index, bytes, &envelope))
                    });
                    self.batch = Some(Arc::new(selection.handle));
                }
                Queued::Note(Note::Place(place), _) => self.place = Some(place),
                Queued::Note(Note::Event(event), _) => {
                    if let (Some(place), Event::Gap(gap)) = (&mut self.place, &event) {
                        place.advance(gap.sender, gap.last, 0);
                    }
                    self.count_read();
                    return Ok(Some(event));
                }
            }
        }
    }

    fn next_entry(&mut self) -> Result<Option<SizedEntry>, Error> {
        let pop = |unread: &mut Events| {
            let before = unread.bytes();
            unread.pop().map(|entry| (entry, before - unread.bytes()))
        };
        if self.unread.is_empty() {
            let mut queue = lock(&self.channel.queue);
            queue.has_asked = true;
            match queue.end.filter(|_| queue.unread.is_empty()) {
                Some(End::Stopped) => return Err(Error::Stopped),
                Some(End::Cut) => return Err(Error::SlowConsumer),
                None if self.group.is_some() => return Ok(pop(&mut queue.unread)),
                None => mem::swap(&mut self.unread, &mut queue.unread),
            }
        }
        Ok(pop(&mut self.unread))
    }

    /// The next message of the open batch: the path that nearly every message takes.
    #[inline]
    fn next_message(&mut self) -> Option<Event> {
        let span = self.spans.pop_front()?;
        self.count_read();
        let batch = if self.spans.is_empty() { self.batch.take() } else { self.batch.clone() }?;
        let message = Message { delivered: batch, span };
        if self.place.is_some() {
            self.last = Some((message.sender(), message.seq(), message.delivered.batch.turn));
        }
        Some(Event::Message(message))
    }

    #[inline]
    fn count_read(&mut self) {
        self.read += 1;
        self.channel.read.store(self.read, Relaxed);
    }

    fn release(&self, bytes: usize) {
        // Below the threshold, paused publishers or the reading of the history can go on. The event loop has no timer for
        // that, so it is woken.
        let before = self.channel.bytes.fetch_sub(bytes, Relaxed);
        let threshold = if self.place.is_some() { HUNGRY_BYTES / 2 } else { RESUME_BYTES };
        // Among many readers of the history, each gets less.
        if (before - bytes..before).contains(&threshold)
            || (self.place.is_some() && before == bytes && bytes > 0)
        {
            self.inbox.wake();
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut queue = lock(&self.channel.queue);
        queue.is_dropped = true;
        // The rest of the open batch goes to other members too.
        if let Some(open) = self.batch.take().filter(|_| self.group.is_some()) {
            let mut unread = Events::default();
            for span in self.spans.drain(..) {
                unread.push_message(
                    (&open.batch, span.index()),
                    self.group,
                    |_| true,
                    || Delivered::clone(&open),
                );
            }
            self.channel.bytes.fetch_add(unread.bytes(), Relaxed);
            unread.append(&mut queue.unread);
            queue.unread = unread;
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
