//! Requests, until they have their answers.

use std::{collections::BTreeMap, mem, sync::Arc, time::Duration};

use super::{
    reach::ReachReport,
    snapshot::NodeSnapshot,
    status::{StatusReport, status_in},
    verdicts::{Asked, Publishing, Verdicts},
};
use crate::{
    node::base::Error,
    protocol::{Core, Needed, Now, Order, Refusal, Ticket, Time, Unconfirmed},
    pubsub::engine::ClientId,
    wording::Dialect,
};

/// Requests that may wait or run at once.
const MAX_WAITING: usize = 1024;
pub const MAX_TIMEOUT: Duration = Duration::from_secs(3600);

pub enum Question {
    Status,
    Metrics,
    Ready,
    /// For a client, this has what it has published. For the library, that follows from the messages that were queued
    /// before the request.
    Confirm(Needed, Option<Publishing>),
    Forget(Vec<String>),
    Snapshot,
    Reach {
        probes: usize,
        interval: Duration,
    },
    DeleteDurable(String),
    /// A client wants to hear that its acknowledgement has come.
    Acknowledged,
}

pub enum Answer {
    Status(Box<StatusReport>),
    Metrics(String),
    /// With the number of holders.
    Confirmed(usize),
    Done,
    Snapshot(Vec<NodeSnapshot>),
    Reach(Box<ReachReport>),
}

/// Where the answer to a client's request goes.
pub struct ReplyTo {
    pub client: ClientId,
    pub subject: Box<[u8]>,
}

pub enum Asker {
    Library(Box<dyn FnOnce(Result<Answer, Error>) + Send>),
    Client(ReplyTo),
}

impl Asker {
    /// The serial number of its connection, if it has one.
    fn serial(&self) -> Option<u64> {
        if let Self::Client(to) = self { Some(to.client.serial) } else { None }
    }
}

pub struct Request {
    pub question: Question,
    pub timeout: Duration,
    pub asker: Asker,
}

struct WaitingRequest {
    request: Request,
    /// It starts once this many of the library's messages are with the core.
    after: u64,
    asked: Time,
    /// A confirmation also waits until the paused clients' overflow is released up to this number.
    overflow: u64,
    deadline: Time,
}

impl WaitingRequest {
    /// Whether it asks for readiness, and the node is now ready.
    fn is_fulfilled(&self, core: &Core) -> bool {
        matches!(self.request.question, Question::Ready) && core.is_ready()
    }
}

/// Requests that wait for the core to take them, and those that it works on.
pub struct Requests {
    dialect: Arc<Dialect>,
    waiting: Vec<WaitingRequest>,
    running: BTreeMap<Ticket, (Asker, Option<Asked>)>,
    verdicts: Verdicts,
    pub answered: Vec<(Asker, Result<Answer, Error>)>,
}

impl Requests {
    pub fn new(dialect: Arc<Dialect>) -> Self {
        Self {
            dialect,
            waiting: Vec::new(),
            running: BTreeMap::new(),
            verdicts: Verdicts::default(),
            answered: Vec::new(),
        }
    }

    pub fn add(&mut self, request: Request, after: u64, overflow: u64, now: Time) {
        if self.waiting.len() + self.running.len() >= MAX_WAITING {
            return self.answered.push((request.asker, Err(Error::Busy)));
        }
        self.waiting.push(WaitingRequest {
            asked: now,
            deadline: now + request.timeout.min(MAX_TIMEOUT),
            request,
            after,
            overflow,
        });
    }

    pub fn deadline(&self, core: &Core) -> Time {
        let due = |waiting: &WaitingRequest| {
            if waiting.is_fulfilled(core) { Time::LONG_AGO } else { waiting.deadline }
        };
        self.waiting.iter().map(due).min().unwrap_or(Time::NEVER)
    }

    /// Starts what can be started, and gives up on what has waited too long.
    pub fn start(&mut self, core: &mut Core, now: Now, handed: u64, released: u64) {
        for waiting in mem::take(&mut self.waiting) {
            if waiting.is_fulfilled(core) {
                self.answered.push((waiting.request.asker, Ok(Answer::Done)));
                continue;
            }
            let timeout = waiting.deadline.since(now.time);
            let mut asked = None;
            let started = match waiting.request.question {
                _ if waiting.after > handed => Err(Refusal::Busy),
                Question::Confirm(..) if waiting.overflow > released => Err(Refusal::Busy),
                Question::Ready => Err(Refusal::Busy),
                Question::Reach { probes, interval } => core.survey(now, probes, interval, timeout),
                Question::Snapshot => core.snapshot(now, timeout),
                Question::Confirm(needed, publishing) => {
                    let publishing = publishing.unwrap_or(Publishing { older: 0, own: waiting.after });
                    let span = self.verdicts.ask(
                        waiting.request.asker.serial(),
                        publishing,
                        core.counters().published,
                    );
                    core.confirm(now, asked.insert(span).after, needed, timeout)
                }
                Question::Forget(ref names) => match core.forget(now, names, waiting.asked) {
                    Ok(()) => {
                        self.answered.push((waiting.request.asker, Ok(Answer::Done)));
                        continue;
                    }
                    Err(refusal) => Err(refusal),
                },
                _ => unreachable!("the other questions are answered at once"),
            };
            let error = match started {
                Ok(ticket) => {
                    self.running.insert(ticket, (waiting.request.asker, asked));
                    continue;
                }
                Err(Refusal::Busy) if !timeout.is_zero() => {
                    self.waiting.push(waiting);
                    continue;
                }
                Err(Refusal::Busy) => match (&waiting.request.question, core.status().slowed_by) {
                    (Question::Confirm(..), names) if !names.is_empty() => Error::Unconfirmed(names),
                    (Question::Confirm(..), _) if waiting.overflow > released => Error::Failed(
                        "not confirmed: this node has messages from a paused publisher that it cannot send yet; see \
                         `rumord status` for what holds them back"
                            .into(),
                    ),
                    (Question::Ready, _) => Error::NotReady(status_in(&self.dialect, core).why_not_ready().into()),
                    (Question::Forget(_), _) => Error::Failed(
                        "nothing was forgotten: a member is silent, but not taken for dead yet; try again"
                            .into(),
                    ),
                    _ => Error::Busy,
                },
                Err(Refusal::Leaving) => Error::Stopped,
                Err(refusal @ Refusal::Unordered) => Error::Invalid(format!("{refusal}; run the cluster with {} or stronger", self.dialect.order.set_to(Order::Fifo))),
Err(Refusal::Impossible(reason)) => Error::Invalid(reason),
            };
            self.answered.push((waiting.request.asker, Err(error)));
        }
    }

    /// Forgets what a client that has gone had asked for.
    pub fn abandon(&mut self, core: &mut Core, client: ClientId) {
        self.waiting
            .retain(|waiting| !matches!(&waiting.request.asker, Asker::Client(to) if to.client == client));
        self.verdicts.forget(client.serial);
        self.running.retain(|&ticket, (asker, _)| match asker {
            Asker::Client(to) if to.client == client => {
                core.cancel(ticket);
                false
            }
            _ => true,
        });
    }

    pub fn finish(&mut self, ticket: Ticket, answer: Result<Answer, Error>) {
        self.answered.extend(self.running.remove(&ticket).map(|(asker, _)| (asker, answer)));
    }

    pub fn finish_confirmation(&mut self, ticket: Ticket, outcome: Result<usize, Unconfirmed>) {
        let is_final = outcome.as_ref().err().is_none_or(Unconfirmed::is_final);
        if let Some((asker, Some(asked))) = self.running.get(&ticket).filter(|_| is_final) {
            self.verdicts.note(asker.serial(), *asked, outcome.is_ok());
        }
        // A client runs commands, even if a program has embedded its node.
        let is_library =
            self.dialect.is_library && matches!(self.running.get(&ticket), Some((Asker::Library(_), _)));
        let answer = outcome.map(Answer::Confirmed).map_err(|unconfirmed| match unconfirmed {
            Unconfirmed::Lacking(names) => Error::Unconfirmed(names),
            Unconfirmed::TooFew { holders, missing, shortfall } => {
                let reason = shortfall.word(&Dialect { is_library, ..*self.dialect });
                Error::TooFewHolders { holders, missing, reason }
            }
        });
        self.finish(ticket, answer);
    }
}
