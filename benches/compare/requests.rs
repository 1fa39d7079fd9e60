//! Request and reply through NATS clients. They cannot tell rumord from nats-server.

use std::{
    env,
    io::{BufRead, BufReader, BufWriter, Read, Write},
    net::TcpStream,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use crate::{
    client::connect,
    load::{Result, Seat},
};

pub const ROLE: &str = "requests";
const PAYLOAD: [u8; 100] = [b'x'; 100];
const WARM_UP: Duration = Duration::from_secs(1);
const ANSWER_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Requests {
    /// Each on a node of its own. Several form a queue group.
    pub responders: usize,
    /// How many requests are under way at once, and the pause before each next one.
    pub in_flight: usize,
    pub pause: Duration,
    /// Whether the asker wants to hear if nobody listens, as stock clients do.
    pub no_responders: bool,
}

#[derive(Serialize, Deserialize)]
enum Duty {
    Respond,
    Ask(Duration),
}

impl Requests {
    /// It prints a line once it has subscribed.
    pub fn responder(self, node: usize) -> Result<Command> {
        self.command(node, Duty::Respond)
    }

    /// It prints the round trips in microseconds, as JSON.
    pub fn asker(self, node: usize, duration: Duration) -> Result<Command> {
        self.command(node, Duty::Ask(duration))
    }

    fn command(self, node: usize, duty: Duty) -> Result<Command> {
        let mut command = Command::new(env::current_exe()?);
        command.arg(ROLE).arg(serde_json::to_string(&(self, node, duty))?);
        Ok(command)
    }
}

struct Client {
    input: BufReader<TcpStream>,
    output: BufWriter<TcpStream>,
    line: String,
}

impl Client {
    /// The subject and the reply subject of the next message, or `None` for a `PONG`.
    fn next(&mut self) -> Result<Option<(&str, &str)>> {
        loop {
            if self.input.buffer().is_empty() {
                self.output.flush()?;
            }
            self.line.clear();
            self.input.read_line(&mut self.line)?;
            match self.line.get(..4) {
                Some("MSG ") => break,
                Some("PONG") => return Ok(None),
                Some("PING") => self.output.write_all(b"PONG\r\n")?,
                Some("INFO") => {}
                _ => return Err(format!("the server said {:?}", self.line).into()),
            }
        }
        let mut payload = [0; PAYLOAD.len() + 2];
        self.input.read_exact(&mut payload)?;
        let mut words = self.line.split(' ');
        let subjects = words.nth(1).zip(words.nth(1)).filter(|_| payload.starts_with(&PAYLOAD));
        Ok(Some(subjects.ok_or("a message is damaged")?))
    }

    fn publish(&mut self, subjects: &str) -> Result<()> {
        write!(self.output, "PUB {subjects} {}\r\n", PAYLOAD.len())?;
        self.output.write_all(&PAYLOAD)?;
        Ok(self.output.write_all(b"\r\n")?)
    }
}

pub fn work() -> Result<()> {
    let (requests, node, duty): (Requests, usize, Duty) =
        serde_json::from_str(&env::args().next_back().unwrap_or_default())?;
    let socket = connect(([127, 0, 0, 1], Seat::client_port(node)).into())?;
    socket.set_nodelay(true)?;
    let (input, output) = (BufReader::new(socket.try_clone()?), BufWriter::new(socket));
    let mut client = Client { input, output, line: String::new() };
    let filter = match duty {
        Duty::Respond if requests.responders > 1 => "service workers",
        Duty::Respond => "service",
        Duty::Ask(_) => "_INBOX.asker.*",
    };
    let options = format!(r#"{{"verbose":false,"headers":true,"no_responders":{}}}"#, requests.no_responders);
    write!(client.output, "CONNECT {options}\r\nSUB {filter} 1\r\nPING\r\n")?;
    client.next()?;
    let Duty::Ask(duration) = duty else { return respond(client) };
    // NATS spreads a subscription after its PONG.
    thread::sleep(WARM_UP / 4);
    client.input.get_ref().set_read_timeout(Some(ANSWER_LIMIT))?;
    ask(&mut client, requests, WARM_UP)?;
    println!("{}", serde_json::to_string(&ask(&mut client, requests, duration)?)?);
    Ok(())
}

fn respond(mut client: Client) -> Result<()> {
    println!("subscribed");
    loop {
        let reply = client.next()?.ok_or("a stray PONG")?.1.to_owned();
        client.publish(&reply)?;
    }
}

/// Fails unless every request gets exactly one answer.
fn ask(client: &mut Client, requests: Requests, duration: Duration) -> Result<Vec<u32>> {
    let (start, mut sent, mut round_trips) = (Instant::now(), Vec::new(), Vec::new());
    loop {
        while sent.len() - round_trips.len() < requests.in_flight && start.elapsed() < duration {
            thread::sleep(requests.pause);
            client.publish(&format!("service _INBOX.asker.{}", sent.len()))?;
            sent.push(Some(Instant::now()));
        }
        if sent.len() == round_trips.len() {
            return Ok(round_trips);
        }
        let number: usize =
            client.next()?.ok_or("a stray PONG")?.0.rsplit('.').next().unwrap_or_default().parse()?;
        let asked = sent.get_mut(number).and_then(Option::take).ok_or("a request was answered twice")?;
        round_trips.push(asked.elapsed().as_micros() as u32);
    }
}
