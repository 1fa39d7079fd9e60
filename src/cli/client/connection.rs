//! The protocol, on a connection that stands.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Read},
    time::Duration,
};

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::stream::{ReadHalf, WriteHalf};
use crate::{
    cli::{Failure, Outcome, terminal},
    input::Host,
    pubsub::subject,
};

/// How long a node may take over anything that needs no other node.
pub const PATIENCE: Duration = Duration::from_secs(5);
const READ_BUFFER_BYTES: usize = 64 << 10;
const MAX_LINE_BYTES: u64 = 64 << 10;
const REPLY_SID: &str = "reply";
/// How a node tells of a gap to a client that has not subscribed to gaps.
const GAP_ERROR: &str = "-ERR 'Permissions Violation for Publish to \"$RUMORD.gap.";

pub fn parse_subject(text: &str) -> Result<String, String> {
    subject::check_subject(text.as_bytes()).map(|()| text.to_owned()).map_err(|fault| fault.to_string())
}

pub fn parse_filter(text: &str) -> Result<String, String> {
    subject::check_filter(text.as_bytes()).map(|()| text.to_owned()).map_err(|fault| fault.to_string())
}

pub fn parse_group(text: &str) -> Result<String, String> {
    let is_word = !text.is_empty() && subject::check_word(text.as_bytes()).is_ok();
    is_word.then(|| text.to_owned()).ok_or_else(|| "it must be one word, as in workers".into())
}

/// What a node sent, apart from keep-alives and errors.
pub enum Incoming<'a> {
    Pong,
    Message(Received<'a>),
}

pub struct Received<'a> {
    pub subject: &'a str,
    pub sid: &'a str,
    pub reply: Option<&'a str>,
    pub headers: &'a [u8],
    pub payload: &'a [u8],
}

/// The sending half, which several threads may share.
#[derive(Clone)]
pub struct Sender {
    writer: WriteHalf,
    server: Host,
}

impl Sender {
    /// Sends whole operations.
    pub fn send(&self, operations: &[u8]) -> Outcome {
        self.writer.send(operations).map_err(|error| self.lost(&error))
    }

    /// Subscribes, and asks for the `PONG` that says when that is in force. The node is told the `count`, or it would give
    /// a member of a group more than that.
    pub fn subscribe(&self, filter: &str, group: Option<&str>, count: Option<u64>) -> Outcome {
        let limit = count.map_or(String::new(), |count| format!("UNSUB 1 {count}\r\n"));
        self.send(format!("SUB {filter} {} 1\r\n{limit}PING\r\n", group.unwrap_or_default()).as_bytes())
    }

    /// Asks one of the node's services. The answer comes as a message for [`Client::answer`].
    pub fn ask(&self, service: &str, parameters: &Value) -> Outcome {
        // Only the node may publish under its own prefix, so nobody can forge the answer.
        let (prefix, body) = (subject::SYSTEM_PREFIX, parameters.to_string());
        let subscribe = format!("SUB {prefix}reply {REPLY_SID}\r\nUNSUB {REPLY_SID} 1\r\n");
        self.send(
            format!("{subscribe}PUB {prefix}{service} {prefix}reply {}\r\n{body}\r\n", body.len()).as_bytes(),
        )
    }

    fn lost(&self, error: &io::Error) -> Failure {
        let server = &self.server;
        if error.get_ref().is_some_and(|cause| cause.is::<rustls::Error>()) {
            return format!("TLS with {server} failed: {error}; {}", super::tls::advise(error)).into();
        }
        Failure::Unreachable(match error.kind() {
            ErrorKind::UnexpectedEof => format!(
                "the node at {server} closed the connection; it has stopped, or our output was not read for too long"
            ),
            ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::InvalidData => {
                format!(
                    "no proper answer from {server}; is --server the client port of a running rumord node?"
                )
            }
            _ => format!("lost the connection to {server}: {error}"),
        })
    }
}

pub struct Client {
    pub sender: Sender,
    /// Whether the node had found its cluster when it greeted.
    pub(super) is_node_ready: bool,
    /// What to add if the node refuses the login.
    pub(super) login_advice: String,
    socket: BufReader<ReadHalf>,
    line: String,
    body: Vec<u8>,
}

impl Client {
    pub(super) fn new(reader: ReadHalf, writer: WriteHalf, server: Host) -> Self {
        let socket = BufReader::with_capacity(READ_BUFFER_BYTES, reader);
        Self {
            sender: Sender { writer, server },
            is_node_ready: true,
            login_advice: String::new(),
            socket,
            line: String::new(),
            body: Vec::new(),
        }
    }

    /// Reads the node's `INFO`.
    pub(super) fn greeting(&mut self) -> Outcome<Value> {
        self.read_line()?;
        let info = self.line.strip_prefix("INFO ").and_then(|json| serde_json::from_str(json).ok());
        let info: Value = info.ok_or_else(|| self.sender.lost(&ErrorKind::InvalidData.into()))?;
        self.is_node_ready = info["ready"] != false;
        Ok(info)
    }

    /// For commands whose result would pass for the whole cluster's.
    pub fn warn_if_cut_off(&self) {
        if !self.is_node_ready {
            terminal::note(&format!(
                "warning: the node at {} has not found its cluster, so no other node takes part until it does; \
                 `rumord status` says why",
                self.sender.server
            ));
        }
    }

    pub(super) fn begin_tls(&mut self, tls: rustls::ClientConnection) -> Outcome {
        // A node that is full says so in plain text, right behind its greeting.
        if !self.socket.buffer().is_empty() {
            self.next()?;
            return Err(self.sender.lost(&ErrorKind::InvalidData.into()));
        }
        let outcome = self.socket.get_mut().begin_tls(tls, &mut self.sender.writer);
        outcome.map_err(|error| self.sender.lost(&error))
    }

    pub fn set_timeout(&self, timeout: Option<Duration>) -> Outcome {
        self.socket.get_ref().socket.set_read_timeout(timeout).map_err(|error| self.sender.lost(&error))
    }

    fn read_line(&mut self) -> Outcome {
        self.line.clear();
        match (&mut self.socket).take(MAX_LINE_BYTES).read_line(&mut self.line) {
            Ok(_) if self.line.ends_with('\n') => Ok(()),
            Ok(_) => Err(self.sender.lost(&ErrorKind::UnexpectedEof.into())),
            Err(error) => Err(self.sender.lost(&error)),
        }
    }

    /// Whether [`Self::next`] may have to wait for the node.
    pub fn is_idle(&self) -> bool {
        !matches!(self.socket.buffer().first(), Some(b'M' | b'H'))
    }

    /// Waits until something has come. If the time-out passes first, asks the node for a sign of life, which
    /// [`Self::next`] then waits for.
    pub fn await_input(&mut self) -> Outcome {
        match self.socket.fill_buf() {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted
                ) =>
            {
                self.sender.send(b"PING\r\n")
            }
            outcome => outcome.map(drop).map_err(|error| self.sender.lost(&error)),
        }
    }

    /// Waits for the next frame. An `-ERR` is a failure, unless it tells of a gap.
    pub fn next(&mut self) -> Outcome<Incoming<'_>> {
        loop {
            self.read_line()?;
            match self.line.split_ascii_whitespace().next() {
                Some("MSG" | "HMSG") => break,
                Some("PONG") => return Ok(Incoming::Pong),
                // A node that has cut us off no longer listens, yet has more for us to read.
                Some("PING") => drop(self.sender.send(b"PONG\r\n")),
                Some("-ERR") if self.line.starts_with(GAP_ERROR) => self.note_gap(),
                Some("-ERR") => return Err(self.refusal()),
                _ => {}
            }
        }
        let malformed = || self.sender.lost(&ErrorKind::InvalidData.into());
        let mut words = self.line.split_ascii_whitespace();
        let has_headers = words.next() == Some("HMSG");
        let mut size = || words.next_back().and_then(|word| word.parse::<u32>().ok()).ok_or_else(malformed);
        let (total, header_bytes) = (size()? as usize, if has_headers { size()? as usize } else { 0 });
        let (Some(subject), Some(sid), true) = (words.next(), words.next(), header_bytes <= total) else {
            return Err(malformed());
        };
        self.body.resize(total + 2, 0);
        self.socket.read_exact(&mut self.body).map_err(|error| self.sender.lost(&error))?;
        let (headers, payload) = self.body[..total].split_at(header_bytes);
        Ok(Incoming::Message(Received { subject, sid, reply: words.next(), headers, payload }))
    }

    fn note_gap(&self) {
        // The rest of the line is for those who take it for a matter of permissions, or could subscribe to gaps.
        let text = self.line.split_once("problem: ").map_or(&*self.line, |(_, text)| text);
        terminal::note(&format!("gap: {}", text.split(';').next().unwrap_or_default().trim_end()));
    }

    fn refusal(&self) -> Failure {
        let text = self.line["-ERR".len()..].trim().trim_matches('\'');
        let advice = match text {
            "Authorization Violation" => &self.login_advice,

            "maximum control line exceeded" => "; the subject is too long",

            _ => "",
        };
        let message = format!("the node at {} said: {text}{advice}", self.sender.server);
        match text {
            "Stale Connection" | "maximum connections exceeded" => Failure::Unreachable(message),
            _ => Failure::Message(message),
        }
    }

    /// Waits for the answer to [`Sender::ask`].
    pub fn answer<T: DeserializeOwned>(&mut self) -> Outcome<T> {
        let answer = loop {
            if let Incoming::Message(Received { sid: REPLY_SID, payload, .. }) = self.next()? {
                break serde_json::from_slice::<Value>(payload).unwrap_or_default();
            }
        };
        match answer["error"].as_str() {
            Some(error) => Err(error.to_owned().into()),
            None => T::deserialize(answer)
                .map_err(|error| format!("the node's answer is not of this version: {error}").into()),
        }
    }

    /// Asks a service that needs up to `duration`, and waits for its answer.
    pub fn request<T: DeserializeOwned>(
        &mut self,
        service: &str,
        parameters: &Value,
        duration: Duration,
    ) -> Outcome<T> {
        self.sender.ask(service, parameters)?;
        self.set_timeout(Some(duration.saturating_add(PATIENCE)))?;
        let answer = self.answer();
        self.set_timeout(None)?;
        answer
    }
}

/// Appends a `PUB`.
pub fn push_publish(operations: &mut Vec<u8>, subject: &str, payload: &[u8]) {
    let mut digits = itoa::Buffer::new();
    for part in [
        b"PUB ",
        subject.as_bytes(),
        b" ",
        digits.format(payload.len()).as_bytes(),
        b"\r\n",
        payload,
        b"\r\n",
    ] {
        operations.extend_from_slice(part);
    }
}
