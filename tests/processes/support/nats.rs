//! A bare NATS client that shares no code with the product.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
};

use super::PATIENCE;

pub struct Client {
    pub socket: BufReader<TcpStream>,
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
        socket.set_nodelay(true).unwrap();
        let mut client = Self { socket: BufReader::new(socket), greeting: serde_json::Value::Null };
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

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    pub fn publish(&mut self, subject: &str, payload: impl AsRef<[u8]>) {
        let payload = payload.as_ref();
        self.send([format!("PUB {subject} {}\r\n", payload.len()).as_bytes(), payload, b"\r\n"].concat());
    }

    /// The next line without its end, or `EOF`.
    #[track_caller]
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        match self.socket.read_line(&mut line).expect("the node went silent") {
            0 => "EOF".into(),
            _ => line.strip_suffix("\r\n").expect("a line must end in CRLF").into(),
        }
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
        let mut line = self.line();
        while line == "PING" {
            // A node that has closed the connection may still have sent more.
            let _ = self.socket.get_mut().write_all(b"PONG\r\n");
            line = self.line();
        }
        let words: Vec<_> = line.split(' ').collect();
        let ["MSG", subject, .., size] = words[..] else { return Err(line) };
        let mut payload = vec![0; size.parse().unwrap()];
        self.socket.read_exact(&mut payload).unwrap();
        assert_eq!(self.line(), "");
        Ok(Message { subject: subject.into(), payload })
    }

    /// Waits for input. False once the connection has ended in any way.
    pub fn has_more(&mut self) -> bool {
        self.socket.fill_buf().is_ok_and(|input| !input.is_empty())
    }

    #[track_caller]
    pub fn message(&mut self) -> Message {
        self.try_message().unwrap()
    }

    /// Publishes the numbers of a range, each padded to `size` bytes.
    pub fn publish_numbers(&mut self, subject: &str, numbers: std::ops::Range<usize>, size: usize) {
        numbers.for_each(|number| self.publish(subject, padded(number, size)));
    }

    #[track_caller]
    pub fn expect_numbers(&mut self, numbers: std::ops::Range<usize>, size: usize) {
        for number in numbers {
            let message = self.message();
            assert!(message.payload == padded(number, size), "expected {number}, got {:.80}", message.text());
        }
    }
}

fn padded(number: usize, size: usize) -> Vec<u8> {
    let mut payload = number.to_string().into_bytes();
    payload.resize(size.max(payload.len()), b'.');
    payload
}
