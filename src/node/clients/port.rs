//! Accepts NATS clients, writes to them, and finds those who read too slowly.

use std::{mem, sync::Arc, time::Duration};

use mio::Registry;
use slab::Slab;

use super::{
    admission::Admission,
    connection::Connection,
    logins::Logins,
    overflow::OverflowTotals,
    session::{NodeParts, UNAUTHORIZED},
    shared::{ClientRequest, PortState},
    turns::Turns,
    workers::{ClientWorkers, ConnectionFacts},
};
use crate::{
    metrics::Exposition,
    net::Listener,
    node::{
        base::{Config, Credentials, Tls},
        bridge::Inbox,
    },
    protocol::{Core, Now, Peering, Symptom, Time},
    pubsub::{
        Hub,
        engine::{
            self, ClientId, Engine, LONG_BACKLOG_BYTES, MAX_BACKLOG_BYTES, Routed, Subscriber, Terms, Written,
        },
    },
    wire::SenderId,
    wording::Name,
};

/// Once two thirds of the memory for backlogs is in use, a client counts as behind with this little.
const BEHIND_WHEN_CROWDED_BYTES: usize = 256 << 10;
/// What one turn may write: for each client that it writes to, at least, and at most.
const TURN_BYTES_PER_CLIENT: usize = 16 << 10;
const MIN_TURN_BYTES: usize = 512 << 10;
const MAX_TURN_BYTES: usize = 8 << 20;
const ACCEPTS_PER_TURN: usize = 64;
/// How often time limits are checked, and how often a client is tried that others wait for.
const TEND_INTERVAL: Duration = Duration::from_secs(1);
const PROBE_INTERVAL: Duration = Duration::from_millis(20);

pub struct Clients {
    admission: Admission,
    max_clients_setting: Name,
    connections: Slab<Connection>,
    shared: PortState,
    turns: Turns,
    workers: ClientWorkers,
    with_output: Vec<usize>,
    /// The memory for what clients have yet to read, as of the last flush.
    backlog_bytes: usize,
    /// An edge node's backlog is not kept in bounds by pausing publishers.
    is_edge: bool,
    turn_budget: usize,
    can_write_more: bool,
    /// Whether a connection's password has yet to be checked against a new hash.
    has_doubtful_logins: bool,
    /// The clients whose authority may have left `--tls-ca`. Only one is checked in each turn, as that costs half a
    /// handshake.
    doubtful_certificates: Vec<ClientId>,
    next_tend: Time,
    next_review: Time,
    next_probe: Time,
    /// The clients that have gone, until their requests are cancelled.
    pub departed: Vec<ClientId>,
}

/// Clients come and go.
impl Clients {
    /// `identity` is the node's name and sender id.
    pub fn new(
        listener: Option<Listener>,
        config: &Config,
        Credentials { accounts, tls }: Credentials,
        identity: (&str, SenderId),
        inbox: Arc<Inbox>,
    ) -> Self {
        Self {
            admission: Admission::new(listener, config, (accounts.needs_login(), tls), identity),
            max_clients_setting: config.dialect.max_clients,
            connections: Slab::new(),
            shared: PortState::new(Logins::new(accounts, inbox), config.ping_interval),
            turns: Turns::default(),
            workers: ClientWorkers::default(),
            with_output: Vec::new(),
            backlog_bytes: 0,
            is_edge: config.edge,
            turn_budget: MIN_TURN_BYTES,
            can_write_more: false,
            has_doubtful_logins: false,
            doubtful_certificates: Vec::new(),
            next_tend: Time::NEVER,
            next_review: Time::LONG_AGO,
            next_probe: Time::NEVER,
            departed: Vec::new(),
        }
    }

    pub fn is_listening(&self) -> bool {
        self.admission.listener.is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.connections.is_empty() && !self.workers.has_ended_ones()
    }

    pub fn handle_listener_ready(&mut self) {
        self.admission.listener.iter_mut().for_each(Listener::handle_ready);
    }

    pub fn accept(&mut self, registry: &Registry, now: Time, is_ready: bool) {
        self.admission.is_ready = is_ready;
        for _ in 0..ACCEPTS_PER_TURN {
            let slot = self.connections.vacant_key();
            match self.admission.next(slot, self.connections.len(), registry, now) {
                Ok(None) => return,
                Ok(Some(newcomer)) => {
                    self.connections.insert(Connection::new(newcomer, slot, &self.shared, now));
                    self.next_tend = self.next_tend.min(now + self.tend_interval());
                }
                Err(fault) if self.shared.complaints.allows(now, 1) => {
                    tracing::warn!(
                        "cannot take another client: {fault}; see {} and `ulimit -n`",
                        self.max_clients_setting
                    );
                }
                Err(_) => {}
            }
        }
    }

    /// Sets the client ports that clients are told of.
    pub fn offer(&mut self, addrs: Vec<String>) {
        self.admission.offer(addrs).into_iter().for_each(|line| self.update_info(line));
    }

    fn update_info(&mut self, line: String) {
        self.shared.update = (self.shared.update.0 + 1, line);
        self.for_each(|connection, shared| connection.session.update_info(shared));
    }

    /// Puts new credentials in force, and closes the connections that they do not admit.
    pub fn set_credentials(&mut self, credentials: Credentials, engine: &mut Engine, now: Time) {
        credentials.tls.into_iter().for_each(|tls| self.set_tls(tls));
        self.shared.logins.set_accounts(credentials.accounts);
        self.turns.wake_logins();
        self.review_logins(engine, now);
    }

    fn review_logins(&mut self, engine: &mut Engine, now: Time) {
        let mut has_doubts = false;
        self.for_each(|connection, shared| {
            if connection.session.authorized {
                match shared.logins.judge_again(&connection.session.login) {
                    Some(true) => {}
                    Some(false) => {
                        connection.session.authorized = false;
                        connection.fail(UNAUTHORIZED, shared, now);
                    }
                    None => has_doubts = true,
                }
            }
        });
        self.has_doubtful_logins = has_doubts;
        self.shared.unsubscribe_ended(engine);
    }

    /// Puts new certificates in force, and has the connections closed whose authority has gone.
    pub fn set_tls(&mut self, tls: Tls) {
        if self.admission.tls.as_ref().is_some_and(|earlier| !tls.keeps_authorities_of(earlier)) {
            self.doubtful_certificates = self.connections.iter().map(|(_, one)| one.session.id).collect();
        }
        self.admission.tls = Some(tls);
    }

    fn review_next_certificate(&mut self, engine: &mut Engine, now: Time) {
        if let Some((client, tls)) = self.doubtful_certificates.pop().zip(self.admission.tls.as_ref())
            && let Some(connection) =
                self.connections.get_mut(client.slot).filter(|one| one.session.id == client)
        {
            connection.review_certificate(tls, &mut self.shared, now);
            connection.note_output(&mut self.with_output);
            self.shared.unsubscribe_ended(engine);
        }
    }

    pub fn certificate_symptom(&self, now: Now) -> Option<Symptom> {
        self.admission.tls.as_ref()?.symptom(Duration::from_micros(now.wall_micros))
    }

    /// Takes no more connections, and asks the clients to move to one of these client ports.
    pub fn begin_lame_duck(&mut self, addrs: Vec<String>) {
        self.admission.offer(addrs);
        let notice = self.admission.close();
        self.update_info(notice);
    }

    /// Whether a client that understands the lame-duck notice is still connected.
    pub fn has_notified_clients(&self) -> bool {
        self.connections
            .iter()
            .any(|(_, connection)| connection.session.takes_updates() && !connection.is_closing())
    }

    /// Closes all connections in a way that loses nothing that their clients have written.
    pub fn dismiss_all(&mut self, engine: &mut Engine) {
        self.shared.is_stopping = true;
        self.turns.wake_paused(&mut self.connections);
        self.for_each(|connection, shared| connection.dismiss(shared, Time::NEVER));
        self.shared.unsubscribe_ended(engine);
    }

    /// The messages that have been accepted from paused clients, and are not with the core yet.
    pub fn overflow(&self) -> &OverflowTotals {
        &self.shared.overflow
    }

    #[cfg(test)]
    pub(super) fn overflow_mut(&mut self) -> &mut OverflowTotals {
        &mut self.shared.overflow
    }

    /// Takes no more messages.
    pub fn stop_accepting(&mut self) {
        self.turns.is_closed = true;
    }

    fn for_each(&mut self, mut act: impl FnMut(&mut Connection, &mut PortState)) {
        for (_, connection) in &mut self.connections {
            act(connection, &mut self.shared);
            if connection.is_closing() || connection.has_unwritten() {
                connection.note_output(&mut self.with_output);
                self.can_write_more = true;
            }
        }
    }

    fn tend_interval(&self) -> Duration {
        TEND_INTERVAL.min(self.shared.ping_interval)
    }

    fn tend(&mut self, now: Time) {
        self.for_each(|connection, shared| {
            connection.tend(shared, now);
            connection.writable = true;
        });
        self.next_tend = if self.connections.is_empty() { Time::NEVER } else { now + self.tend_interval() };
    }

    fn remove(&mut self, slot: usize, now: Time) {
        let connection = &mut self.connections[slot];
        connection.close(&mut self.shared, now);
        if !connection.session.overflow.is_empty() {
            // It stays for the messages that were accepted from it, and gives up the memory for its output.
            return connection.abort_output();
        }
        let Connection { session, peer, .. } = self.connections.remove(slot);
        self.departed.push(session.id);
        self.workers.note_ended(slot, session.worker, session.backlog, peer);
        self.turns.remove(slot);
        self.with_output.retain(|&listed| listed != slot);
    }
}

/// Input.
impl Clients {
    pub fn deadline(&self, core: &Core, hub: &Hub) -> Time {
        let listener = self.admission.listener.as_ref().map_or(Time::NEVER, Listener::deadline);
        let has_work = self.can_write_more || !self.doubtful_certificates.is_empty();
        let output = if has_work { Time::LONG_AGO } else { self.next_probe };
        let review = if self.is_empty() { Time::NEVER } else { self.next_review };
        let own = listener.min(output).min(review).min(self.next_tend);
        own.min(self.workers.deadline()).min(self.turns.deadline(core, hub))
    }

    pub fn handle_ready(&mut self, slot: usize, event: &mio::event::Event) {
        let Some(connection) = self.connections.get_mut(slot) else { return };
        connection.hung_up |= event.is_read_closed() || event.is_error();
        connection.session.worker.was_reset |= event.is_error();
        connection.readable |= event.is_readable() || connection.hung_up;
        connection.writable |= event.is_writable() || event.is_write_closed();
        self.turns.note_readable(slot, connection);
    }

    /// Gives each client with input one turn. Returns their requests.
    pub fn serve(&mut self, core: &mut Core, hub: &mut Hub, now: Now) -> Vec<ClientRequest> {
        if self.shared.logins.collect() {
            self.turns.wake_logins();
            if self.has_doubtful_logins {
                self.review_logins(&mut hub.engine, now.time);
            }
        }
        self.review_next_certificate(&mut hub.engine, now.time);
        let Self { connections, shared, with_output, .. } = self;
        // This comes before any reading, which could let in bytes that follow a failed write.
        if now.time >= self.next_review {
            let was_frozen = now.time >= self.next_review + TEND_INTERVAL;
            self.next_review = now.time + TEND_INTERVAL;
            if was_frozen {
                self.turns.thaw(connections);
            }
            let urgent = |(slot, connection): (usize, &mut Connection)| {
                connection.review_patience(was_frozen, shared, now.time).then_some(slot)
            };
            self.turns.urgent = connections.iter_mut().filter_map(urgent).collect();
        }
        let (mut parts, next_serial) = (NodeParts { core, hub, now }, self.admission.accepted + 1);
        self.turns
            .serve(connections, shared, &mut parts, next_serial, |served| served.note_output(with_output));
        self.shared.unsubscribe_ended(&mut hub.engine);
        mem::take(&mut self.shared.requests)
    }
}

/// Output.
impl Clients {
    pub fn has_output(&self) -> bool {
        !self.with_output.is_empty()
    }

    /// How many more bytes the clients can take, as of the last flush.
    pub fn room(&self) -> usize {
        MAX_BACKLOG_BYTES.saturating_sub(self.backlog_bytes)
    }

    /// Whether this turn may write another message.
    #[inline]
    pub fn has_turn_budget(&self) -> bool {
        self.turn_budget > 0
    }

    /// Adds a message to a client's backlog.
    #[inline]
    pub fn write(&mut self, client: ClientId, terms: &Terms, message: &Routed<'_>) -> Written {
        let connection = &mut self.connections[client.slot];
        let is_admitted = connection.admits_copy(message.copied, &mut self.with_output);
        if terms.group.is_some() {
            connection.note_job(&mut self.workers);
            // Then the job is not copied, and goes to another member once this one is cut off.
            connection.session.backlog.is_blocked |= !is_admitted;
        } else if !is_admitted {
            return Written::default();
        }
        let copied = connection.session.backlog.write(terms, message);
        self.turn_budget = self.turn_budget.saturating_sub(copied);
        Written { copied, is_behind: connection.is_behind }
    }

    /// Whether a client has read most of what it was sent. It is given no more of the history than keeps its socket busy.
    #[inline]
    pub fn is_hungry(&self, client: ClientId, bytes: usize) -> bool {
        let backlog = self.connections[client.slot].session.backlog.len();
        // Half of the room is kept for live messages, but a client that has read everything is not kept waiting for others.
        backlog < bytes.min(BEHIND_WHEN_CROWDED_BYTES / 2)
            && self.room() > MAX_BACKLOG_BYTES / if backlog == 0 { 8 } else { 2 }
    }

    /// Sends an error that the connection outlives.
    pub fn send_error(&mut self, client: ClientId, text: &str) {
        let connection = &mut self.connections[client.slot];
        connection.note_output(&mut self.with_output);
        connection.session.backlog.send_error(text);
    }

    /// Judges the members of queue groups, and recalls the jobs that they do not take.
    pub fn review_workers(&mut self, hub: &mut Hub, peering: &Peering<'_>) {
        self.workers.review(hub, peering, |slot, hub| {
            let Connection { session, wait, .. } = &mut self.connections[slot];
            let circumstances = ConnectionFacts {
                id: session.id,
                is_held: wait.is_for_node(),
                is_dismissed: session.is_dismissed,
            };
            let is_watched = session.worker.review(&mut session.backlog, circumstances, hub, peering);
            if !session.backlog.is_empty() {
                self.connections[slot].note_output(&mut self.with_output);
            }
            is_watched
        });
    }

    /// Drops all connections, and has their jobs counted. Nothing may be served after this.
    pub fn drop_all(&mut self, hub: &mut Hub, peering: &Peering<'_>) {
        for (slot, Connection { session, peer, .. }) in mem::take(&mut self.connections) {
            self.workers.note_ended(slot, session.worker, session.backlog, peer);
        }
        self.review_workers(hub, peering);
    }

    /// Frees the name of a subscription that the engine has removed.
    pub fn forget_sid(&mut self, client: ClientId, sid: &[u8]) {
        self.connections[client.slot].session.sids.remove(sid);
    }

    /// Writes to the sockets, cuts off those who keep others waiting and do not read, and removes the finished.
    pub fn flush(&mut self, engine: &mut Engine, now: Time) {
        if now >= self.next_tend {
            self.tend(now);
        }
        // The poller reports a socket as writable only once much of its buffer is free. That is too late to see a
        // slow reader's progress, so such sockets are tried on a timer.
        let is_probing = now >= self.next_probe;
        let (is_crowded, is_full) = (self.room() < MAX_BACKLOG_BYTES / 3, self.room() == 0);
        let served = self.with_output.len();
        let (mut finished, mut own_bytes, mut must_probe) = (Vec::new(), 0, false);
        self.can_write_more = false;
        self.with_output.retain(|&slot| {
            let connection = &mut self.connections[slot];
            let is_in_the_way =
                connection.is_behind || is_full || connection.session.backlog.len() >= LONG_BACKLOG_BYTES;
            connection.writable |= is_in_the_way && (is_probing || connection.is_stuck(now));
            connection.flush(&mut self.shared, now);
            let must_go = is_in_the_way
                && connection.has_unwritten()
                && (connection.is_stuck(now) || (self.is_edge && is_full && connection.is_behind));
            if (connection.overflowed || must_go) && !connection.is_closing() {
                connection.cut_off(&mut self.shared, now);
            } else if connection.is_finished(now) || (must_go && is_full) {
                finished.push(slot);
            }
            let bytes = connection.session.backlog.len();
            let is_behind = engine::is_behind(connection.is_behind, bytes)
                || (is_crowded && bytes > BEHIND_WHEN_CROWDED_BYTES);
            if mem::replace(&mut connection.is_behind, is_behind) && !is_behind {
                engine.table.note_caught_up(Subscriber::Client(connection.session.id));
            }
            (own_bytes, must_probe) =
                (own_bytes + connection.session.backlog.own_len(), must_probe || is_behind || is_in_the_way);
            connection.has_output = connection.has_unwritten();
            self.can_write_more |= connection.has_output && connection.writable;
            connection.has_output
        });
        finished.into_iter().for_each(|slot| self.remove(slot, now));
        self.shared.unsubscribe_ended(engine);

        self.backlog_bytes = own_bytes + engine.shared_bytes();
        self.turn_budget = (served * TURN_BYTES_PER_CLIENT).clamp(MIN_TURN_BYTES, MAX_TURN_BYTES);
        self.next_probe = match must_probe || self.room() == 0 {
            false => Time::NEVER,
            true if is_probing => now + PROBE_INTERVAL,
            true => self.next_probe.min(now + PROBE_INTERVAL),
        };
    }

    /// Adds the port's metrics, which count the library's slow consumers too.
    #[rustfmt::skip]
    pub fn expose(&self, out: &mut Exposition, library_cut_off: u64) {
        out.gauge("clients", "Connected NATS clients.", self.connections.len() as u64);
        out.gauge("client_backlog_bytes", "Memory for what clients have yet to read.", self.backlog_bytes as u64);
        out.counter("slow_consumers", "Subscribers that were cut off.", self.shared.slow_consumers + library_cut_off);
        out.gauge("client_overflow_bytes", "Memory for messages that were accepted from paused clients.", self.shared.overflow.bytes as u64);
        out.counter("dropped_publishers", "Paused clients that were dropped before their writes timed out.", self.shared.dropped_publishers);
        out.counter("refused_clients", "Connections refused for lack of room.", self.admission.refused);
        out.counter("failed_handshakes", "Connections on which TLS failed.", self.shared.failed_handshakes);
        if let Some(tls) = &self.admission.tls {
            out.gauge("certificate_expiry_timestamp_seconds", "When the client port's certificate or its chain expires.", tls.expiry().as_secs());
        }
    }
}
