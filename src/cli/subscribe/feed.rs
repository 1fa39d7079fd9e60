//! Reads the subscription from one node after another. It has a thread of its own, so that the node hears from it however
//! slowly the messages are handled.

use std::{
    cell::Cell,
    mem,
    sync::{
        Arc, Mutex,
        mpsc::{self, Receiver, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use serde_json::json;

use super::{
    args::{Args, Since},
    events::{EventBatch, FeedEvent, Metadata},
    signals,
};
use crate::{
    Cursor, Gap,
    cli::{
        Failure, Outcome,
        client::{self, Client, Incoming, Received, Sender},
        terminal,
    },
    pubsub::subject,
    sync::lock,
};

const BATCH_BYTES: usize = 64 << 10;
/// How far it reads ahead of the handler. A member of a group does not at all: it answers the node's `PING` only once the
/// messages before that are handled, so that it loses its share while it is slow.
const AHEAD_BYTES: usize = 4 * BATCH_BYTES;
const GAP_SID: &str = "gap";
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
/// The shortest --ping-interval that a node can have.
const KEEP_ALIVE: Duration = Duration::from_millis(100);
/// A node that is silent for so long is pinged, and after as long again it is given up.
const SILENCE: Duration = Duration::from_secs(3);

pub struct NodeFeed {
    batches: Receiver<EventBatch>,
    /// The size of the batch that is being handled, and where that goes afterwards.
    in_hand: Cell<Option<usize>>,
    handled_bytes: mpsc::Sender<usize>,
    connection: Arc<Mutex<Option<Sender>>>,
    thread: JoinHandle<Outcome>,
}

impl NodeFeed {
    pub fn start(args: Args, place: Option<Cursor>) -> Self {
        let ((to_handler, batches), (handled_bytes, from_handler)) = (mpsc::channel(), mpsc::channel());
        let connection = Arc::default();
        let mut follower = FeedThread {
            is_replay: args.is_replay(),
            has_subscribed: place.is_some(),
            connection: Arc::clone(&connection),
            batch: EventBatch::default(),
            ahead_bytes: 0,
            received: 0,
            args,
            place,
            to_handler,
            from_handler,
        };
        Self {
            batches,
            in_hand: Cell::new(None),
            handled_bytes,
            connection,
            thread: thread::spawn(move || follower.follow()),
        }
    }

    /// The next batch, once the last is handled. When the feed is disconnected, [`Self::finish`] says why.
    pub fn next(&self, patience: Duration) -> Result<EventBatch, RecvTimeoutError> {
        self.in_hand.take().into_iter().for_each(|bytes| _ = self.handled_bytes.send(bytes));
        self.batches.recv_timeout(patience).inspect(|batch| self.in_hand.set(Some(batch.size())))
    }

    /// After a signal: unsubscribes, so that the feed ends with the last message that the node had sent.
    pub fn leave(&self) {
        if let Some(sender) = lock(&self.connection).take() {
            // A lost connection ends the feed too.
            let _ = sender.send(b"UNSUB 1\r\nPING\r\n");
        }
    }

    pub fn finish(self) -> Outcome {
        self.thread.join().unwrap_or(Err(Failure::Reported))
    }
}

struct FeedThread {
    args: Args,
    /// Whether it reads the history, and then its place after all that it has received.
    is_replay: bool,
    place: Option<Cursor>,
    batch: EventBatch,
    to_handler: mpsc::Sender<EventBatch>,
    from_handler: Receiver<usize>,
    ahead_bytes: usize,
    /// Until [`NodeFeed::leave`] takes it.
    connection: Arc<Mutex<Option<Sender>>>,
    received: u64,
    has_subscribed: bool,
}

impl FeedThread {
    /// The first node must answer, unless there is a place to go on from.
    fn follow(&mut self) -> Outcome {
        let (mut connected, mut has_complained) = (self.args.server.connect_from(0), false);
        loop {
            let next = connected.as_ref().map_or(0, |&(_, at)| at + 1);
            let outcome = connected.and_then(|(client, _)| {
                has_complained = false;
                self.read_from(client)
            });
            self.hand_over();
            match outcome {
                Err(Failure::Unreachable(cause))
                    if self.has_subscribed && self.args.reconnects() && !signals::has_come() =>
                {
                    if !mem::replace(&mut has_complained, true) {
                        let loss = if self.is_replay { "" } else { "; messages may be lost" };
                        terminal::note(&format!("{cause}{loss}; trying again"));
                    }
                    thread::sleep(RECONNECT_PAUSE);
                    connected = self.args.server.connect_from(next);
                }
                outcome => return outcome,
            }
        }
    }

    fn subscribe(&self, client: &Client) -> Outcome {
        let (Args { subject: filter, queue, count, .. }, mut operations) = (&self.args, Vec::new());
        if self.is_replay {
            let mut start = match (&self.place, self.args.since) {
                (Some(place), _) => json!({ "cursor": place.to_string() }),
                (None, Some(Since::All)) => json!({ "all": true }),
                (None, Some(Since::Ago(since))) => json!({ "since_ms": since.as_millis() as u64 }),
                (None, None) => json!({ "now": true }),
            };
            // It reads its socket no faster than it handles the messages.
            start["window"] = false.into();
            client::push_publish(&mut operations, subject::START, start.to_string().as_bytes());
            client.sender.send(&operations)?;
            return client.sender.subscribe(&format!("{}{filter}", subject::HISTORY), None, None);
        }
        let wants_metadata = (self.args.json || self.args.exec.is_some()) && !self.args.is_system();
        let prefix = if wants_metadata { subject::WITH_METADATA } else { "" };
        client.sender.send(format!("SUB {} {GAP_SID}\r\n", subject::GAPS).as_bytes())?;
        let left = count.map(|count| count - self.received);
        client.sender.subscribe(&format!("{prefix}{filter}"), queue.as_deref(), left)
    }

    fn read_from(&mut self, mut client: Client) -> Outcome {
        client.warn_if_cut_off();
        self.subscribe(&client)?;
        *lock(&self.connection) = Some(client.sender.clone());
        client.set_timeout(self.args.reconnects().then_some(SILENCE))?;
        let (mut is_in_force, mut is_announced) = (false, false);
        while self.args.count.is_none_or(|count| self.received < count)
            || (self.is_replay && self.place.is_none())
        {
            if client.is_idle() || self.batch.size() >= BATCH_BYTES {
                self.hand_over();
                self.await_room(&client.sender)?;
                client.await_input()?;
            }
            let frame = client.next()?;
            // A message proves that the subscription is in force, as the `PONG` does. Handling it may take long, so
            // that is announced first.
            is_in_force |= !matches!(&frame, Incoming::Message(message) if message.sid == GAP_SID);
            self.announce_once(is_in_force, &mut is_announced);
            match frame {
                Incoming::Pong if lock(&self.connection).is_none() => break,
                Incoming::Pong => {}
                Incoming::Message(message) => self.take(&message)?,
            }
            self.announce_once(is_in_force, &mut is_announced);
        }
        Ok(())
    }

    fn announce_once(&mut self, is_in_force: bool, is_announced: &mut bool) {
        if !*is_announced && is_in_force && (self.place.is_some() || !self.is_replay) {
            self.batch.events.push(FeedEvent::Subscribed);
            (*is_announced, self.has_subscribed) = (true, true);
        }
    }

    fn take(&mut self, message: &Received<'_>) -> Outcome {
        match message.subject {
            subject::GAPS if self.is_replay || message.sid == GAP_SID => {
                let gap: Option<Gap> = serde_json::from_slice(message.payload).ok();
                if let Some((place, gap)) = self.place.as_mut().zip(gap) {
                    place.advance(gap.sender, gap.last, 0);
                }
                self.batch.events.push(FeedEvent::Gap(gap));
            }
            subject::CURSOR if self.is_replay => {
                let place: Cursor = String::from_utf8_lossy(message.payload)
                    .parse()
                    .map_err(|fault| format!("the node has sent an unusable cursor: {fault}"))?;
                self.batch.events.push(FeedEvent::Place(self.place.insert(place).clone()));
            }
            _ => {
                let metadata = Metadata::split(message.headers, self.is_replay);
                if let Some((place, (metadata, _))) = self.place.as_mut().zip(metadata) {
                    place.advance(metadata.sender, metadata.seq, metadata.turn);
                }
                self.batch.push_message(message, metadata);
                self.received += 1;
            }
        }
        Ok(())
    }

    fn hand_over(&mut self) {
        if !self.batch.events.is_empty() {
            self.ahead_bytes += self.batch.size();
            // Without a handler the process is about to end.
            let _ = self.to_handler.send(mem::take(&mut self.batch));
        }
    }

    fn await_room(&mut self, sender: &Sender) -> Outcome {
        self.ahead_bytes -= self.from_handler.try_iter().sum::<usize>();
        while self.ahead_bytes > if self.args.queue.is_some() { 0 } else { AHEAD_BYTES } {
            match self.from_handler.recv_timeout(KEEP_ALIVE) {
                Ok(bytes) => self.ahead_bytes -= bytes,
                // The node's pings are stuck behind unread messages, so it needs another sign of life. This operation
                // does nothing, whereas a `PONG` would tell it that the messages are handled. A failure shows at the
                // next read.
                Err(RecvTimeoutError::Timeout) => drop(sender.send(b"UNSUB none\r\n")),
                Err(RecvTimeoutError::Disconnected) => return Err(Failure::OutputClosed),
            }
        }
        Ok(())
    }
}
