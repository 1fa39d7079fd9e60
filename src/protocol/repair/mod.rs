//! Fetches what the push missed, and finds where a newcomer's share of each stream starts.
//!
//! A stream has at most one question in flight, so nothing is fetched twice. One window, which
//! shrinks under congestion, limits the records asked for over all streams.

pub mod anti_entropy;
pub mod profiles;
mod search;
pub mod serve;

use std::{collections::BTreeMap, ops::Range, time::Duration};

use rand::{RngExt, seq::IteratorRandom};

pub use self::anti_entropy::AntiEntropy;
use self::search::Search;
use super::{
    context::Context,
    log::{Checkpoint, Log, Stream},
    time::Time,
};
use crate::wire::{Answer, Frame, Head, Mark, Nack, Past, Route, SenderId};

const MIN_WINDOW: usize = 16;
const MAX_WINDOW: usize = 2 * serve::MAX_RECORDS;
const MAX_RANGES: usize = 20;
const MAX_HOLES_WEIGHED: usize = 4096;
/// Without repair, how long a hole is left open for a late push.
const PATIENCE: Duration = Duration::from_secs(1);
const IDLE_PAUSE: Duration = Duration::from_millis(10);

/// A question on its way.
struct Flight {
    peer: SenderId,
    nonce: u32,
    sent: Time,
    asked: usize,
    received: usize,
    /// The answer, which may have overtaken some of the records.
    answer: Option<Answer>,
}

impl Flight {
    /// When to stop waiting, now that something has come.
    fn deadline(&self, cx: &Context) -> Time {
        match self.answer {
            Some(answer) if self.received >= answer.sent.into() => cx.now,
            Some(_) => cx.now + cx.rtt.timeout() / 2,
            None => cx.now + cx.rtt.timeout() * 2,
        }
    }
}

/// The work on one incomplete stream.
struct Job {
    due: Time,
    /// Holes up to here have had their time to fill by themselves.
    ripe: u64,
    /// The head that will be ripe next, and when.
    ripening: (u64, Time),
    /// Who has offered bulk records, and up to which index.
    offer: Option<(SenderId, u64)>,
    flight: Option<Flight>,
    search: Search,
}

impl Job {
    fn is_ripe(&self) -> bool {
        self.ripe >= self.search.index.max(1)
    }
}

pub struct Repair {
    jobs: BTreeMap<SenderId, Job>,
    next: Time,
    window: usize,
    in_flight: usize,
    /// The last stream served, so that all get their turn.
    served: SenderId,
}

impl Default for Repair {
    fn default() -> Self {
        Self {
            jobs: BTreeMap::new(),
            next: Time::NEVER,
            window: MIN_WINDOW,
            in_flight: 0,
            served: SenderId::ANYONE,
        }
    }
}

impl Repair {
    pub fn deadline(&self) -> Time {
        self.next
    }

    /// Notes that a stream has changed.
    pub fn notice(&mut self, cx: &Context, log: &Log, sender: SenderId) {
        let Some(stream) = log.get(sender).filter(|stream| !stream.is_complete()) else { return };
        let job = self.jobs.entry(sender).or_insert_with(|| {
            let ripe_at = cx.now + if cx.settings.repair { cx.push_time() } else { PATIENCE };
            Job {
                due: if stream.is_started() { ripe_at } else { cx.now },
                ripe: 0,
                ripening: (stream.head.index, ripe_at),
                offer: None,
                flight: None,
                search: Search::new(sought(stream), stream.head, cx.now),
            }
        });
        // The pause was earned by the search for something else.
        if job.flight.is_none() && job.search.index != sought(stream) {
            job.due = job.due.min(cx.now + cx.push_time());
        }
        self.next = self.next.min(job.due);
    }

    pub fn handle_offer(&mut self, cx: &mut Context, log: &mut Log, from: SenderId, head: Head) {
        log.note_head(cx, head.sender, head.mark, cx.date(head.age), from);
        self.notice(cx, log, head.sender);
        if let Some(job) = self.jobs.get_mut(&head.sender)
            && job.offer.is_none_or(|(_, index)| index < head.mark.index)
        {
            job.offer = Some((from, head.mark.index));
            if job.flight.is_none() {
                (job.due, self.next) = (cx.now, cx.now);
            }
        }
    }

    /// Notes a record that was asked for. While they keep coming, the question has not timed out.
    pub fn note_arrival(&mut self, cx: &Context, sender: SenderId, from: SenderId) {
        if let Some(job) = self.jobs.get_mut(&sender)
            && let Some(flight) = job.flight.as_mut().filter(|flight| flight.peer == from)
        {
            flight.received += 1;
            job.due = flight.deadline(cx);
            self.next = self.next.min(job.due);
        }
    }

    pub fn handle_answer(&mut self, cx: &mut Context, from: SenderId, answer: Answer) {
        if let Some(job) = self.jobs.get_mut(&answer.sender)
            && let Some(flight) =
                job.flight.as_mut().filter(|flight| flight.peer == from && flight.nonce == answer.nonce)
        {
            if flight.answer.replace(answer).is_none() && flight.asked <= MIN_WINDOW {
                cx.rtt.record(cx.arrival.since(flight.sent));
            }
            job.due = flight.deadline(cx);
            self.next = self.next.min(job.due);
        }
    }

    pub fn handle_past(
        &mut self,
        cx: &mut Context,
        log: &mut Log,
        from: SenderId,
        sender: SenderId,
        nonce: u32,
        past: Option<Past>,
    ) {
        let Some(job) = self.jobs.get_mut(&sender) else { return };
        let Some(flight) = job.flight.take_if(|flight| flight.peer == from && flight.nonce == nonce) else {
            return;
        };
        self.in_flight -= flight.asked;
        (job.due, self.next) = (cx.now, cx.now);
        let took = cx.arrival.since(flight.sent);
        cx.rtt.record(took);
        // A slow question was answered for a later time than was meant.
        if took > cx.started.since(cx.owed_since()) + cx.rtt.timeout() {
            job.due = cx.now + job.search.fail(cx, None);
            return;
        }
        let found = past.map(|past| (Checkpoint::at(past.mark, cx.date(past.age)), past.exact));
        match found {
            Some((start, true)) => log.start(cx, sender, start),
            _ => {
                let bounds = job.search.fallback.into_iter().chain(found.map(|(bound, _)| bound));
                job.search.fallback = bounds.max_by_key(|bound| bound.mark);
                job.due = cx.now + job.search.fail(cx, Some(from));
            }
        }
    }

    pub fn advance(&mut self, cx: &mut Context, log: &mut Log) {
        if cx.now < self.next {
            return;
        }
        let (earlier, later) = (
            self.jobs.range(..=self.served),
            self.jobs.range(self.served..).skip_while(|(id, _)| **id == self.served),
        );
        let due: Vec<_> =
            later.chain(earlier).filter(|(_, job)| job.due <= cx.now).map(|(&sender, _)| sender).collect();
        // All flights end first, so that the window is free for whoever waits.
        due.iter().for_each(|&sender| self.end_flight(cx, log, sender));
        for sender in due {
            if let Some(mut job) = self.jobs.remove(&sender)
                && self.work(cx, log, sender, &mut job)
            {
                self.jobs.insert(sender, job);
            }
        }
        // Jobs that wait for the window stay due, and run when a flight ends.
        let waiting = |due: &Time| *due > cx.now;
        self.next = self.jobs.values().map(|job| job.due).filter(waiting).min().unwrap_or(Time::NEVER);
    }

    /// Draws the lessons from a question that is answered in full, or has timed out.
    fn end_flight(&mut self, cx: &Context, log: &Log, sender: SenderId) {
        let Some(job) = self.jobs.get_mut(&sender) else { return };
        let Some(Flight { peer, asked, received, answer, .. }) = job.flight.take() else { return };
        self.in_flight -= asked;
        let sent = answer.map_or(asked, |answer| answer.sent.into());
        if received > 0 {
            self.window = adapted(self.window, received, sent.saturating_sub(received));
        }
        if log.get(sender).is_some_and(|stream| sought(stream) == job.search.index) {
            let expired =
                answer.and_then(|answer| answer.expired).filter(|(mark, _)| mark.index >= job.search.index);
            let ends = expired
                .map(|(mark, age)| Checkpoint::at(mark, cx.now - age.span()))
                .into_iter()
                .chain(job.search.fallback);
            job.search.fallback = if job.search.index > 0 {
                ends.min_by_key(|end| (end.mark, end.date))
            } else {
                job.search.fallback
            };
            let resumes = answer.and_then(|answer| answer.holds_after);
            let denied = answer.is_some() && resumes.is_none_or(|after| after.index >= job.search.index);
            job.search.resumes = job.search.resumes.into_iter().chain(resumes.filter(|_| denied)).min();
            job.due = cx.now + job.search.fail(cx, denied.then_some(peer));
            job.offer = None;
        }
    }

    /// Takes a job's next step. Returns whether the job goes on.
    fn work(&mut self, cx: &mut Context, log: &mut Log, sender: SenderId, job: &mut Job) -> bool {
        let stream = loop {
            let Some(stream) = log.get(sender).filter(|stream| !stream.is_complete()) else { return false };
            if job.search.index != sought(stream) {
                job.search.turn_to(sought(stream), stream.head, cx.now);
                job.due = cx.now;
            }
            job.search.begin_last_call_if_due(cx, stream);
            match resignation(cx, stream, sender, job) {
                Some(start) if !stream.is_started() => {
                    log.start(cx, sender, start);
                    job.search.go_on_to(start.mark.index + 1);
                }
                // Only with the cursor at the hole, so that the gap takes its place among the deliveries.
                Some(end) if stream.next().is_none() => {
                    log.skip(cx, sender, end);
                    if let Some(stream) = log.get_mut(sender).filter(|_| job.search.fallback.is_none()) {
                        stream.sought_since = stream.sought_since.min(job.search.began);
                    }
                }
                _ => break stream,
            }
        };
        if cx.now >= job.ripening.1 {
            let wait = if cx.settings.repair { cx.push_time() } else { PATIENCE };
            job.ripe = std::mem::replace(&mut job.ripening, (stream.head.index, cx.now + wait)).0;
        }
        if !cx.settings.repair {
            job.due = if job.is_ripe() { cx.now + IDLE_PAUSE } else { job.ripening.1 };
        } else if job.due <= cx.now && self.in_flight < self.window {
            self.ask(cx, log, sender, job);
        }
        true
    }

    fn ask(&mut self, cx: &mut Context, log: &Log, sender: SenderId, job: &mut Job) {
        let Some(stream) = log.get(sender) else { return };
        let nonce = cx.rng.random();
        let offer = job.offer.filter(|&(_, index)| stream.is_started() && index >= job.search.index);
        let wants_records = stream.is_started()
            || (job.search.turns_to_records(cx, sender)
                && stream.holes(job.ripe.min(log.room_through(cx, stream))).next().is_some());
        let (frame, asked) = if wants_records {
            let (route, through) =
                offer.map_or((Route::Repair, job.ripe), |(_, index)| (Route::Fetch, index));
            let budget = (self.window - self.in_flight).min(serve::MAX_RECORDS);
            let ranges =
                choose_ranges(stream.holes(through.min(log.room_through(cx, stream))), &job.search, cx);
            if ranges.is_empty() {
                job.due = if through < job.search.index { job.ripening.1 } else { cx.now + IDLE_PAUSE };
                return;
            }
            let limit = ranges.iter().map(|&(_, count)| count).sum::<u64>().min(budget as u64) as u16;
            cx.counters.repair_requests += u64::from(route == Route::Repair);
            (
                Frame::Nack(Nack { sender, nonce, route, uptime: cx.age(cx.started), limit, ranges }),
                limit.into(),
            )
        } else {
            // The question takes a while, so it is aimed earlier by what that may be.
            (Frame::AskPast { sender, nonce, age: cx.age(cx.skippable_before() - cx.rtt.timeout()) }, 1)
        };
        let Some(peer) =
            offer.map(|(peer, _)| peer).or_else(|| job.search.choose_peer(cx, sender, stream.informant))
        else {
            job.due = cx.now + job.search.fail(cx, None).max(IDLE_PAUSE);
            return;
        };
        cx.send(peer, &frame);
        self.in_flight += asked;
        self.served = sender;
        job.flight = Some(Flight { peer, nonce, sent: cx.now, asked, received: 0, answer: None });
        job.due = cx.now + job.search.timeout(cx);
    }
}

/// The first index and the length of each hole to ask for. If there are too many, and the first ones
/// have been asked for in vain, any others go with the very first: those may be to be had, and not for long.
fn choose_ranges(
    mut holes: impl Iterator<Item = Range<u64>>,
    search: &Search,
    cx: &mut Context,
) -> Vec<(u64, u64)> {
    let first = holes.next();
    let mut others = match search.was_denied() {
        true => holes.take(MAX_HOLES_WEIGHED).sample(&mut cx.rng, MAX_RANGES - 1),
        false => holes.take(MAX_RANGES - 1).collect(),
    };
    others.sort_unstable_by_key(|hole| hole.start);
    first.into_iter().chain(others).map(|hole| (hole.start, hole.end - hole.start)).collect()
}

/// The window settles where a fifth is lost: above what a bad link drops, far below what overflow does.
fn adapted(window: usize, received: usize, lost: usize) -> usize {
    (window + received.div_ceil(4)).saturating_sub(lost).clamp(MIN_WINDOW, MAX_WINDOW)
}

/// The first index that is missing, or 0 while the start is unknown.
fn sought(stream: &Stream) -> u64 {
    if stream.is_started() { stream.held().index + 1 } else { 0 }
}

/// Where to go on from, if the time has come to make do without what a job seeks.
fn resignation(cx: &Context, stream: &Stream, sender: SenderId, job: &Job) -> Option<Checkpoint> {
    let hole_end = job.search.resumes.into_iter().fold(stream.hole_end(), Mark::min);
    let end = match job.search.fallback.filter(|_| job.search.is_settled(cx, sender)) {
        Some(bound) if stream.is_started() => Checkpoint { mark: bound.mark.min(hole_end), ..bound },
        Some(bound) => bound,
        None if cx.settings.repair && !job.search.is_hopeless(cx, sender, stream) => return None,
        // If nobody knows where this node's share begins, a gap too wide is better than a silent one.
        None if cx.settings.repair && !stream.is_started() => Checkpoint::ORIGIN,
        None if cx.settings.repair => {
            let awaited = Some(job.search.head).filter(|head| head.index >= job.search.index);
            Checkpoint::at(awaited.into_iter().fold(hole_end, Mark::min), cx.now)
        }
        None => job.is_ripe().then_some(Checkpoint::at(hole_end, cx.now))?,
    };
    (end.mark.index >= job.search.index).then_some(end)
}
