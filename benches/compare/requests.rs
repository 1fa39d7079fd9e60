//! Request and reply through NATS clients. They cannot tell rumord from nats-server.

use std::{
    env,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use crate::{
    client::open,
    connection::{Connection, Incoming, word},
    load::Result,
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

/// The line of the next message, or `None` for a `PONG`.
fn next(client: &mut Connection) -> Result<Option<Vec<u8>>> {
    loop {
        match client.next()? {
            Incoming::Message { line, payload } if payload == PAYLOAD => return Ok(Some(line.into())),
            Incoming::Message { .. } => return Err("a message is damaged".into()),
            Incoming::Line(b"PONG") => return Ok(None),
            Incoming::Line(line) if line.starts_with(b"INFO") => {}
            Incoming::Line(line) => return Err(format!("the server said {}", line.escape_ascii()).into()),
        }
    }
}

pub fn work() -> Result<()> {
    let (requests, node, duty): (Requests, usize, Duty) =
        serde_json::from_str(&env::args().next_back().unwrap_or_default())?;
    let filter = match duty {
        Duty::Respond if requests.responders > 1 => "service workers",
        Duty::Respond => "service",
        Duty::Ask(_) => "_INBOX.asker.*",
    };
    let options = format!(r#","headers":true,"no_responders":{}"#, requests.no_responders);
    let mut client = open(node, &options, &format!("SUB {filter} 1\r\nPING\r\n"))?;
    next(&mut client)?;
    let Duty::Ask(duration) = duty else { return respond(client) };
    // NATS spreads a subscription after its PONG.
    thread::sleep(WARM_UP / 4);
    client.socket.set_read_timeout(Some(ANSWER_LIMIT))?;
    ask(&mut client, requests, WARM_UP)?;
    println!("{}", serde_json::to_string(&ask(&mut client, requests, duration)?)?);
    Ok(())
}

fn respond(mut client: Connection) -> Result<()> {
    println!("subscribed");
    loop {
        let line = next(&mut client)?.ok_or("a stray PONG")?;
        client.publish(word(&line, 3), &PAYLOAD)?;
    }
}

/// Fails unless every request gets exactly one answer.
fn ask(client: &mut Connection, requests: Requests, duration: Duration) -> Result<Vec<u32>> {
    let (start, mut sent, mut round_trips) = (Instant::now(), Vec::new(), Vec::new());
    loop {
        while sent.len() - round_trips.len() < requests.in_flight && start.elapsed() < duration {
            thread::sleep(requests.pause);
            client.publish(&format!("service _INBOX.asker.{}", sent.len()), &PAYLOAD)?;
            sent.push(Some(Instant::now()));
        }
        if sent.len() == round_trips.len() {
            return Ok(round_trips);
        }
        let line = next(client)?.ok_or("a stray PONG")?;
        let number: usize = word(&line, 1).rsplit('.').next().unwrap_or_default().parse()?;
        let asked = sent.get_mut(number).and_then(Option::take).ok_or("a request was answered twice")?;
        round_trips.push(asked.elapsed().as_micros() as u32);
    }
}
