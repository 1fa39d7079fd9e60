//! The NATS client of the tests and of `benches/compare`. It shares no code with the product, and copies no message.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::TcpStream,
};

/// Operations are written once so many bytes wait, or before the connection waits for input.
pub const WRITE_BUFFER_BYTES: usize = 64 << 10;

pub struct Connection {
    pub socket: TcpStream,
    /// What has been read and not taken is `input[start..end]`.
    input: Vec<u8>,
    start: usize,
    end: usize,
    output: Vec<u8>,
}

/// What a server has sent. Lines come without their ends.
pub enum Incoming<'a> {
    Message {
        line: &'a [u8],
        payload: &'a [u8],
    },
    /// Anything but a `MSG`.
    Line(&'a [u8]),
}

impl Connection {
    /// It reads `read_bytes` at a time, or more if a message is larger.
    pub fn new(socket: TcpStream, read_bytes: usize) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        Ok(Self { socket, input: vec![0; read_bytes], start: 0, end: 0, output: Vec::new() })
    }

    pub fn queue(&mut self, operations: &[u8]) {
        self.output.extend_from_slice(operations);
    }

    /// `subjects` is the subject, and perhaps a reply subject after a space.
    #[inline]
    pub fn publish(&mut self, subjects: &str, payload: &[u8]) -> io::Result<()> {
        let mut digits = itoa::Buffer::new();
        for part in ["PUB ", subjects, " ", digits.format(payload.len()), "\r\n"] {
            self.queue(part.as_bytes());
        }
        if payload.len() < WRITE_BUFFER_BYTES {
            self.queue(payload);
        } else {
            self.flush()?;
            self.socket.write_all(payload)?;
        }
        self.queue(b"\r\n");
        if self.output.len() < WRITE_BUFFER_BYTES { Ok(()) } else { self.flush() }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let outcome = self.socket.write_all(&self.output);
        self.output.clear();
        outcome
    }

    /// Waits for more input. The end of the stream is an error of the kind `UnexpectedEof`.
    pub fn fill(&mut self) -> io::Result<()> {
        self.flush()?;
        self.input.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        if self.end == self.input.len() {
            self.input.resize(2 * self.end, 0);
        }
        match self.socket.read(&mut self.input[self.end..]) {
            Ok(0) => {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, "the server closed the connection"));
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            read => self.end += read?,
        }
        Ok(())
    }

    /// The next line, be it an operation or a part of a message.
    pub fn line(&mut self) -> io::Result<&[u8]> {
        loop {
            if let Some(length) = self.line_length() {
                return Ok(without_end(self.take(length)));
            }
            self.fill()?;
        }
    }

    /// The next bytes, whatever they are.
    pub fn bytes(&mut self, count: usize) -> io::Result<&[u8]> {
        while self.end - self.start < count {
            self.fill()?;
        }
        Ok(self.take(count))
    }

    /// The next operation, if all of it has been read.
    #[inline]
    pub fn next_at_hand(&mut self) -> Option<Incoming<'_>> {
        let (line, body) = self.lengths()?;
        let (line, body) = self.take(line + body).split_at(line);
        Some(match body {
            [] => Incoming::Line(without_end(line)),
            _ => Incoming::Message { line: without_end(line), payload: without_end(body) },
        })
    }

    /// Waits for the next operation that is no `PING`, and answers those.
    pub fn next(&mut self) -> io::Result<Incoming<'_>> {
        loop {
            match self.lengths() {
                None => self.fill()?,
                Some((line, _)) if self.input[self.start..].starts_with(b"PING") => {
                    self.take(line);
                    self.queue(b"PONG\r\n");
                    // A server that has closed the connection may still have sent more.
                    let _ = self.flush();
                }
                Some(_) => return Ok(self.next_at_hand().expect("it is whole")),
            }
        }
    }

    #[inline]
    fn line_length(&self) -> Option<usize> {
        memchr::memchr(b'\n', &self.input[self.start..self.end]).map(|newline| newline + 1)
    }

    /// The lengths of the next operation's line and body, with their ends, if both have been read.
    #[inline]
    fn lengths(&self) -> Option<(usize, usize)> {
        let line = &self.input[self.start..][..self.line_length()?];
        if !line.starts_with(b"MSG ") {
            return Some((line.len(), 0));
        }
        let digits = without_end(line).rsplit(|&byte| byte == b' ').next()?;
        assert!(digits.iter().all(u8::is_ascii_digit), "a MSG must end in its size");
        let body = digits.iter().fold(0, |size, digit| 10 * size + usize::from(digit - b'0')) + 2;
        (self.start + line.len() + body <= self.end).then_some((line.len(), body))
    }

    #[inline]
    fn take(&mut self, length: usize) -> &[u8] {
        self.start += length;
        &self.input[self.start - length..self.start]
    }
}

#[inline]
fn without_end(part: &[u8]) -> &[u8] {
    part.strip_suffix(b"\r\n").expect("a line or a payload must end in CRLF")
}

/// The word at this place in a line, or nothing.
pub fn word(line: &[u8], at: usize) -> &str {
    str::from_utf8(line.split(|&byte| byte == b' ').nth(at).unwrap_or_default())
        .expect("a word must be UTF-8")
}
