//! A worker that speaks the NATS client protocol. It cannot tell rumord from nats-server.

use std::{
    net::{SocketAddr, TcpStream},
    thread,
    time::{Duration, Instant},
};

use crate::{
    connection::{Connection, Incoming, WRITE_BUFFER_BYTES},
    load::{self, Link, Result, SUBJECT, Seat, Sink},
};

pub const ROLE: &str = "client-worker";
pub const START_LIMIT: Duration = Duration::from_secs(30);
const LISTEN_POLL: Duration = Duration::from_millis(5);
const READ_BUFFER_BYTES: usize = 256 << 10;

impl Link for Connection {
    fn publish(&mut self, payload: &[u8]) -> Result<()> {
        Ok(self.publish(SUBJECT, payload)?)
    }

    fn flush(&mut self) -> Result<()> {
        Ok(self.flush()?)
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

/// A connection to the client port of a node, with these `options` and `operations` sent.
pub fn open(node: usize, options: &str, operations: &str) -> Result<Connection> {
    let socket = connect(([127, 0, 0, 1], Seat::client_port(node)).into())?;
    let mut connection = Connection::new(socket, READ_BUFFER_BYTES)?;
    connection.queue(format!("CONNECT {{\"verbose\":false{options}}}\r\n{operations}").as_bytes());
    connection.flush()?;
    Ok(connection)
}

pub fn work() -> Result<()> {
    let seat = Seat::from_arguments()?;
    let sink = Sink::new(&seat)?;
    let publisher = open(seat.index, r#","protocol":1,"echo":false"#, &format!("SUB {SUBJECT} 1\r\n"))?;
    if seat.has_own_host {
        // A thin link would take a minute to carry what the kernel lets a client queue.
        socket2::SockRef::from(&publisher.socket).set_send_buffer_size(WRITE_BUFFER_BYTES)?;
    }
    let (receiver, inbox) =
        (Connection::new(publisher.socket.try_clone()?, READ_BUFFER_BYTES)?, sink.clone());
    thread::spawn(move || receive(receiver, &inbox).map_err(|error| eprintln!("client: {error}")));
    load::serve(&seat, &sink, publisher)
}

/// PINGs go unanswered: a run is over long before either server would mind.
fn receive(mut connection: Connection, sink: &Sink) -> Result<()> {
    loop {
        connection.fill()?;
        let mut tally = sink.lock();
        while let Some(incoming) = connection.next_at_hand() {
            match incoming {
                Incoming::Message { payload, .. } => tally.deliver(payload),
                Incoming::Line(line) if line.starts_with(b"-ERR") => {
                    return Err(String::from_utf8_lossy(line).into());
                }
                Incoming::Line(_) => {}
            }
        }
    }
}
