//! Turns what this node publishes into the records of its stream.

use std::{collections::VecDeque, time::Duration};

use super::{
    diagnosis::Standstill,
    outbox::Sizes,
    peers::shuffle_at,
    settings::{Order, Settings},
    time::{Clock, Time},
};
use crate::{
    clock::{LamportClock, LamportTime},
    wire::{self, Control, Head, Header, Kind, Mark, Messages, Record, SenderId, Spares},
};

/// Publishers wait while this much is accepted and not sent.
const MAX_QUEUED_BYTES: usize = 256 << 10;
/// Once nothing has been sent for this long, they may use the reserve instead.
const RESERVE_AFTER: Duration = Duration::from_millis(250);
/// To more nodes than this, the push is as quick as a shortcut to each.
const MAX_DESTINATIONS: usize = 4;
const DRAFT_OVERHEAD: usize = 64;
/// Messages from this size on are offered to peers instead of pushed.
const BULK_BYTES: usize = 32 << 10;

/// A record that has no index yet.
pub struct Draft {
    kind: Kind,
    body: Vec<u8>,
    published_micros: u64,
    /// Its own shuffle, if it is not to share the current one.
    shuffle: Option<u32>,
    /// The nodes that wait for its messages, and how many of those have one.
    destinations: Vec<SenderId>,
    addressed: u16,
}

impl Draft {
    fn new(clock: &Clock, kind: Kind, body: Vec<u8>) -> Self {
        Self {
            kind,
            body,
            published_micros: clock.wall_micros,
            shuffle: None,
            destinations: Vec::new(),
            addressed: 0,
        }
    }

    pub fn control(clock: &Clock, control: &Control) -> Self {
        Self::new(clock, Kind::Control, control.to_bytes())
    }

    /// The few nodes that wait for it, if every message in it has some.
    pub fn destinations(&self) -> Option<&[SenderId]> {
        (self.kind == Kind::Messages(self.addressed) && self.destinations.len() <= MAX_DESTINATIONS)
            .then_some(&self.destinations)
    }

    pub fn with_shuffle(self, shuffle: u32) -> Self {
        Self { shuffle: Some(shuffle), ..self }
    }

    /// Controls keep to the rings. They are few, others wait for them, and `reach` measures the rings with them.
    pub fn can_be_striped(&self) -> bool {
        self.kind != Kind::Control
    }

    /// The draft as it travels on the tree of a stripe, if it has one. A tree brings each node one copy anyway, so its
    /// records are never offered.
    pub fn in_stripe(mut self, stripe: Option<u32>) -> Self {
        if let (Some(_), Kind::Fragment { bulk, .. }) = (stripe, &mut self.kind) {
            *bulk = false;
        }
        Self { shuffle: stripe.or(self.shuffle), ..self }
    }
}

pub struct Origin {
    me: SenderId,
    /// The room in a record for its dependencies and its body.
    room: usize,
    /// Whether messages may share a record. Lamport order interleaves single messages, and records are its unit.
    batches: bool,
    ring_period: Duration,
    lamport: LamportClock,
    /// The last one is still open to more messages.
    queue: VecDeque<Draft>,
    queued_bytes: usize,
    /// The present limit of `queued_bytes`, and the one in a stall.
    limit: usize,
    reserve: usize,
    /// Set while drafts wait.
    standstill: Option<Standstill>,
    accepted: u64,
    /// How many drafts have left the queue.
    popped: u64,
    /// The end of the stream, and how many messages are wholly in it.
    end: Mark,
    completed: u64,
}

impl Origin {
    pub fn new(settings: &Settings, me: SenderId) -> Self {
        Self {
            me,
            room: Sizes::new(settings.mtu).body,
            batches: settings.order != Order::Lamport,
            ring_period: settings.ring_period,
            lamport: LamportClock::new(),
            queue: VecDeque::new(),
            queued_bytes: 0,
            limit: MAX_QUEUED_BYTES,
            reserve: settings.stall_reserve,
            standstill: None,
            accepted: 0,
            popped: 0,
            end: Mark::default(),
            completed: 0,
        }
    }

    /// Moves the Lamport clock past a record that has come, so that whatever is sent from now on is later.
    pub fn witness(&mut self, record: &Record) {
        self.witness_time(record.last_time());
    }

    pub fn witness_time(&mut self, time: u64) {
        self.lamport.merge(LamportTime(time));
    }

    pub fn time(&self) -> u64 {
        self.lamport.now().0
    }

    pub fn has_room(&self) -> bool {
        self.queued_bytes < self.limit
    }

    /// Notes whether the queue has moved, and opens the reserve if it stands still. Due after each try to send.
    pub fn review(&mut self, now: Time) {
        self.standstill = self.has_drafts().then(|| Standstill::at(self.popped, self.standstill, now));
        if now >= self.deadline() {
            self.limit = self.reserve;
        }
    }

    /// When the reserve opens.
    pub fn deadline(&self) -> Time {
        let standstill = self.standstill.filter(|_| self.limit < self.reserve);
        standstill.map_or(Time::NEVER, |standstill| standstill.since + RESERVE_AFTER)
    }

    pub fn standstill(&self) -> Option<Standstill> {
        self.standstill
    }

    pub fn has_drafts(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    pub fn accepted(&self) -> u64 {
        self.accepted
    }

    pub fn completed(&self) -> u64 {
        self.completed
    }

    pub fn end(&self) -> Mark {
        self.end
    }

    /// Accepts the message of `len` bytes that `parts` make, and returns its sequence number.
    pub fn accept(&mut self, clock: &Clock, parts: &[&[u8]], len: usize) -> u64 {
        let (room, packed) = (self.room, Messages::packed_len(len));

        match self.queue.back_mut() {
            Some(Draft { kind: Kind::Messages(count), body, .. })
                if self.batches && body.len() + packed <= room =>
            {
                *count += 1;
                Messages::pack(body, parts);
                self.queued_bytes += packed;
            }
            _ if packed <= room => {
                let mut body = Vec::with_capacity(if self.batches { room } else { packed });
                Messages::pack(&mut body, parts);
                self.enqueue(Draft::new(clock, Kind::Messages(1), body));
            }
            _ => {
                let (message, count) = (parts.concat(), len.div_ceil(room));
                for (at, part) in message.chunks(room).enumerate() {
                    let kind =
                        Kind::Fragment { first: at == 0, last: at + 1 == count, bulk: len >= BULK_BYTES };
                    self.enqueue(Draft::new(clock, kind, part.to_vec()));
                }
            }
        }
        self.accepted += 1;
        self.accepted
    }

    /// Notes which nodes wait for the message that has just been accepted.
    pub fn address(&mut self, nodes: impl IntoIterator<Item = SenderId>) {
        let Some(draft) = self.queue.back_mut() else { return };
        draft.addressed += 1;
        for node in nodes {
            if draft.destinations.len() <= MAX_DESTINATIONS && !draft.destinations.contains(&node) {
                draft.destinations.push(node);
            }
        }
    }

    /// Queues a draft behind everything accepted so far.
    pub fn enqueue(&mut self, draft: Draft) {
        self.queued_bytes += draft.body.len() + DRAFT_OVERHEAD;
        self.queue.push_back(draft);
    }

    pub fn pop_draft(&mut self) -> Option<Draft> {
        let draft = self.queue.pop_front()?;
        let size = draft.body.len() + DRAFT_OVERHEAD;
        // After a stall, publishers go on at half the queue's pace. So it empties, and nobody waits for all of it.
        self.limit = (self.limit.min(self.queued_bytes + MAX_QUEUED_BYTES) - size / 2).max(MAX_QUEUED_BYTES);
        self.queued_bytes -= size;
        self.popped += 1;
        Some(draft)
    }

    /// Records that carry the dependencies for which `draft` has no room. They go before it.
    pub fn shed_deps(&mut self, clock: &Clock, draft: &Draft, deps: &mut Vec<Head>) -> Vec<Record> {
        if deps.is_empty() || wire::encoded_len(deps) + draft.body.len() <= self.room {
            return Vec::new();
        }
        let carrier = Draft::control(clock, &Control::Empty);
        let parts = wire::split_to_fit(deps.drain(..), self.room - carrier.body.len());
        parts.iter().map(|part| self.append(clock, &carrier, part, &mut Spares::default())).collect()
    }

    /// Makes a draft the next record of the stream.
    pub fn append(&mut self, clock: &Clock, draft: &Draft, deps: &[Head], spares: &mut Spares) -> Record {
        let header = Header {
            sender: self.me,
            after: self.end,
            time: self.lamport.send().0.min(wire::MAX_COUNTER),
            shuffle: draft.shuffle.unwrap_or_else(|| shuffle_at(clock.wall_micros, self.ring_period)),
            published_micros: draft.published_micros,
            kind: draft.kind,
        };
        let record = Record::new(header, deps, &draft.body, spares);
        self.witness(&record);
        self.end = record.end();
        // A control record can come between the parts of a large message.
        if !matches!(draft.kind, Kind::Control | Kind::Fragment { last: false, .. }) {
            self.completed = self.end.messages;
        }
        record
    }
}
