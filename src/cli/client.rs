//! The small, blocking NATS client behind the commands that talk to a node.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Read, Write},
    net::TcpStream,
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError},
    thread,
    time::Duration,
};

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Failure, Outcome};
use crate::{
    input::{self, Host},
    pubsub::subject,
};

pub(super) const CLIENT_PORT: u16 = 4222;
/// How long a node may take over anything that needs no other node.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
const READ_BUFFER_BYTES: usize = 64 << 10;
const MAX_LINE_BYTES: u64 = 64 << 10;
/// A second in all, so that a script can start a node and use it on the next line.
const REFUSED_RETRIES: u32 = 40;
const REFUSED_PAUSE: Duration = Duration::from_millis(25);
const REPLY_SID: &str = "reply";

pub(super) fn parse_subject(text: &str) -> Result<String, String> {
    subject::check_subject(text.as_bytes()).map(|()| text.to_owned()).map_err(|fault| fault.to_string())
}

#[derive(clap::Args)]
pub(super) struct Server {
    /// The node's client port
    #[arg(long, env = "RUMORD_SERVER", default_value = "127.0.0.1:4222", value_name = "HOST:PORT", value_parser = parse_server)]
    server: Host,
    /// A file with the node's client token
    #[arg(long, env = "RUMORD_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
}

fn parse_server(text: &str) -> Result<Host, String> {
    Host::parse(text.strip_prefix("nats://").unwrap_or(text), CLIENT_PORT)
}

/// What a node sent, apart from keep-alives and errors.
pub(super) enum Frame<'a> {
    Pong,
    Message(Received<'a>),
}

pub(super) struct Received<'a> {
    pub subject: &'a str,
    pub sid: &'a str,
    pub reply: Option<&'a str>,
    pub headers: &'a [u8],
    pub payload: &'a [u8],
}

/// The sending half, which several threads may share.
#[derive(Clone)]
pub(super) struct Sender {
    socket: Arc<Mutex<TcpStream>>,
    server: Host,
}

impl Sender {
    /// Sends whole operations.
    pub(super) fn send(&self, operations: &[u8]) -> Outcome {
        let mut socket = self.socket.lock().unwrap_or_else(PoisonError::into_inner);
        socket.write_all(operations).map_err(|error| self.lost(&error))
    }

    /// Asks one of the node's services. The answer comes as a message for [`Client::answer`].
    pub(super) fn ask(&self, service: &str, parameters: &Value) -> Outcome {
        // Only the node may publish under its own prefix, so nobody can forge the answer.
        let (prefix, body) = (subject::SYSTEM_PREFIX, parameters.to_string());
        let subscribe = format!("SUB {prefix}reply {REPLY_SID}\r\nUNSUB {REPLY_SID} 1\r\n");
        self.send(
            format!("{subscribe}PUB {prefix}{service} {prefix}reply {}\r\n{body}\r\n", body.len()).as_bytes(),
        )
    }

    fn lost(&self, error: &io::Error) -> Failure {
        let server = &self.server;
        Failure::Message(match error.kind() {
            ErrorKind::UnexpectedEof => format!("the node at {server} closed the connection"),
            ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::InvalidData => {
                format!(
                    "no proper answer from {server}; is --server the client port of a running rumord node?"
                )
            }
            _ => format!("lost the connection to {server}: {error}"),
        })
    }
}

pub(super) struct Client {
    pub sender: Sender,
    socket: BufReader<TcpStream>,
    line: String,
    body: Vec<u8>,
}

impl Server {
    pub(super) fn connect(&self) -> Outcome<Client> {
        let token = self
            .token_file
            .as_ref()
            .map(|path| input::read_file("token file", path, input::parse_token))
            .transpose()?;
        let (socket, writer) = self.dial().and_then(|socket| Ok((socket.try_clone()?, socket))).map_err(|error| {
            format!("cannot reach a node at {}: {error}; start one with `rumord node`, or name it with --server", self.server)
        })?;
        let sender = Sender { socket: Arc::new(Mutex::new(writer)), server: self.server.clone() };
        let socket = BufReader::with_capacity(READ_BUFFER_BYTES, socket);
        let mut client = Client { sender, socket, line: String::new(), body: Vec::new() };
        client.set_timeout(Some(PATIENCE))?;
        client.read_line()?;
        if !client.line.starts_with("INFO ") {
            return Err(client.sender.lost(&ErrorKind::InvalidData.into()));
        }
        let options = json!({ "verbose": false, "headers": true, "protocol": 1, "name": "rumord", "auth_token": token });
        client.sender.send(format!("CONNECT {options}\r\nPING\r\n").as_bytes())?;
        client.next()?;
        client.set_timeout(None)?;
        Ok(client)
    }

    fn dial(&self) -> io::Result<TcpStream> {
        let mut retries = 0..REFUSED_RETRIES;
        loop {
            match self.dial_once() {
                Err(error) if error.kind() == ErrorKind::ConnectionRefused && retries.next().is_some() => {
                    thread::sleep(REFUSED_PAUSE)
                }
                outcome => return outcome,
            }
        }
    }

    fn dial_once(&self) -> io::Result<TcpStream> {
        let mut outcome = Err(io::Error::other("the name has no address"));
        for addr in self.server.resolve()? {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(&addr, PATIENCE));
        }
        outcome.and_then(|socket| socket.set_nodelay(true).map(|()| socket))
    }
}

impl Client {
    fn set_timeout(&self, timeout: Option<Duration>) -> Outcome {
        self.socket.get_ref().set_read_timeout(timeout).map_err(|error| self.sender.lost(&error))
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
    pub(super) fn is_idle(&self) -> bool {
        !matches!(self.socket.buffer().first(), Some(b'M' | b'H'))
    }

    /// Waits for the next frame. An `-ERR` is a failure.
    pub(super) fn next(&mut self) -> Outcome<Frame<'_>> {
        loop {
            self.read_line()?;
            match self.line.split_ascii_whitespace().next() {
                Some("MSG" | "HMSG") => break,
                Some("PONG") => return Ok(Frame::Pong),
                // A node that has cut us off no longer listens, yet has more for us to read.
                Some("PING") => drop(self.sender.send(b"PONG\r\n")),
                Some("-ERR") => return Err(self.refusal().into()),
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
        Ok(Frame::Message(Received { subject, sid, reply: words.next(), headers, payload }))
    }

    fn refusal(&self) -> String {
        let text = self.line["-ERR".len()..].trim().trim_matches('\'');
        let advice = match text {
            "Authorization Violation" => "; give its token with --token-file",
            "Slow Consumer" => "; our output was not read for too long",
            "maximum control line exceeded" => "; the subject is too long",
            _ => "",
        };
        format!("the node at {} said: {text}{advice}", self.sender.server)
    }

    /// Waits for the answer to [`Sender::ask`].
    pub(super) fn answer<T: DeserializeOwned>(&mut self) -> Outcome<T> {
        let answer = loop {
            if let Frame::Message(Received { sid: REPLY_SID, payload, .. }) = self.next()? {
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
    pub(super) fn request<T: DeserializeOwned>(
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
pub(super) fn push_publish(operations: &mut Vec<u8>, subject: &str, payload: &[u8]) {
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
