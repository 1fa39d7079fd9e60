//! One client's socket: reading, writing, keep-alive and a tidy end.

use std::{
    io::{self, ErrorKind, IoSlice, Read, Write},
    net::{Shutdown, SocketAddr},
    time::Duration,
};

use mio::net::TcpStream;

use super::{
    admission::Newcomer,
    input::{FREE_BYTES, Input},
    session::{Halt, Session, UNAUTHORIZED},
    shared::Shared,
};
use crate::{
    protocol::{Core, Now, Time},
    pubsub::{
        self, Op, Parsed,
        engine::{ClientId, Engine, MAX_BACKLOG_BYTES},
        subject,
    },
};

/// Above this a client's input waits, since each operation can add to its output.
const MAX_OUTPUT_BYTES: usize = 2 * MAX_BACKLOG_BYTES;
const SLICES_PER_WRITE: usize = 64;
const WRITES_PER_TURN: usize = 16;
/// Copies of one message beyond this cost their clients the connection.
const MAX_BYTES_PER_MESSAGE: usize = 64 << 20;
const DISCARD_PER_TURN: u64 = 1 << 20;
const AUTH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_UNANSWERED_PINGS: u32 = 2;
/// How long half a large message may hold memory that other clients need.
const PAYLOAD_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a client has to read its last error, and a slow consumer to come back for it.
const LINGER: Duration = Duration::from_secs(2);
const SLOW_CONSUMER_LINGER: Duration = Duration::from_secs(60);
const IDLE_AFTER: Duration = Duration::from_secs(1);

/// What a connection's input waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// Bytes from the client.
    Socket,
    /// Only its next turn.
    Turn,
    /// Room in the core.
    Core,
    /// Memory, for its input or its output.
    Memory,
}

pub struct Connection {
    socket: TcpStream,
    peer: SocketAddr,
    input: Input,
    pub session: Session,
    pub wait: Wait,
    /// The poller reports edges, so what it last said is kept until a call says otherwise.
    pub readable: bool,
    pub writable: bool,
    pub hung_up: bool,
    input_ended: bool,
    /// Whether it is in the list of those with output.
    pub has_output: bool,
    pub overflowed: bool,
    opened: Time,
    last_heard: Time,
    /// When it last took output, or had none to take.
    pub last_progress: Time,
    pings: u32,
    /// Set once it only delivers its last words.
    closing_by: Option<Time>,
}

impl Connection {
    pub fn new(
        Newcomer { socket, peer, id, greeting }: Newcomer,
        slot: usize,
        shared: &Shared,
        now: Time,
    ) -> Self {
        tracing::debug!("client {id} connected from {peer}");
        let mut session = Session {
            id: ClientId { slot, serial: id },
            authorized: shared.token.is_none(),
            ..Session::default()
        };
        session.output.tail().extend_from_slice(greeting.as_bytes());
        Self {
            socket,
            peer,
            input: Input::default(),
            session,
            wait: Wait::Socket,
            readable: false,
            writable: true,
            hung_up: false,
            input_ended: false,
            has_output: false,
            overflowed: false,
            opened: now,
            last_heard: now,
            last_progress: now,
            pings: 0,
            closing_by: None,
        }
    }

    pub fn is_closing(&self) -> bool {
        self.closing_by.is_some()
    }

    pub fn is_finished(&self, now: Time) -> bool {
        self.closing_by
            .is_some_and(|deadline| now >= deadline || (self.input_ended && self.session.output.is_empty()))
    }

    /// Puts the connection on the list of those with output, once.
    #[inline]
    pub fn note_output(&mut self, list: &mut Vec<usize>) {
        if !self.has_output {
            (self.has_output, self.last_progress) = (true, Time::NEVER);
            list.push(self.session.id.slot);
        }
    }

    /// Whether it may have a message of which `copied` bytes have been written to clients already.
    #[inline]
    pub fn admits_copy(&mut self, copied: usize, list: &mut Vec<usize>) -> bool {
        self.note_output(list);
        self.overflowed |= copied > MAX_BYTES_PER_MESSAGE;
        !self.overflowed
    }

    /// Reads at most once, and carries out the operations at hand.
    pub fn serve(&mut self, shared: &mut Shared, core: &mut Core, engine: &mut Engine, now: Now) -> Wait {
        let (mut has_read, mut has_published) = (false, false);
        while !self.is_closing() {
            if self.session.output.len() > MAX_OUTPUT_BYTES {
                return Wait::Memory;
            }
            let (op, length) = match pubsub::parse(self.input.unread()) {
                Ok(Parsed::Op(op, length)) => (op, length),
                Ok(Parsed::Needs(needed)) if needed > FREE_BYTES && !self.session.authorized => {
                    self.fail(UNAUTHORIZED, shared, now.time);
                    break;
                }
                Ok(Parsed::Needs(_)) if !self.readable => return Wait::Socket,
                Ok(Parsed::Needs(_)) if has_read => return Wait::Turn,
                Ok(Parsed::Needs(needed)) => {
                    if !self.input.make_room(needed, &mut shared.budget) {
                        return Wait::Memory;
                    }
                    has_read = true;
                    self.read(shared, now.time);
                    continue;
                }
                Err(error) => {
                    self.fail(&error.to_string(), shared, now.time);
                    break;
                }
            };
            // Deliveries go first, so that a client sees its own message before its next PONG or
            // UNSUB takes effect, as with a broker.
            let is_request = matches!(&op, Op::Publish(envelope) if subject::is_system(envelope.subject));
            let is_publish = matches!(op, Op::Publish(_));
            if has_published && !is_publish {
                return Wait::Turn;
            }
            has_published |= is_publish;
            match self.session.handle(op, shared, core, engine, now) {
                Ok(()) => {}
                Err(Halt::Backpressure) => return Wait::Core,
                Err(Halt::Refuse(text)) => self.session.send_error(&text),
                Err(Halt::Close(text)) => {
                    self.fail(text, shared, now.time);
                    break;
                }
            }
            self.input.consume(length);
            if is_request {
                return Wait::Turn;
            }
        }
        self.discard_input()
    }

    fn read(&mut self, shared: &mut Shared, now: Time) {
        match self.input.read(&self.socket) {
            Ok((1.., filled)) => {
                // A short read has emptied the socket, unless the end of the stream is behind it.
                self.readable = filled || self.hung_up;
                (self.last_heard, self.pings) = (now, 0);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.readable = false,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Ok((0, _)) | Err(_) => {
                self.input_ended = true;
                self.close(shared, now + LINGER);
            }
        }
    }

    /// Closing with input unread would reset the connection, and could destroy our last words.
    fn discard_input(&mut self) -> Wait {
        match io::copy(&mut (&self.socket).take(DISCARD_PER_TURN), &mut io::sink()) {
            Ok(DISCARD_PER_TURN) => return Wait::Turn,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            _ => self.input_ended = true,
        }
        Wait::Socket
    }

    /// Writes what the socket takes.
    pub fn flush(&mut self, shared: &mut Shared, now: Time) {
        self.last_progress = self.last_progress.min(now);
        for _ in 0..WRITES_PER_TURN {
            if !self.writable || self.session.output.is_empty() {
                break;
            }
            let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE];
            let count = self.session.output.peek(&mut slices);
            match self.socket.write_vectored(&slices[..count]) {
                Ok(written) => {
                    self.session.output.consume(written);
                    self.last_progress = now;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.writable = false,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                // What it published before it left is still read to the end.
                Err(_) => {
                    self.session.output = Default::default();
                    self.session.unsubscribe_all(shared);
                }
            }
        }
        if self.is_closing() && self.session.output.is_empty() {
            // This fails only if the client has gone already.
            let _ = self.socket.shutdown(Shutdown::Write);
        }
    }

    /// Enforces the time limits, and frees the memory of a client at rest.
    pub fn tend(&mut self, shared: &mut Shared, now: Time) {
        if now.since(self.last_progress) >= IDLE_AFTER && self.session.output.is_empty() {
            self.session.output.shrink();
        }
        if self.wait != Wait::Socket {
            // We are the ones who keep it waiting.
            self.last_heard = now;
        }
        if !self.session.output.is_empty() && self.last_progress > self.last_heard {
            // It works through a backlog, in which a ping may be waiting too.
            (self.last_heard, self.pings) = (self.last_progress.min(now), 0);
        }
        if self.is_closing() {
            return;
        }
        let silence = now.since(self.last_heard);
        if !self.session.authorized && now.since(self.opened) >= AUTH_TIMEOUT {
            self.fail("Authentication Timeout", shared, now);
        } else if silence >= PAYLOAD_TIMEOUT && self.input.is_charged() && shared.budget.is_tight() {
            self.fail("Stale Connection", shared, now);
        } else if silence >= shared.ping_interval.saturating_mul(self.pings + 1) {
            self.pings += 1;
            match self.pings > MAX_UNANSWERED_PINGS {
                true => self.fail("Stale Connection", shared, now),
                false => self.session.output.tail().extend_from_slice(b"PING\r\n"),
            }
        } else if silence >= IDLE_AFTER && self.input.unread().is_empty() {
            self.input.shrink(&mut shared.budget);
        }
    }

    pub fn cut_off(&mut self, shared: &mut Shared, now: Time) {
        shared.slow_consumers += 1;
        self.session.output.abandon();
        self.fail("Slow Consumer", shared, now);
        self.closing_by = Some(now + SLOW_CONSUMER_LINGER);
    }

    fn fail(&mut self, text: &str, shared: &mut Shared, now: Time) {
        if shared.complaints.allows(now, 10) {
            tracing::warn!("closing the client at {}: {text}", self.peer);
        }
        self.session.send_error(text);
        self.close(shared, now + LINGER);
    }

    pub fn close(&mut self, shared: &mut Shared, by: Time) {
        self.session.unsubscribe_all(shared);
        self.input.discard(&mut shared.budget);
        self.closing_by = Some(by);
    }
}
