//! A publisher whose messages go into a JetStream file stream with three replicas.
//!
//! The subscribers are plain ones, so JetStream pays for no consumer. Only the acknowledgements hold the publisher back.

use std::{
    thread,
    time::{Duration, Instant},
};

use crate::{
    client::{START_LIMIT, open},
    connection::{Connection, Incoming},
    load::{self, Link, Result, SUBJECT, Seat, Sink},
};

pub const ROLE: &str = "jetstream-publisher";
/// Messages that may await their acknowledgement.
const WINDOW: usize = 4000;
const RETRY_PAUSE: Duration = Duration::from_millis(250);

struct Publisher {
    connection: Connection,
    unacknowledged: usize,
    /// The subject, and that for acknowledgements.
    subjects: String,
}

impl Publisher {
    /// Returns once the stream is there, which takes an election.
    fn start(seat: &Seat) -> Result<Self> {
        let connection = open(seat.index, "", "SUB made 1\r\nSUB ack 2\r\n")?;
        connection.socket.set_read_timeout(Some(RETRY_PAUSE * 8))?;
        let mut publisher = Self { connection, unacknowledged: 0, subjects: format!("{SUBJECT} ack") };
        let stream = format!(r#"{{"name":"s","subjects":["{SUBJECT}"],"storage":"file","num_replicas":3}}"#);
        let start = Instant::now();
        while start.elapsed() < START_LIMIT {
            publisher.connection.publish("$JS.API.STREAM.CREATE.s made", stream.as_bytes())?;
            if publisher.await_answer().is_ok() {
                publisher.connection.socket.set_read_timeout(Some(START_LIMIT))?;
                return Ok(publisher);
            }
            thread::sleep(RETRY_PAUSE);
        }
        Err("JetStream did not make the stream".into())
    }

    fn await_answer(&mut self) -> Result<()> {
        loop {
            if let Incoming::Message { payload, .. } = self.connection.next()? {
                let answer = str::from_utf8(payload)?;
                return if answer.contains("\"error\"") { Err(answer.into()) } else { Ok(()) };
            }
        }
    }
}

impl Link for Publisher {
    fn publish(&mut self, payload: &[u8]) -> Result<()> {
        if self.unacknowledged == WINDOW {
            self.await_answer()?;
            self.unacknowledged -= 1;
        }
        self.unacknowledged += 1;
        Ok(self.connection.publish(&self.subjects, payload)?)
    }

    fn flush(&mut self) -> Result<()> {
        Ok(self.connection.flush()?)
    }
}

pub fn work() -> Result<()> {
    let seat = Seat::from_arguments()?;
    load::serve(&seat, &Sink::new(&seat)?, Publisher::start(&seat)?)
}
