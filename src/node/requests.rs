//! Questions to a node, from the library and from clients, until they have their answers.

use std::{collections::BTreeMap, mem, time::Duration};

use super::{Error, NodeSnapshot, clients::ReplyTo, reach::ReachReport, status::StatusReport};
use crate::protocol::{Core, Now, Refusal, Ticket, Time};

/// Requests that may wait or run at once.
const MAX_WAITING: usize = 1024;
pub(super) const MAX_TIMEOUT: Duration = Duration::from_secs(3600);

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

    /// Forgets what clients that have gone had asked for.
    pub(super) fn drop_abandoned(&mut self, core: &mut Core, is_connected: impl Fn(&ReplyTo) -> bool) {
        self.running.retain(|&ticket, asker| match asker {
            Asker::Client(to) if !is_connected(to) => {
                core.cancel(ticket);
                false
            }
            _ => true,
        });
    }

    pub(super) fn finish(&mut self, ticket: Ticket, answer: Result<Answer, Error>) {
        self.answered.extend(self.running.remove(&ticket).map(|asker| (asker, answer)));
    }
}
