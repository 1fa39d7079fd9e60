//! Accepts NATS clients, gives each its turn, and holds back for slow readers.

use std::{collections::VecDeque, mem, time::Duration};

use mio::Registry;
use slab::Slab;

use super::{
    admission::Admission,
    connection::{Connection, Wait},
    shared::{ClientRequest, Shared},
};
use crate::{
    metrics::Exposition,
    net::Listener,
    node::base::Config,
    protocol::{Core, Now, Time},
    pubsub::{
        Output,
        engine::{ClientId, Engine, MAX_BACKLOG_BYTES, Routed, Terms, has_stopped_reading},
    },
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

pub struct Clients {
    admission: Admission,
    connections: Slab<Connection>,
    shared: Shared,
    /// The slots of connections, by what they wait for. Each is in one of these at most.
    for_turn: Vec<usize>,
    for_core: VecDeque<usize>,
    for_memory: Vec<usize>,
    with_output: Vec<usize>,
    room: usize,
    turn_budget: usize,
    can_write_more: bool,
    next_tend: Time,
    next_retry: Time,
    /// For a message with added headers.
    scratch: Vec<u8>,
    /// The clients that have gone, until their requests are cancelled.
    pub departed: Vec<ClientId>,
}

impl Clients {
    pub fn new(listener: Option<Listener>, config: &Config, name: &str, sender: SenderId) -> Self {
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
            scratch: Vec::new(),
            departed: Vec::new(),
        }
    }

    /// Takes no more connections and no more messages.
    pub fn stop_accepting(&mut self) {
        (self.admission.listener, self.shared.accepting) = (None, false);
    }

    pub fn has_output(&self) -> bool {
        !self.with_output.is_empty()
    }

    /// How many more bytes the clients can take, as of the last flush.
    pub fn room(&self) -> usize {
        self.room
    }

    pub fn deadline(&self, core: &Core) -> Time {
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

    pub fn handle_ready(&mut self, slot: usize, event: &mio::event::Event) {
        let Some(connection) = self.connections.get_mut(slot) else { return };
        connection.hung_up |= event.is_read_closed() || event.is_error();
        connection.readable |= event.is_readable() || connection.hung_up;
        connection.writable |= event.is_writable() || event.is_write_closed();
        if connection.readable && connection.wait == Wait::Socket {
            connection.wait = Wait::Turn;
            self.for_turn.push(slot);
        }
    }

    pub fn handle_listener_ready(&mut self) {
        self.admission.listener.iter_mut().for_each(Listener::handle_ready);
    }

    pub fn accept(&mut self, registry: &Registry, now: Time) {
        for _ in 0..ACCEPTS_PER_TURN {
            let slot = self.connections.vacant_key();
            match self.admission.next(slot, self.connections.len(), registry, now) {
                Ok(None) => return,
                Ok(Some(newcomer)) => {
                    self.connections.insert(Connection::new(newcomer, slot, &self.shared, now));
                    self.connections[slot].note_output(&mut self.with_output);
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
    pub fn serve(&mut self, core: &mut Core, engine: &mut Engine, now: Now) -> Vec<ClientRequest> {
        let mut due = mem::take(&mut self.for_turn);
        if now.time >= self.next_retry {
            due.append(&mut self.for_memory);
        }
        for _ in 0..self.for_core.len() {
            if self.shared.accepting
                && core.can_publish()
                && let Some(slot) = self.for_core.pop_front()
            {
                self.serve_one(slot, core, engine, now);
            }
        }
        due.into_iter().for_each(|slot| self.serve_one(slot, core, engine, now));
        self.unsubscribe_ended(engine);
        mem::take(&mut self.shared.requests)
    }

    /// Must follow whatever can close a connection, or the engine would write to its empty slot.
    fn unsubscribe_ended(&mut self, engine: &mut Engine) {
        self.shared.ended.drain(..).for_each(|key| drop(engine.unsubscribe(key)));
    }

    fn serve_one(&mut self, slot: usize, core: &mut Core, engine: &mut Engine, now: Now) {
        let connection = &mut self.connections[slot];
        connection.wait = connection.serve(&mut self.shared, core, engine, now);
        connection.note_output(&mut self.with_output);
        match connection.wait {
            Wait::Socket => {}
            Wait::Turn => self.for_turn.push(slot),
            Wait::Core => self.for_core.push_back(slot),
            Wait::Memory => self.for_memory.push(slot),
        }
    }

    /// Whether this turn may write another message.
    #[inline]
    pub fn has_turn_budget(&self) -> bool {
        self.turn_budget > 0
    }

    /// Adds a message to a client's output, and returns the bytes copied.
    #[inline]
    pub fn write(&mut self, client: ClientId, terms: &Terms, message: &Routed<'_>) -> usize {
        let connection = &mut self.connections[client.slot];
        if !connection.admits_copy(message.copied, &mut self.with_output) {
            return 0;
        }
        let copied = connection.session.write(terms, message, &mut self.scratch);
        self.turn_budget = self.turn_budget.saturating_sub(copied);
        copied
    }

    /// Frees the name of a subscription that the engine has removed.
    pub fn forget_sid(&mut self, client: ClientId, sid: &[u8]) {
        self.connections[client.slot].session.sids.remove(sid);
    }

    /// Writes to the sockets, cuts off those who hold up delivery, and removes the finished.
    pub fn flush(&mut self, engine: &mut Engine, now: Time) {
        if now >= self.next_tend {
            self.tend(now);
        }
        // The poller reports room only once there is much of it, too late for a slow reader.
        let probing = now >= self.next_retry;
        let crowded = self.room == 0 && self.backlog_bytes(engine) >= MAX_TOTAL_BACKLOG_BYTES;
        let served = self.with_output.len();
        let mut finished = Vec::new();
        self.can_write_more = false;
        self.with_output.retain(|&slot| {
            let connection = &mut self.connections[slot];
            let in_the_way = |connection: &Connection| {
                let backlog = connection.session.output.len();
                let stuck = has_stopped_reading(connection.last_progress, now);
                stuck && (backlog >= MAX_BACKLOG_BYTES || (crowded && backlog > 0))
            };
            connection.writable |= probing || in_the_way(connection);
            connection.flush(&mut self.shared, now);
            if (connection.overflowed || in_the_way(connection)) && !connection.is_closing() {
                connection.cut_off(&mut self.shared, now);
            } else if connection.is_finished(now) || (crowded && in_the_way(connection)) {
                finished.push(slot);
            }
            connection.has_output = !connection.session.output.is_empty();
            self.can_write_more |= connection.has_output && connection.writable;
            connection.has_output
        });
        finished.into_iter().for_each(|slot| self.remove(slot, now));
        self.unsubscribe_ended(engine);

        let (total, longest) =
            (self.backlog_bytes(engine), self.outputs().map(Output::len).max().unwrap_or(0));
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
        self.with_output.iter().map(|&slot| &self.connections[slot].session.output)
    }

    fn backlog_bytes(&self, engine: &Engine) -> usize {
        self.outputs().map(Output::own_len).sum::<usize>() + engine.shared_bytes()
    }

    fn tend_interval(&self) -> Duration {
        TEND_INTERVAL.min(self.shared.ping_interval)
    }

    fn tend(&mut self, now: Time) {
        for (_, connection) in &mut self.connections {
            connection.tend(&mut self.shared, now);
            connection.writable = true;
            if connection.is_closing() || !connection.session.output.is_empty() {
                connection.note_output(&mut self.with_output);
            }
        }
        self.next_tend = if self.connections.is_empty() { Time::NEVER } else { now + self.tend_interval() };
    }

    fn remove(&mut self, slot: usize, now: Time) {
        let mut connection = self.connections.remove(slot);
        connection.close(&mut self.shared, now);
        self.departed.push(connection.session.id);
        for list in [&mut self.for_turn, &mut self.for_memory, &mut self.with_output] {
            list.retain(|&listed| listed != slot);
        }
        self.for_core.retain(|&listed| listed != slot);
    }

    /// Adds the port's metrics, which count the library's subscriptions too.
    pub fn expose(&self, out: &mut Exposition, engine: &Engine, library_cut_off: u64) {
        out.gauge("clients", "Connected NATS clients.", self.connections.len() as u64);
        out.gauge("subscriptions", "Subscriptions, embedded ones included.", engine.subscriptions() as u64);
        out.gauge(
            "client_backlog_bytes",
            "Memory for what clients have yet to read.",
            self.backlog_bytes(engine) as u64,
        );
        out.counter(
            "slow_consumers",
            "Subscribers that were cut off.",
            self.shared.slow_consumers + library_cut_off,
        );
        out.counter("refused_clients", "Connections refused for lack of room.", self.admission.refused);
    }
}
