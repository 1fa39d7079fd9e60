//! A client of one Serf agent's RPC port. Messages travel as user events.

use std::{
    io::{BufReader, Write},
    net::TcpStream,
    thread,
};

use load::{Link, Result, SUBJECT, Seat, Sink};
use rmpv::{Value, decode::read_value, encode::write_value};

struct Rpc {
    socket: BufReader<TcpStream>,
    nodes: usize,
    seq: u64,
}

impl Rpc {
    fn open(seat: &Seat) -> Result<Self> {
        let socket = TcpStream::connect(("127.0.0.1", Seat::client_port(seat.index)))?;
        socket.set_nodelay(true)?;
        let mut rpc = Self { socket: BufReader::new(socket), nodes: seat.nodes, seq: 0 };
        rpc.call("handshake", &[("Version", 1.into())])?;
        Ok(rpc)
    }

    /// Sends a request and reads the header of its answer.
    fn call(&mut self, command: &str, body: &[(&str, Value)]) -> Result<()> {
        self.seq += 1;
        let header = [("Command", command.into()), ("Seq", self.seq.into())];
        let mut request = Vec::new();
        for fields in [&header[..], body].into_iter().filter(|fields| !fields.is_empty()) {
            let map = fields.iter().map(|(name, value)| ((*name).into(), value.clone())).collect();
            write_value(&mut request, &Value::Map(map))?;
        }
        self.socket.get_mut().write_all(&request)?;
        match self.read()?["Error"].as_str() {
            Some("") => Ok(()),
            error => Err(format!("serf refused {command}: {error:?}").into()),
        }
    }

    fn read(&mut self) -> Result<Value> {
        Ok(read_value(&mut self.socket)?)
    }
}

impl Link for Rpc {
    fn publish(&mut self, payload: &[u8]) -> Result<()> {
        self.call(
            "event",
            &[("Name", SUBJECT.into()), ("Payload", payload.into()), ("Coalesce", false.into())],
        )
    }

    fn is_meshed(&mut self) -> bool {
        let answer = self.call("members", &[]).and_then(|()| self.read());
        answer.is_ok_and(|answer| answer["Members"].as_array().is_some_and(|all| all.len() == self.nodes))
    }
}

fn main() -> Result<()> {
    let seat = Seat::from_arguments()?;
    let sink = Sink::new(&seat)?;
    let mut events = Rpc::open(&seat)?;
    events.call("stream", &[("Type", "user".into())])?;
    let inbox = sink.clone();
    thread::spawn(move || {
        // Headers and bodies alternate, and only bodies have a payload.
        while let Ok(value) = events.read() {
            if let Some(payload) = value["Payload"].as_slice() {
                inbox.lock().deliver(payload);
            }
        }
    });
    load::serve(&seat, &sink, Rpc::open(&seat)?)
}
