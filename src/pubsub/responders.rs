//! Gathers the requests whose clients want to hear if nobody listens, so that one query asks about many.

use std::{collections::VecDeque, mem, time::Duration};

use super::queries::{Goal, Queries, Request};
use crate::{
    protocol::{Peering, Time},
    wire::MAX_QUERY_BLOCKS,
};

/// By then a request has reached the members, as a rule, and they need to be asked only once.
const FIRST_WAIT: Duration = Duration::from_millis(5);
/// The pause between queries, and what each question adds to it. This bounds their traffic at any rate of requests and
/// any size of cluster.
const QUERY_INTERVAL: Duration = Duration::from_millis(25);
const PAUSE_PER_QUESTION: Duration = Duration::from_micros(50);
/// Beyond these, a request is left to time out.
const MAX_QUERIES: usize = 128;
const MAX_BYTES: usize = 16 << 20;

pub struct Unanswered {
    waiting: VecDeque<Request>,
    /// The memory that those take, and the ones in queries as of the latest round.
    bytes: usize,
    due: Time,
    next_round: Time,
}

fn cost(request: &Request) -> usize {
    2 * size_of::<Request>() + request.reply.len()
}

impl Unanswered {
    pub fn new() -> Self {
        Self { waiting: VecDeque::new(), bytes: 0, due: Time::NEVER, next_round: Time::LONG_AGO }
    }

    pub fn deadline(&self) -> Time {
        self.due
    }

    /// Requests must be added in the order of their numbers.
    pub fn add(&mut self, now: Time, request: Request) {
        self.due = self.due.min(self.next_round.max(now + FIRST_WAIT));
        if self.bytes < MAX_BYTES {
            self.bytes += cost(&request);
            self.waiting.push_back(request);
        }
    }

    pub fn advance(&mut self, peering: &mut Peering<'_>, queries: &mut Queries) {
        let now = peering.now();
        if now < self.due {
            return;
        }
        self.due = Time::NEVER;
        self.next_round = now
            + QUERY_INTERVAL
            + (PAUSE_PER_QUESTION * mem::take(&mut queries.questions)).min(QUERY_INTERVAL * 4);
        while !self.waiting.is_empty() && queries.goals().count() < MAX_QUERIES {
            let (mut blocks, mut requests) = (Vec::new(), Vec::new());
            while let Some(next) = self.waiting.front() {
                if blocks.last() != Some(&(next.seq / 64)) {
                    if blocks.len() == MAX_QUERY_BLOCKS {
                        break;
                    }
                    blocks.push(next.seq / 64);
                }
                requests.extend(self.waiting.pop_front());
            }
            queries.begin(peering, Goal::Unmatched { blocks, requests });
        }
        self.waiting.clear();
        let asked_about = queries.goals().flat_map(|goal| match goal {
            Goal::Unmatched { requests, .. } => requests.as_slice(),
            _ => &[],
        });
        self.bytes = asked_about.map(cost).sum();
    }
}
