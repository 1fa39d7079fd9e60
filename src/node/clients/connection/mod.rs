//! One client's connection: reading, writing, keep-alive and a tidy end.

mod long_pause;

use std::{
    io::{self, ErrorKind, IoSlice, Read},
    net::SocketAddr,
    time::Duration,
};

use super::{
    admission::Newcomer,
    input::{FREE_BYTES, Input},
    patience::WriteTimer,
    precedence::Precedence,
    session::{Halt, InputWait, NodeParts, Session, UNAUTHORIZED},
    shared::PortState,
    transport::{TlsFault, Transport},
    workers::{ClientWorkers, MAX_UNSENT_BYTES},
};
use crate::{
    node::base::Tls,
    protocol::Time,
    pubsub::{
        self, Op, Parsed,
        engine::{ClientId, Subscriber, has_stopped_reading},
        subject,
    },
};

/// Above this a client's input waits, since each operation can add to its output.
const MAX_OUTPUT_BYTES: usize = 16 << 20;
const SLICES_PER_WRITE: usize = 64;
const WRITES_PER_TURN: usize = 16;
/// Once the copies of one message take this much memory, the clients that are due further ones are cut off.
const MAX_BYTES_PER_MESSAGE: usize = 64 << 20;
const DISCARD_PER_TURN: u64 = 1 << 20;
const AUTH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_UNANSWERED_PINGS: u32 = 2;
/// How long half a large message may hold memory that other clients need.
const PAYLOAD_TIMEOUT: Duration = Duration::from_secs(10);
/// A client with one thread cannot read while the node blocks its write, so it gets this much longer before it counts
/// as stuck. The limit is finite, since two such clients may be waiting for each other.
const PATIENCE_WHILE_PAUSED: Duration = Duration::from_secs(25);
/// How long a client has to read its last error, and a slow consumer to come back and find that it is cut off.
const LINGER: Duration = Duration::from_secs(2);
const SLOW_CONSUMER_LINGER: Duration = Duration::from_secs(60);
const IDLE_AFTER: Duration = Duration::from_secs(1);

pub struct Connection {
    transport: Transport,
    pub peer: SocketAddr,
    input: Input,
    pub session: Session,
    pub wait: InputWait,
    pub precedence: Precedence,
    patience: WriteTimer,
    /// Whether the node has left its input unread since `review_patience` last ran.
    was_held: bool,
    /// Whether its input is read as it comes, into the overflow.
    is_read_on: bool,
    /// Set once a write of the client may have timed out halfway: how many bytes of input arrived before that.
    whole_bytes: Option<u64>,
    /// The poller is edge-triggered, so readiness is remembered until a read or write would block.
    pub readable: bool,
    pub writable: bool,
    pub hung_up: bool,
    input_ended: bool,
    /// Whether it is in the list of those with output.
    pub has_output: bool,
    pub overflowed: bool,
    /// Whether its publishers must wait for it.
    pub is_behind: bool,
    opened: Time,
    last_heard: Time,
    /// When it last took output, or had none to take.
    pub last_progress: Time,
    /// When the node last kept it from writing, for the sake of somebody else.
    last_paused: Time,
    pings: u32,
    /// Set once the connection is closing: the deadline for writing its remaining output.
    closing_by: Option<Time>,
    /// Whether its input is thrown away.
    is_ignored: bool,
}

impl Connection {
    pub fn new(
        Newcomer { transport, peer, id }: Newcomer,
        slot: usize,
        shared: &PortState,
        now: Time,
    ) -> Self {
        tracing::debug!("client {id} connected from {peer}");
        Self {
            session: Session::new(ClientId { slot, serial: id }, transport.is_tls(), shared),
            transport,
            peer,
            input: Input::default(),
            wait: InputWait::Socket,
            precedence: Precedence::default(),
            patience: WriteTimer::new(now, shared.send_buffer),
            was_held: false,
            is_read_on: false,
            whole_bytes: None,
            readable: false,
            writable: true,
            hung_up: false,
            input_ended: false,
            has_output: false,
            overflowed: false,
            is_behind: false,
            opened: now,
            last_heard: now,
            last_progress: now,
            last_paused: Time::LONG_AGO,
            pings: 0,
            closing_by: None,
            is_ignored: false,
        }
    }

    pub fn is_closing(&self) -> bool {
        self.closing_by.is_some()
    }

    pub fn is_finished(&self, now: Time) -> bool {
        let is_over = |deadline| now >= deadline || (self.input_ended && !self.has_unwritten());
        self.closing_by.is_some_and(is_over) && self.session.overflow.is_empty()
    }

    pub fn has_unwritten(&self) -> bool {
        !self.session.backlog.is_empty() || self.transport.has_unsent()
    }

    pub fn has_input(&self) -> bool {
        self.wait != InputWait::Socket || self.transport.in_socket() > 0
    }

    /// If all that the client has sent is dealt with: since when.
    pub fn drained_since(&self) -> Option<Time> {
        (self.wait == InputWait::Socket).then_some(self.last_heard)
    }

    /// Has its input so far served before that of the clients with a serial number from `over` on.
    pub fn grant_precedence(&mut self, over: u64) {
        let received = self.session.overflow.len() + self.input.unread().len() + self.transport.in_socket();
        self.precedence.grant(over, received + self.patience.send_buffer);
    }

    /// Whether it has taken no output for so long that nobody is to wait for it.
    pub fn is_stuck(&mut self, now: Time) -> bool {
        if matches!(self.wait, InputWait::Core | InputWait::Subscriber { is_own: false }) {
            self.last_paused = now;
        }
        has_stopped_reading(
            self.last_paused.clamp(self.last_progress, self.last_progress + PATIENCE_WHILE_PAUSED),
            now,
        )
    }

    /// Puts the connection on the list of those with output, once.
    #[inline]
    pub fn note_output(&mut self, list: &mut Vec<usize>) {
        if !self.has_output {
            (self.has_output, self.last_progress) = (true, Time::NEVER);
            list.push(self.session.id.slot);
        }
    }

    #[inline]
    pub fn note_job(&mut self, workers: &mut ClientWorkers) {
        if !self.session.worker.has_had_jobs {
            self.transport.limit_unsent(MAX_UNSENT_BYTES);
        }
        workers.note_job(self.session.id.slot, &mut self.session.worker);
    }

    /// Whether it may have a message of which `copied` bytes have been written to clients already.
    #[inline]
    pub fn admits_copy(&mut self, copied: usize, list: &mut Vec<usize>) -> bool {
        self.note_output(list);
        self.overflowed |= copied > MAX_BYTES_PER_MESSAGE;
        !self.overflowed
    }

    /// Takes one turn, and notes what the next waits for. What is in the overflow goes first.
    pub fn serve(&mut self, shared: &mut PortState, parts: &mut NodeParts<'_>) {
        if self.session.overflow.is_empty() {
            self.wait = self.serve_input(shared, parts);
        } else {
            let released;
            (released, self.wait) = self.session.release(shared, parts);
            if released > 0 {
                self.precedence.note_served(released);
            }
        }
        self.was_held |= self.is_held();
    }

    /// Reads at most once, and carries out the operations at hand.
    fn serve_input(&mut self, shared: &mut PortState, parts: &mut NodeParts<'_>) -> InputWait {
        let (mut has_read, mut has_published, now) = (false, false, parts.now.time);
        while !self.is_ignored {
            if self.session.backlog.copied_len() > MAX_OUTPUT_BYTES {
                return InputWait::Memory;
            }
            let (op, length) = match pubsub::parse(self.input.unread()) {
                Ok(Parsed::Op(op, length)) => (op, length),
                Ok(Parsed::Needs(needed)) if needed > FREE_BYTES && !self.session.authorized => {
                    self.fail(UNAUTHORIZED, shared, now);
                    break;
                }
                Ok(Parsed::Needs(_)) if self.whole_bytes == Some(self.input.total) => {
                    self.close(shared, now + LINGER);
                    break;
                }
                Ok(Parsed::Needs(_)) if !self.readable => return InputWait::Socket,
                Ok(Parsed::Needs(_)) if has_read => return InputWait::Turn,
                Ok(Parsed::Needs(_)) if self.transport.is_handshaking() && shared.handshakes_left == 0 => {
                    return InputWait::Turn;
                }
                Ok(Parsed::Needs(needed)) => {
                    if !self.input.make_room(needed, &mut shared.budget) {
                        return InputWait::Memory;
                    }
                    has_read = true;
                    self.read(shared, now);
                    self.session.worker.has_hung_up_in_order = self.input_ended
                        && !parts.hub.engine.table.is_worker(Subscriber::Client(self.session.id));
                    continue;
                }
                Err(error) => {
                    self.fail(&error.to_string(), shared, now);
                    break;
                }
            };
            // Deliveries go first, so that a client sees its own message before its next PONG or
            // UNSUB takes effect, as with a broker.
            let is_request = matches!(&op, Op::Publish(envelope) if subject::is_system(envelope.subject) && !envelope.reply.is_empty());
            let is_publish = matches!(op, Op::Publish(_));
            if has_published && !is_publish {
                return InputWait::Turn;
            }
            has_published |= is_publish;
            match self.session.handle(op, shared, parts) {
                Ok(()) => {}
                Err(Halt::Wait(wait)) => return wait,
                Err(Halt::Refuse(text)) => self.session.backlog.send_error(&text),
                Err(Halt::Close(text)) => {
                    self.fail(text, shared, now);
                    break;
                }
            }
            self.input.consume(length);
            if !self.session.is_overflowing {
                self.precedence.note_served(length);
            }
            if is_request {
                return InputWait::Turn;
            }
        }
        self.discard_input()
    }

    fn read(&mut self, shared: &mut PortState, now: Time) {
        shared.handshakes_left -= usize::from(self.transport.is_handshaking());
        let most = self.whole_bytes.map_or(u64::MAX, |whole| whole - self.input.total);
        match self.input.read((&mut self.transport).take(most)) {
            Ok((1.., filled)) => {
                // A short read has emptied the socket, unless the end of the stream is behind it.
                self.readable = filled || self.hung_up || self.transport.is_tls();
                (self.last_heard, self.pings) = (now, 0);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.readable = false,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            outcome => match outcome.err().and_then(|error| error.downcast::<TlsFault>().ok()) {
                Some(fault) => {
                    shared.failed_handshakes += 1;
                    self.complain(&fault.to_string(), shared, now);
                    self.session.backlog.abandon();
                    self.session.backlog.send_error("Secure Connection - TLS Required");
                    self.close(shared, now + LINGER);
                }
                None => {
                    self.input_ended = true;
                    self.close(shared, now + LINGER);
                }
            },
        }
    }

    /// Closing with input unread would reset the connection, and the client could lose our last error.
    fn discard_input(&mut self) -> InputWait {
        match io::copy(&mut (&self.transport.socket).take(DISCARD_PER_TURN), &mut io::sink()) {
            Ok(DISCARD_PER_TURN) => return InputWait::Turn,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            _ => self.input_ended = true,
        }
        InputWait::Socket
    }

    /// Writes what the socket takes.
    pub fn flush(&mut self, shared: &mut PortState, now: Time) {
        self.last_progress = self.last_progress.min(now);
        for _ in 0..WRITES_PER_TURN {
            if !self.writable || !self.has_unwritten() {
                break;
            }
            match self.write_once(now) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.writable = false,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                // What it published before it left is still read to the end.
                Err(_) => {
                    self.session.backlog.clear();
                    self.session.worker.was_reset = true;
                    self.session.unsubscribe_all(shared);
                }
            }
        }
        self.session.backlog.is_blocked = !self.session.backlog.is_empty();
        if self.is_closing() && self.session.backlog.is_empty() {
            self.transport.end_output();
        }
    }

    fn write_once(&mut self, now: Time) -> io::Result<()> {
        self.transport.send_unsent()?;
        let output = self.session.backlog.output();
        if !output.is_empty() {
            let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE];
            let count = output.peek(&mut slices);
            let written = self.transport.write(&slices[..count])?;
            output.consume(written);
            self.last_progress = now;
        }
        Ok(())
    }

    /// Enforces the time limits, and frees the memory of a client at rest.
    pub fn tend(&mut self, shared: &mut PortState, now: Time) {
        if now.since(self.last_progress) >= IDLE_AFTER && self.session.backlog.is_empty() {
            self.session.backlog.shrink();
        }
        if self.wait != InputWait::Socket {
            // The node is not reading the client, so its silence is not its fault.
            self.last_heard = now;
        }
        if !self.session.backlog.is_empty() && self.last_progress > self.last_heard {
            // It works through a backlog, in which a ping may be waiting too.
            (self.last_heard, self.pings) = (self.last_progress.min(now), 0);
        }
        if self.is_closing() {
            return;
        }
        let (silence, is_overdue) = (now.since(self.last_heard), now.since(self.opened) >= AUTH_TIMEOUT);
        if self.transport.is_handshaking() {
            if is_overdue {
                shared.failed_handshakes += 1;
                self.complain("it has not finished its TLS handshake in time", shared, now);
                self.close(shared, now);
            }
        } else if !self.session.authorized && is_overdue {
            self.fail("Authentication Timeout", shared, now);
        } else if silence >= PAYLOAD_TIMEOUT && self.input.is_charged() && shared.budget.is_tight() {
            self.fail("Stale Connection", shared, now);
        } else if silence >= shared.ping_interval.saturating_mul(self.pings + 1) {
            self.pings += 1;
            match self.pings > MAX_UNANSWERED_PINGS {
                true => self.fail("Stale Connection", shared, now),
                false => self.session.worker.ping(&mut self.session.backlog),
            }
        } else if silence >= IDLE_AFTER && self.input.unread().is_empty() {
            self.input.shrink(&mut shared.budget);
        }
    }

    /// Drops a slow consumer without a word, as a stock server does: an `-ERR` would close its client for good.
    pub fn cut_off(&mut self, shared: &mut PortState, now: Time) {
        shared.slow_consumers += 1;
        self.complain("Slow Consumer", shared, now);
        self.session.backlog.abandon();
        self.dismiss(shared, now + SLOW_CONSUMER_LINGER);
    }

    /// Ends the output after what waits in it, which makes a stock client reconnect. Until the client has seen that it
    /// may go on publishing, so its input is served to the end.
    pub fn dismiss(&mut self, shared: &mut PortState, by: Time) {
        self.session.is_dismissed = true;
        self.session.unsubscribe_all(shared);
        self.closing_by.get_or_insert(by);
    }

    fn complain(&self, text: &str, shared: &mut PortState, now: Time) {
        if shared.complaints.allows(now, 10) {
            tracing::warn!("closing the client at {}: {text}", self.peer);
        }
    }

    /// Closes it unless `tls` admits it too. A handshake that is under way would still go by the old authorities.
    pub fn review_certificate(&mut self, tls: &Tls, shared: &mut PortState, now: Time) {
        if self.is_ignored {
            return;
        }
        if self.transport.is_handshaking() {
            self.close(shared, now);
        } else if !tls.admits(self.transport.certificates()) {
            self.fail(UNAUTHORIZED, shared, now);
        }
    }

    pub fn fail(&mut self, text: &str, shared: &mut PortState, now: Time) {
        self.complain(text, shared, now);
        self.session.backlog.send_error(text);
        self.close(shared, now + LINGER);
    }

    /// Ends the output at once, even in the middle of a message.
    pub fn abort_output(&mut self) {
        self.session.backlog.clear();
        self.transport.end_output();
    }

    pub fn close(&mut self, shared: &mut PortState, by: Time) {
        self.session.is_dismissed = true;
        self.session.unsubscribe_all(shared);
        self.input.discard(&mut shared.budget);
        (self.closing_by, self.is_ignored) = (Some(by), true);
    }
}
