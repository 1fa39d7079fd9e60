//! The one way from other threads into the event loop.

use std::{
    collections::VecDeque,
    io, mem,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use event_listener::{Event, EventListener};

use super::{
    calls::Call,
    event::StateSink,
    feeds::{Feed, Joined},
    pending::Promise,
};
use crate::{
    input::Host,
    node::{
        base::{Credentials, Error, Spool, Tls},
        requests::Request,
    },
    protocol::{ArchiveOutcome, Core, Now, SnapshotId, Start},
    pubsub::{Envelope, Hub, Pauses, engine::Subscriber},
    sync::lock,
    wire::{Group, Key},
};

/// Publishers wait once this much is queued. The event loop holds up to as much again, in the buffer that it has
/// swapped out.
const MAX_QUEUED_BYTES: usize = 256 << 10;

/// What other threads ask of the loop, apart from publishing.
pub enum Command {
    /// Perhaps as a member of a queue group.
    Subscribe(Feed, Option<(Group, Joined)>),
    Replay(Feed, Start, Joined),
    Call(Call),
    /// Ends a subscription or a call.
    Unsubscribe(u64),
    Request(Request),
    Record(SnapshotId, Option<Bytes>),
    Keys(Vec<Key>),
    Credentials(Credentials),
    Tls(Tls),
    /// The seeds as they were given, and below the addresses that they stand for.
    Join(Vec<Host>),
    Seeds {
        addrs: Vec<SocketAddr>,
        are_some_unresolved: bool,
    },
    Persisted(io::Result<()>),
    Archived(ArchiveOutcome),
    /// Clients have this long to move to another node.
    Stop(Duration),
}

/// What is to be done once a message has its sequence number.
pub(crate) enum Receipt {
    Seq(Promise<u64>),
    /// The message is the request of the call with this number, which is told if there are no responders.
    Watch(u64),
}

#[derive(Default)]
struct InboxState {
    messages: Spool,
    /// Messages ever queued. Commands carry this count, which says where they belong among the messages.
    accepted: u64,
    commands: Vec<(u64, Command)>,
    receipts: VecDeque<(u64, Receipt)>,
    pauses: Arc<Pauses>,
    refusing: bool,
    closed: bool,
}

/// The side that other threads hold.
pub struct Inbox {
    queue: Mutex<InboxState>,
    /// Publishers begin to listen to these while `queue` is locked, so none misses the change that it waits for.
    room: Event,
    pauses_changed: Event,
    waker: mio::Waker,
}

impl Inbox {
    pub fn new(waker: mio::Waker) -> Arc<Self> {
        Arc::new(Self { queue: Mutex::default(), room: Event::new(), pauses_changed: Event::new(), waker })
    }

    /// Makes the loop take a turn.
    pub fn wake(&self) {
        // Should this ever fail, the loop's next timer does the same a little later.
        let _ = self.waker.wake();
    }

    /// Queues a message and takes its receipt. If there is no room or its subject is paused, it does neither, and
    /// returns a listener that says when to try again.
    pub(crate) fn offer(
        &self,
        envelope: &Envelope,
        receipt: &mut Option<Receipt>,
    ) -> Result<Option<EventListener>, Error> {
        let mut queue = lock(&self.queue);
        let queued = queue.messages.len();
        if queue.refusing {
            return Err(Error::Stopped);
        } else if queue.pauses.holds_back(envelope.subject) {
            return Ok(Some(self.pauses_changed.listen()));
        } else if queued >= MAX_QUEUED_BYTES {
            return Ok(Some(self.room.listen()));
        }
        queue.messages.push(envelope);
        queue.accepted += 1;
        let number = queue.accepted;
        queue.receipts.extend(receipt.take().map(|receipt| (number, receipt)));
        drop(queue);
        if queued == 0 {
            self.wake();
        }
        Ok(None)
    }

    /// Queues a command. It fails only once the loop has ended.
    pub fn send(&self, command: Command) -> Result<(), Error> {
        let mut queue = lock(&self.queue);
        if queue.closed {
            return Err(Error::Stopped);
        }
        queue.refusing |= matches!(command, Command::Stop(_));
        let after = queue.accepted;
        queue.commands.push((after, command));
        drop(queue);
        self.wake();
        Ok(())
    }
}

impl StateSink for Inbox {
    fn record(&self, id: SnapshotId, state: Option<Bytes>) {
        // A node that has stopped is in no snapshot.
        let _ = self.send(Command::Record(id, state));
    }
}

/// The loop's side of the inbox. Dropping it releases everyone who waits.
pub struct Intake {
    inbox: Arc<Inbox>,
    messages: Spool,
    /// How many messages have gone to the core, and how many had been queued at the last `collect`.
    handed: u64,
    accepted: u64,
    receipts: VecDeque<(u64, Receipt)>,
    records: VecDeque<(u64, SnapshotId, Option<Bytes>)>,
    /// The pauses that the other threads go by.
    pauses: Arc<Pauses>,
}

impl Intake {
    pub fn new(inbox: Arc<Inbox>) -> Self {
        Self {
            inbox,
            messages: Spool::default(),
            handed: 0,
            accepted: 0,
            receipts: VecDeque::new(),
            records: VecDeque::new(),
            pauses: Arc::default(),
        }
    }

    pub fn inbox(&self) -> &Arc<Inbox> {
        &self.inbox
    }

    pub fn handed(&self) -> u64 {
        self.handed
    }

    /// Messages that were accepted and are not with the core yet.
    pub fn backlog(&self) -> u64 {
        self.accepted - self.handed
    }

    /// Takes the commands, and the next buffer of messages if the last one is used up. One lock covers both, so no
    /// message is seen before a command that preceded it.
    pub fn collect(&mut self) -> Vec<(u64, Command)> {
        let mut queue = lock(&self.inbox.queue);
        let makes_room = self.messages.is_empty();
        if makes_room {
            mem::swap(&mut self.messages, &mut queue.messages);
        }
        self.accepted = queue.accepted;
        self.receipts.append(&mut queue.receipts);
        let commands = mem::take(&mut queue.commands);
        drop(queue);
        if makes_room {
            self.inbox.room.notify(usize::MAX);
        }
        commands
    }

    /// Has the library's publishers heed these from now on. They wait on their own threads, so that one paused subject
    /// does not hold up the queue for all.
    pub fn set_pauses(&mut self, pauses: &Arc<Pauses>) {
        if Arc::ptr_eq(&self.pauses, pauses) {
            return;
        }
        self.pauses = Arc::clone(pauses);
        lock(&self.inbox.queue).pauses = Arc::clone(pauses);
        self.inbox.pauses_changed.notify(usize::MAX);
    }

    /// Holds an application's state until exactly `after` messages are with the core.
    pub fn record_at(&mut self, after: u64, id: SnapshotId, state: Option<Bytes>) {
        self.records.push_back((after, id, state));
    }

    /// Hands over messages for as long as the core takes them.
    pub fn publish(&mut self, core: &mut Core, hub: &mut Hub, now: Now) {
        loop {
            while self.records.front().is_some_and(|&(after, ..)| after <= self.handed) {
                let Some((_, id, state)) = self.records.pop_front() else { break };
                core.record_snapshot(now, id, state);
            }
            let Some(message) = self.messages.first() else { return };
            let Ok(seq) = hub.publish_encoded(core, now, message) else { return };

            self.handed += 1;
            let is_due = self.receipts.front().is_some_and(|&(number, _)| number == self.handed);
            match is_due.then(|| self.receipts.pop_front()).flatten() {
                Some((_, Receipt::Seq(mut promise))) => promise.keep(Ok(seq)),
                Some((_, Receipt::Watch(id))) => {
                    let request = Envelope::decode(message).expect("this node has encoded it");
                    hub.watch_request(now.time, seq, Subscriber::Library(id), request.reply);
                }
                None => {}
            }
            self.messages.pop();
        }
    }
}

impl Drop for Intake {
    fn drop(&mut self) {
        let closed = InboxState { refusing: true, closed: true, ..InboxState::default() };
        let _last = mem::replace(&mut *lock(&self.inbox.queue), closed);
        self.inbox.room.notify(usize::MAX);
        self.inbox.pauses_changed.notify(usize::MAX);
    }
}
