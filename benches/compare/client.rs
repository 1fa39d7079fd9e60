//! A worker that speaks the NATS client protocol. It cannot tell rumord from nats-server.

use std::{
    io::{BufWriter, Read, Write},
    net::{SocketAddr, TcpStream},
    thread,
    time::{Duration, Instant},
};

use crate::load::{self, Link, Result, SUBJECT, Seat, Sink, tally::Tally};

pub const ROLE: &str = "client-worker";
pub const START_LIMIT: Duration = Duration::from_secs(30);
const LISTEN_POLL: Duration = Duration::from_millis(5);
const WRITE_BUFFER_BYTES: usize = 64 << 10;
const READ_BUFFER_BYTES: usize = 256 << 10;

struct Client {
    socket: BufWriter<TcpStream>,
    /// The PUB line, and the payload size that it was made for.
    line: (String, usize),
}

impl Link for Client {
    fn publish(&mut self, payload: &[u8]) -> Result<()> {
        if self.line.1 != payload.len() {
            self.line = (format!("PUB {SUBJECT} {}\r\n", payload.len()), payload.len());
        }
        Ok([self.line.0.as_bytes(), payload, b"\r\n"]
            .iter()
            .try_for_each(|part| self.socket.write_all(part))?)
    }

    fn flush(&mut self) -> Result<()> {
        Ok(self.socket.flush()?)
    }
}

/// Connects to a server that may not be listening yet.
pub fn connect(addr: SocketAddr) -> Result<TcpStream> {
    let start = Instant::now();
    loop {
        match TcpStream::connect(addr) {
            Err(_) if start.elapsed() < START_LIMIT => thread::sleep(LISTEN_POLL),
            outcome => return Ok(outcome.map_err(|error| format!("nothing listens on {addr}: {error}"))?),
        }
    }
}

pub fn work() -> Result<()> {
    let seat = Seat::from_arguments()?;
    let sink = Sink::new(&seat)?;
    let mut socket = connect(([127, 0, 0, 1], Seat::client_port(seat.index)).into())?;
    socket.set_nodelay(true)?;
    if seat.has_own_host {
        // A thin link would take a minute to carry what the kernel lets a client queue.
        socket2::SockRef::from(&socket).set_send_buffer_size(WRITE_BUFFER_BYTES)?;
    }
    write!(socket, "CONNECT {{\"verbose\":false,\"protocol\":1,\"echo\":false}}\r\nSUB {SUBJECT} 1\r\n")?;
    let (reader, inbox) = (socket.try_clone()?, sink.clone());
    thread::spawn(move || receive(reader, &inbox).map_err(|error| eprintln!("client: {error}")));
    let socket = BufWriter::with_capacity(WRITE_BUFFER_BYTES, socket);
    load::serve(&seat, &sink, Client { socket, line: (String::new(), 0) })
}

/// PINGs go unanswered: a run is over long before either server would mind.
fn receive(mut socket: TcpStream, sink: &Sink) -> Result<()> {
    let mut buffer = vec![0; READ_BUFFER_BYTES];
    let mut filled = 0;
    loop {
        match socket.read(&mut buffer[filled..])? {
            0 => return Err("the server closed the connection".into()),
            read => filled += read,
        }
        let mut tally = sink.lock();
        let mut used = 0;
        while let Some(length) = take_operation(&buffer[used..filled], &mut tally)? {
            used += length;
        }
        buffer.copy_within(used..filled, 0);
        filled -= used;
        if filled == buffer.len() {
            buffer.resize(2 * filled, 0);
        }
    }
}

/// Handles the first operation of `input` and returns its length, if all of it is there.
fn take_operation(input: &[u8], tally: &mut Tally) -> Result<Option<usize>> {
    let Some(newline) = memchr::memchr(b'\n', input) else { return Ok(None) };
    let (line, body) = (input[..newline].trim_ascii_end(), newline + 1);
    if line.starts_with(b"-ERR") {
        return Err(String::from_utf8_lossy(line).into());
    }
    if !line.starts_with(b"MSG ") {
        return Ok(Some(body));
    }
    let digits = line.rsplit(|byte| *byte == b' ').next().unwrap_or_default();
    let size = digits.iter().fold(0, |size, digit| 10 * size + usize::from(digit & 0xf));
    let Some(payload) = input.get(body..body + size + 2) else { return Ok(None) };
    tally.deliver(&payload[..size]);
    Ok(Some(body + size + 2))
}
