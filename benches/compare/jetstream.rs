//! A publisher whose messages go into a JetStream file stream with three replicas.
//!
//! The subscribers are plain ones, so JetStream pays for no consumer. Only the acknowledgements hold the publisher back.

use std::{
    io::{BufRead, BufReader, BufWriter, Write},
    net::TcpStream,
    thread,
    time::{Duration, Instant},
};

use crate::{
    client::{START_LIMIT, connect},
    load::{self, Link, Result, SUBJECT, Seat, Sink},
};

pub const ROLE: &str = "jetstream-publisher";
/// Messages that may await their acknowledgement.
const WINDOW: usize = 4000;
const RETRY_PAUSE: Duration = Duration::from_millis(250);

struct Publisher {
    input: BufReader<TcpStream>,
    output: BufWriter<TcpStream>,
    unacknowledged: usize,
    line: String,
}

impl Publisher {
    /// Returns once the stream is there, which takes an election.
    fn start(seat: &Seat) -> Result<Self> {
        let socket = connect(([127, 0, 0, 1], Seat::client_port(seat.index)).into())?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(RETRY_PAUSE * 8))?;
        let (input, output) =
            (BufReader::new(socket.try_clone()?), BufWriter::with_capacity(64 << 10, socket));
        let mut publisher = Self { input, output, unacknowledged: 0, line: String::new() };
        write!(publisher.output, "CONNECT {{\"verbose\":false}}\r\nSUB made 1\r\nSUB ack 2\r\n")?;
        let stream = format!(r#"{{"name":"s","subjects":["{SUBJECT}"],"storage":"file","num_replicas":3}}"#);
        let start = Instant::now();
        while start.elapsed() < START_LIMIT {
            write!(publisher.output, "PUB $JS.API.STREAM.CREATE.s made {}\r\n{stream}\r\n", stream.len())?;
            if publisher.await_answer().is_ok() {
                publisher.input.get_ref().set_read_timeout(Some(START_LIMIT))?;
                return Ok(publisher);
            }
            thread::sleep(RETRY_PAUSE);
        }
        Err("JetStream did not make the stream".into())
    }

    fn await_answer(&mut self) -> Result<()> {
        if self.input.buffer().is_empty() {
            self.output.flush()?;
        }
        self.line.clear();
        while !self.line.starts_with('{') {
            self.line.clear();
            if self.input.read_line(&mut self.line)? == 0 {
                return Err("the server closed the connection".into());
            }
        }
        if self.line.contains("\"error\"") { Err(self.line.as_str().into()) } else { Ok(()) }
    }
}

impl Link for Publisher {
    fn publish(&mut self, payload: &[u8]) -> Result<()> {
        if self.unacknowledged == WINDOW {
            self.await_answer()?;
            self.unacknowledged -= 1;
        }
        self.unacknowledged += 1;
        write!(self.output, "PUB {SUBJECT} ack {}\r\n", payload.len())?;
        Ok([payload, b"\r\n"].iter().try_for_each(|part| self.output.write_all(part))?)
    }

    fn flush(&mut self) -> Result<()> {
        Ok(self.output.flush()?)
    }
}

pub fn work() -> Result<()> {
    let seat = Seat::from_arguments()?;
    load::serve(&seat, &Sink::new(&seat)?, Publisher::start(&seat)?)
}
