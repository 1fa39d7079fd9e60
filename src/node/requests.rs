//! Questions to a node, from the library and from clients, until they have their answers.

use std::{collections::BTreeMap, mem, time::Duration};

use serde::Deserialize;
use serde_json::json;

use super::{Error, NodeSnapshot, clients::ReplyTo, reach::ReachReport, telemetry::StatusReport};
use crate::protocol::{Core, Now, Refusal, Ticket, Time};

/// Requests that may wait for their turn at once.
const MAX_WAITING: usize = 1024;
const MAX_TIMEOUT: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy)]
pub(super) enum Question {
    Status,
    Metrics,
    Confirm,
    Snapshot,
    Reach { probes: usize, interval: Duration },
}

pub(super) enum Answer {
    Status(Box<StatusReport>),
    Metrics(String),
    Confirmed,
    Snapshot(Vec<NodeSnapshot>),
    Reach(Box<ReachReport>),
}

pub(super) enum Asker {
    Library(Box<dyn FnOnce(Result<Answer, Error>) + Send>),
    Client(ReplyTo),
}

pub(super) struct Request {
    pub question: Question,
    pub timeout: Duration,
    pub asker: Asker,
}

/// The body of a client's request.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Parameters {
    timeout_ms: u64,
    messages: usize,
    interval_ms: u64,
}

impl Default for Parameters {
    fn default() -> Self {
        Self { timeout_ms: 10_000, messages: 100, interval_ms: 10 }
    }
}

impl Question {
    /// Reads what a client published to `$RUMORD.<name>`. `None` if there is no such service.
    pub(super) fn parse(name: &[u8], body: &[u8]) -> Option<Result<(Self, Duration), Error>> {
        let question: fn(&Parameters) -> Self = match name {
            b"status" => |_| Self::Status,
            b"confirm" => |_| Self::Confirm,
            b"snapshot" => |_| Self::Snapshot,
            b"reach" => |given| Self::Reach {
                probes: given.messages,
                interval: Duration::from_millis(given.interval_ms).min(MAX_TIMEOUT),
            },
            _ => return None,
        };
        let parameters = serde_json::from_slice(if body.trim_ascii().is_empty() { b"{}" } else { body });
        Some(match parameters {
            Ok(given) => Ok((question(&given), Duration::from_millis(given.timeout_ms))),
            Err(error) => Err(Error::Invalid(format!("the request must be empty or a JSON object: {error}"))),
        })
    }
}

/// An answer as a client gets it.
pub(super) fn to_json(answer: Result<Answer, Error>) -> Vec<u8> {
    let encoded = match answer {
        Ok(Answer::Status(status)) => serde_json::to_vec(&status),
        Ok(Answer::Metrics(text)) => serde_json::to_vec(&text),
        Ok(Answer::Confirmed) => serde_json::to_vec(&json!({ "confirmed": true })),
        Ok(Answer::Snapshot(nodes)) => serde_json::to_vec(&BTreeMap::from([("nodes", nodes)])),
        Ok(Answer::Reach(report)) => serde_json::to_vec(&report),
        Err(Error::Unconfirmed(names)) => serde_json::to_vec(
            &json!({ "missing": names, "error": Error::Unconfirmed(names.clone()).to_string() }),
        ),
        Err(error) => serde_json::to_vec(&json!({ "error": error.to_string() })),
    };
    encoded.expect("answers have only text keys")
}

struct Waiting {
    request: Request,
    /// It starts once this many of the library's messages are with the core.
    place: u64,
    deadline: Time,
}

/// Requests that wait for the core to take them, and those that it works on.
#[derive(Default)]
pub(super) struct Requests {
    waiting: Vec<Waiting>,
    running: BTreeMap<Ticket, Asker>,
    pub answered: Vec<(Asker, Result<Answer, Error>)>,
}

impl Requests {
    pub(super) fn add(&mut self, request: Request, place: u64, now: Time) {
        if self.waiting.len() + self.running.len() >= MAX_WAITING {
            return self.answered.push((request.asker, Err(Error::Busy)));
        }
        self.waiting.push(Waiting { deadline: now + request.timeout.min(MAX_TIMEOUT), request, place });
    }

    pub(super) fn deadline(&self) -> Time {
        self.waiting.iter().map(|waiting| waiting.deadline).min().unwrap_or(Time::NEVER)
    }

    /// Starts what can be started, and gives up on what has waited too long.
    pub(super) fn start(&mut self, core: &mut Core, now: Now, handed: u64) {
        for waiting in mem::take(&mut self.waiting) {
            let timeout = waiting.deadline.since(now.time);
            let started = match waiting.request.question {
                _ if waiting.place > handed => Err(Refusal::Busy),
                Question::Reach { probes, interval } => core.survey(now, probes, interval, timeout),
                Question::Snapshot => core.snapshot(now, timeout),
                _ => core.confirm(now, timeout),
            };
            let error = match started {
                Ok(ticket) => {
                    self.running.insert(ticket, waiting.request.asker);
                    continue;
                }
                Err(Refusal::Busy) if !timeout.is_zero() => {
                    self.waiting.push(waiting);
                    continue;
                }
                Err(Refusal::Busy) => match (waiting.request.question, core.status().slowed_by) {
                    (Question::Confirm, names) if !names.is_empty() => Error::Unconfirmed(names),
                    _ => Error::Busy,
                },
                Err(Refusal::Leaving) => Error::Stopped,
                Err(Refusal::Impossible(reason)) => Error::Invalid(reason),
            };
            self.answered.push((waiting.request.asker, Err(error)));
        }
    }

    pub(super) fn finish(&mut self, ticket: Ticket, answer: Result<Answer, Error>) {
        self.answered.extend(self.running.remove(&ticket).map(|asker| (asker, answer)));
    }
}
