//! A NATS client as tests want it: it sends at once, and panics at what no test expects.

use std::{
    io::{self, ErrorKind},
    net::{SocketAddr, TcpStream},
};

use super::{
    PATIENCE,
    connection::{Connection, Incoming, word},
};

/// Small, so that the node can tell how slowly a test reads.
const READ_BYTES: usize = 8 << 10;

pub struct Client {
    connection: Connection,
    pub greeting: serde_json::Value,
}

#[derive(Debug, PartialEq)]
pub struct Message {
    pub subject: String,
    pub payload: Vec<u8>,
}

impl Message {
    pub fn text(&self) -> &str {
        str::from_utf8(&self.payload).unwrap()
    }
}

impl Client {
    /// Connects and reads the greeting, and says nothing.
    pub fn open(addr: SocketAddr) -> Self {
        let socket = TcpStream::connect(addr).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        let connection = Connection::new(socket, READ_BYTES).unwrap();
        let mut client = Self { connection, greeting: serde_json::Value::Null };
        client.greeting = client.info();
        client
    }

    #[track_caller]
    pub fn info(&mut self) -> serde_json::Value {
        serde_json::from_str(self.line().strip_prefix("INFO ").expect("an INFO")).unwrap()
    }

    /// `options` are further fields for `CONNECT`, each after a comma.
    pub fn connect(addr: SocketAddr, options: &str) -> Self {
        let mut client = Self::open(addr);
        client.send(format!("CONNECT {{\"verbose\":false,\"headers\":true{options}}}\r\n"));
        client
    }

    pub fn socket(&self) -> &TcpStream {
        &self.connection.socket
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.connection.queue(bytes.as_ref());
        self.connection.flush().unwrap();
    }

    pub fn publish(&mut self, subject: &str, payload: impl AsRef<[u8]>) {
        self.connection.publish(subject, payload.as_ref()).and_then(|()| self.connection.flush()).unwrap();
    }

    /// The next line without its end, or `EOF`.
    #[track_caller]
    pub fn line(&mut self) -> String {
        self.connection.line().map_or_else(end_of_stream, text_of)
    }

    pub fn bytes(&mut self, count: usize) -> Vec<u8> {
        self.connection.bytes(count).unwrap().into()
    }

    /// Sends operations and a `PING`, and returns the lines before the `PONG`, or up to the end.
    pub fn exchange(&mut self, operations: &str) -> Vec<String> {
        self.send(format!("{operations}PING\r\n"));
        let mut lines = Vec::new();
        while lines.last().is_none_or(|line| line != "EOF") {
            match self.line() {
                line if line == "PONG" => break,
                line => lines.push(line),
            }
        }
        lines
    }

    #[track_caller]
    pub fn sync(&mut self) {
        assert_eq!(self.exchange(""), [""; 0]);
    }

    /// The next `MSG`, or else the line that came instead. It answers the `PING`s that members of queue groups get.
    #[track_caller]
    pub fn try_message(&mut self) -> Result<Message, String> {
        match self.connection.next().map_err(end_of_stream)? {
            Incoming::Message { line, payload } => {
                Ok(Message { subject: word(line, 1).into(), payload: payload.into() })
            }
            Incoming::Line(line) => Err(text_of(line)),
        }
    }

    /// The payload of the next `MSG`. `None` once anything else has come, or the connection has ended in any way.
    pub fn next_payload(&mut self) -> Option<&[u8]> {
        if let Ok(Incoming::Message { payload, .. }) = self.connection.next() { Some(payload) } else { None }
    }

    #[track_caller]
    pub fn message(&mut self) -> Message {
        self.try_message().unwrap()
    }

    /// Publishes the numbers of a range, each padded to `size` bytes.
    pub fn publish_numbers(&mut self, subject: &str, numbers: std::ops::Range<usize>, size: usize) {
        numbers.for_each(|number| self.connection.publish(subject, &padded(number, size)).unwrap());
        self.connection.flush().unwrap();
    }

    #[track_caller]
    pub fn expect_numbers(&mut self, numbers: std::ops::Range<usize>, size: usize) {
        for number in numbers {
            let message = self.message();
            assert!(message.payload == padded(number, size), "expected {number}, got {:.80}", message.text());
        }
    }
}

fn text_of(line: &[u8]) -> String {
    str::from_utf8(line).unwrap().into()
}

#[track_caller]
fn end_of_stream(error: io::Error) -> String {
    assert_eq!(error.kind(), ErrorKind::UnexpectedEof, "the node went silent: {error}");
    "EOF".into()
}

fn padded(number: usize, size: usize) -> Vec<u8> {
    let mut payload = number.to_string().into_bytes();
    payload.resize(size.max(payload.len()), b'.');
    payload
}
