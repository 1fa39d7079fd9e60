//! The client port: accepts NATS clients, gives each its turn, and holds back for slow readers.

mod admission;
mod connection;
mod input;
mod muted;
mod services;
mod session;
mod sharing;
mod subscriptions;

use std::{collections::VecDeque, mem, time::Duration};

use mio::Registry;
use slab::Slab;

use self::{
    admission::Admission,
    connection::{Connection, Wait},
    subscriptions::Subscriptions,
};
use super::{
    Config, Error, MAX_BACKLOG_BYTES, SLOW_CONSUMER_AFTER, Token,
    requests::{Answer, Question},
    throttle::Throttle,
};
use crate::{
    metrics::Exposition,
    net::Listener,
    protocol::{Batch, Core, Now, Time},
    pubsub::Output,
    wire::SenderId,
};

/// Delivery also pauses when all clients together are this far behind.
const MAX_TOTAL_BACKLOG_BYTES: usize = 48 << 20;
/// What one turn may write, for each client that it writes to and at least.
const TURN_BYTES_PER_CLIENT: usize = 16 << 10;
const MIN_TURN_BYTES: usize = 512 << 10;
const ACCEPTS_PER_TURN: usize = 64;
/// How often time limits are checked, and how often while someone waits for memory.
const TEND_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// Where the answer to a client's request goes.
pub(super) struct ReplyTo {
    key: usize,
    id: u64,
    subject: Box<[u8]>,
}

pub(super) type ClientRequest = (ReplyTo, Result<(Question, Duration), Error>);

/// What all connections have in common.
#[derive(Default)]
struct Shared {
    token: Option<Token>,
    ping_interval: Duration,
    accepting: bool,
    subscriptions: Subscriptions,
    budget: input::Budget,
    requests: Vec<ClientRequest>,
    /// Scratch space for an envelope's head.
    head: Vec<u8>,
    complaints: Throttle,
    slow_consumers: u64,
}

pub(super) struct Clients {
    admission: Admission,
    connections: Slab<Connection>,
    shared: Shared,
    /// The keys of connections, by what they wait for. Each is in one of these at most.
    for_turn: Vec<usize>,
    for_core: VecDeque<usize>,
    for_memory: Vec<usize>,
    with_output: Vec<usize>,
    room: usize,
    turn_budget: usize,
    can_write_more: bool,
    next_tend: Time,
    next_retry: Time,
    sender: SenderId,
}

impl Clients {
    pub(super) fn new(listener: Option<Listener>, config: &Config, name: &str, sender: SenderId) -> Self {
        Self {
            admission: Admission::new(listener, config, name, sender),
            connections: Slab::new(),
            shared: Shared {
                token: config.token.clone(),
                ping_interval: config.ping_interval,
                accepting: true,
                ..Shared::default()
            },
            for_turn: Vec::new(),
            for_core: VecDeque::new(),
            for_memory: Vec::new(),
            with_output: Vec::new(),
            room: MAX_BACKLOG_BYTES,
            turn_budget: MIN_TURN_BYTES,
            can_write_more: false,
            next_tend: Time::NEVER,
            next_retry: Time::NEVER,
            sender,
        }
    }

    /// Takes no more connections and no more messages.
    pub(super) fn stop_accepting(&mut self) {
        (self.admission.listener, self.shared.accepting) = (None, false);
    }

    pub(super) fn has_output(&self) -> bool {
        !self.with_output.is_empty()
    }

    /// How many more bytes the clients can take, as of the last flush.
    pub(super) fn room(&self) -> usize {
        self.room
    }

    pub(super) fn deadline(&self, core: &Core) -> Time {
        let can_publish = !self.for_core.is_empty() && self.shared.accepting && core.can_publish();
        if can_publish || self.can_write_more || !self.for_turn.is_empty() {
            return Time::LONG_AGO;
        }
        self.admission
            .listener
            .as_ref()
            .map_or(Time::NEVER, Listener::deadline)
            .min(self.next_tend)
            .min(self.next_retry)
    }

    pub(super) fn handle_ready(&mut self, key: usize, event: &mio::event::Event) {
        let Some(connection) = self.connections.get_mut(key) else { return };
        connection.hung_up |= event.is_read_closed() || event.is_error();
        connection.readable |= event.is_readable() || connection.hung_up;
        connection.writable |= event.is_writable() || event.is_write_closed();
        if connection.readable && connection.wait == Wait::Socket {
            connection.wait = Wait::Turn;
            self.for_turn.push(key);
        }
    }

    pub(super) fn handle_listener_ready(&mut self) {
        self.admission.listener.iter_mut().for_each(Listener::handle_ready);
    }

    pub(super) fn accept(&mut self, registry: &Registry, now: Time) {
        for _ in 0..ACCEPTS_PER_TURN {
            let key = self.connections.vacant_key();
            match self.admission.next(key, self.connections.len(), registry, now) {
                Ok(None) => return,
                Ok(Some(newcomer)) => {
                    self.connections.insert(Connection::new(newcomer, key, &self.shared, now));
                    self.connections[key].note_output(key, &mut self.with_output);
                    self.next_tend = self.next_tend.min(now + self.tend_interval());
                }
                Err(fault) if self.shared.complaints.allows(now, 1) => {
                    tracing::warn!("cannot take another client: {fault}; see --max-clients and `ulimit -n`");
                }
                Err(_) => {}
            }
        }
    }

    /// Gives each client with input one turn; those whom the core kept waiting go first, in
    /// rotation. Returns their requests.
    pub(super) fn serve(&mut self, core: &mut Core, now: Now) -> Vec<ClientRequest> {
        let mut due = mem::take(&mut self.for_turn);
        if now.time >= self.next_retry {
            due.append(&mut self.for_memory);
        }
        for _ in 0..self.for_core.len() {
            if self.shared.accepting
                && core.can_publish()
                && let Some(key) = self.for_core.pop_front()
            {
                self.serve_one(key, core, now);
            }
        }
        due.into_iter().for_each(|key| self.serve_one(key, core, now));
        mem::take(&mut self.shared.requests)
    }

    fn serve_one(&mut self, key: usize, core: &mut Core, now: Now) {
        let connection = &mut self.connections[key];
        connection.wait = connection.serve(&mut self.shared, core, now);
        connection.note_output(key, &mut self.with_output);
        match connection.wait {
            Wait::Socket => {}
            Wait::Turn => self.for_turn.push(key),
            Wait::Core => self.for_core.push_back(key),
            Wait::Memory => self.for_memory.push(key),
        }
    }

    /// Writes a batch from message `*next` on. Returns false if the rest must wait for a flush.
    pub(super) fn deliver(&mut self, batch: &Batch, next: &mut usize) -> bool {
        let Self { shared: Shared { subscriptions, .. }, connections, with_output, turn_budget, .. } = self;
        if subscriptions.len() == 0 {
            return true;
        }
        subscriptions.deliver(
            (batch, next),
            batch.sender == self.sender,
            connections,
            with_output,
            turn_budget,
        );
        *next >= batch.messages.len()
    }

    /// Notes that this node's own messages up to `seq` are with their subscribers.
    pub(super) fn note_own_delivered(&mut self, seq: u64) {
        self.shared.subscriptions.muted.forget_through(seq);
    }

    /// Tells the subscribers of one of the node's own subjects.
    pub(super) fn announce(&mut self, subject: &str, event: &impl serde::Serialize) {
        let message =
            (subject.as_bytes(), serde_json::to_vec(event).expect("events have only text keys").into());
        self.shared.subscriptions.announce(message, None, &mut self.connections, &mut self.with_output);
    }

    pub(super) fn is_connected(&self, to: &ReplyTo) -> bool {
        self.connections.get(to.key).is_some_and(|connection| connection.session.id == to.id)
    }

    pub(super) fn reply(&mut self, to: &ReplyTo, answer: Result<Answer, Error>) {
        if self.is_connected(to) {
            let message = (&to.subject[..], services::to_json(answer).into());
            self.shared.subscriptions.announce(
                message,
                Some(to.key),
                &mut self.connections,
                &mut self.with_output,
            );
        }
    }

    /// Writes to the sockets, cuts off those who hold up delivery, and removes the finished.
    pub(super) fn flush(&mut self, now: Time) {
        if now >= self.next_tend {
            self.tend(now);
        }
        // The poller reports room only once there is much of it, too late for a slow reader.
        let probing = now >= self.next_retry;
        let crowded = self.room == 0 && self.backlog_bytes() >= MAX_TOTAL_BACKLOG_BYTES;
        let served = self.with_output.len();
        let mut finished = Vec::new();
        self.can_write_more = false;
        self.with_output.retain(|&key| {
            let connection = &mut self.connections[key];
            let in_the_way = |connection: &Connection| {
                let backlog = connection.session.output.len();
                let stuck = now.since(connection.last_progress) >= SLOW_CONSUMER_AFTER;
                stuck && (backlog >= MAX_BACKLOG_BYTES || (crowded && backlog > 0))
            };
            connection.writable |= probing || in_the_way(connection);
            connection.flush(&mut self.shared, now);
            if (connection.overflowed || in_the_way(connection)) && !connection.is_closing() {
                connection.cut_off(&mut self.shared, now);
            } else if connection.is_finished(now) || (crowded && in_the_way(connection)) {
                finished.push(key);
            }
            connection.has_output = !connection.session.output.is_empty();
            self.can_write_more |= connection.has_output && connection.writable;
            connection.has_output
        });
        finished.into_iter().for_each(|key| self.remove(key, now));

        let (total, longest) = (self.backlog_bytes(), self.outputs().map(Output::len).max().unwrap_or(0));
        self.room =
            MAX_BACKLOG_BYTES.saturating_sub(longest).min(MAX_TOTAL_BACKLOG_BYTES.saturating_sub(total));
        self.turn_budget = (served * TURN_BYTES_PER_CLIENT).clamp(MIN_TURN_BYTES, MAX_BACKLOG_BYTES);
        self.next_retry = match self.room > 0 && self.for_memory.is_empty() {
            true => Time::NEVER,
            false if probing => now + RETRY_INTERVAL,
            false => self.next_retry.min(now + RETRY_INTERVAL),
        };
    }

    fn outputs(&self) -> impl Iterator<Item = &Output> {
        self.with_output.iter().map(|&key| &self.connections[key].session.output)
    }

    fn backlog_bytes(&self) -> usize {
        self.outputs().map(Output::own_len).sum::<usize>() + self.shared.subscriptions.sharing.bytes()
    }

    fn tend_interval(&self) -> Duration {
        TEND_INTERVAL.min(self.shared.ping_interval)
    }

    fn tend(&mut self, now: Time) {
        for (key, connection) in &mut self.connections {
            connection.tend(&mut self.shared, now);
            connection.writable = true;
            if connection.is_closing() || !connection.session.output.is_empty() {
                connection.note_output(key, &mut self.with_output);
            }
        }
        self.next_tend = if self.connections.is_empty() { Time::NEVER } else { now + self.tend_interval() };
    }

    fn remove(&mut self, key: usize, now: Time) {
        self.connections.remove(key).close(&mut self.shared, now);
        for list in [&mut self.for_turn, &mut self.for_memory, &mut self.with_output] {
            list.retain(|&listed| listed != key);
        }
        self.for_core.retain(|&listed| listed != key);
    }

    /// Adds the port's metrics, which count the embedded subscriptions too.
    pub(super) fn expose(&self, out: &mut Exposition, embedded: usize, embedded_cut_off: u64) {
        let Shared { subscriptions, slow_consumers, .. } = &self.shared;
        out.gauge("clients", "Connected NATS clients.", self.connections.len() as u64);
        out.gauge(
            "subscriptions",
            "Subscriptions, embedded ones included.",
            (subscriptions.len() + embedded) as u64,
        );
        out.gauge(
            "client_backlog_bytes",
            "Memory for what clients have yet to read.",
            self.backlog_bytes() as u64,
        );
        out.counter("slow_consumers", "Subscribers that were cut off.", slow_consumers + embedded_cut_off);
        out.counter("refused_clients", "Connections refused for lack of a place.", self.admission.refused);
    }
}
