//! The asking side of repair: one job for each incomplete stream.
//!
//! A stream has at most one question in flight, so nothing is fetched twice. One window, which shrinks under
//! congestion, limits the records asked for over all streams.

use std::{collections::BTreeMap, ops::Range, time::Duration};

use rand::{Rng, RngExt, seq::IteratorRandom};
use tracing::debug;

use super::{canvass::Canvass, search::Search, serve};
use crate::{
    protocol::{
        env::Env,
        log::{Checkpoint, Log, Stream},
        peers::{Peers, Rtt},
        settings::{Settings, Spread},
        time::{Clock, Time},
    },
    wire::{Answer, Frame, Head, Nack, Past, Route, SenderId},
};

const MIN_WINDOW: usize = 16;
const MAX_WINDOW: usize = 2 * serve::MAX_RECORDS;
const MAX_RANGES: usize = 20;
const MAX_HOLES_WEIGHED: usize = 4096;
/// Without repair, how long a hole is left open for a late push.
const GRACE_WITHOUT_REPAIR: Duration = Duration::from_secs(1);
/// Loss alone rarely keeps a search going for this long.
const STUCK_TIME: Duration = Duration::from_secs(1);
const IDLE_PAUSE: Duration = Duration::from_millis(10);

/// What to ask the peers about a stream that has not started.
#[derive(Clone, Copy)]
pub struct StartQuestion {
    /// Where did the stream stand at this time?
    pub date: Time,
    /// The question names the date by its age, so a slow one is answered for a later date than was meant.
    /// An answer that takes this much longer than usual is dropped.
    pub tolerance: Duration,
}

/// A question on its way.
struct Flight {
    peer: SenderId,
    nonce: u32,
    sent: Time,
    /// Counts of records.
    asked: usize,
    received: usize,
    /// The answer, which may have overtaken some of the records.
    answer: Option<Answer>,
}

impl Flight {
    /// How much longer to wait, now that something has come.
    fn patience(&self, peers: &Peers) -> Duration {
        match self.answer {
            Some(answer) if self.received >= answer.sent.into() => Duration::ZERO,
            Some(_) => peers.timeout(self.peer) / 2,
            None => peers.timeout(self.peer) * 2,
        }
    }
}

/// The work on one incomplete stream.
struct Job {
    due: Time,
    /// Records up to this index are overdue: the push would have brought them by now. Later ones are not asked
    /// for, or every datagram that overtakes another would cause a NACK.
    overdue: u64,
    /// The index up to which records will be overdue next, and when.
    next_overdue: (u64, Time),
    /// Who has offered bulk records, and up to which index.
    offer: Option<(SenderId, u64)>,
    flight: Option<Flight>,
    /// The last peer that neither filled the hole nor said that it cannot.
    fruitless: Option<SenderId>,
    search: Search,
}

pub struct Repair {
    /// With `--no-repair` nothing is asked, and the jobs only find out which records are overdue.
    asks: bool,
    asks_only_origin: bool,
    start_question: StartQuestion,
    jobs: BTreeMap<SenderId, Job>,
    next: Time,
    window: usize,
    /// The sum of what the flights have asked for.
    in_flight: usize,
    /// The last stream served, so that all get their turn.
    served: SenderId,
}

impl Repair {
    pub fn new(settings: &Settings, start_question: StartQuestion) -> Self {
        Self {
            asks: settings.repair,
            asks_only_origin: settings.spread == Spread::Direct,
            start_question,
            jobs: BTreeMap::new(),
            next: Time::NEVER,
            window: MIN_WINDOW,
            in_flight: 0,
            served: SenderId::ANYONE,
        }
    }

    pub fn deadline(&self) -> Time {
        self.next
    }

    /// How long a missing record is left to the push.
    fn grace(&self, peers: &Peers) -> Duration {
        if self.asks { peers.push_time() } else { GRACE_WITHOUT_REPAIR }
    }

    /// Notes that a stream has changed.
    pub fn notice(&mut self, now: Time, peers: &Peers, log: &Log, sender: SenderId) {
        let Some(stream) = log.get(sender).filter(|stream| !stream.is_complete()) else { return };
        let overdue_at = now + self.grace(peers);
        let job = self.jobs.entry(sender).or_insert_with(|| Job {
            due: if stream.is_started() { overdue_at } else { now },
            overdue: 0,
            next_overdue: (stream.head.index, overdue_at),
            offer: None,
            flight: None,
            fruitless: None,
            search: Search::new(Canvass::new(sender, self.asks_only_origin, now), stream),
        });
        // After many failures a job pauses for up to a second. If what it sought has come meanwhile, the next
        // hole must not wait that long: nobody has been asked for it yet.
        if job.flight.is_none() && !job.search.is_current(stream) {
            job.due = job.due.min(now + peers.push_time());
        }
        self.next = self.next.min(job.due);
    }

    /// Takes up an offer of the records up to `head`, of which `notice` has been told.
    pub fn handle_offer(&mut self, now: Time, from: SenderId, head: Head) {
        if let Some(job) = self.jobs.get_mut(&head.sender)
            && job.offer.is_none_or(|(_, index)| index < head.mark.index)
        {
            job.offer = Some((from, head.mark.index));
            if job.flight.is_none() {
                (job.due, self.next) = (now, now);
            }
        }
    }

    /// Notes a record that was asked for. While they keep coming, the question has not timed out.
    pub fn note_arrival(&mut self, now: Time, peers: &Peers, sender: SenderId, from: SenderId) {
        if let Some(job) = self.jobs.get_mut(&sender)
            && let Some(flight) = job.flight.as_mut().filter(|flight| flight.peer == from)
        {
            flight.received += 1;
            job.due = now + flight.patience(peers);
            self.next = self.next.min(job.due);
        }
    }

    pub fn handle_answer(&mut self, clock: &Clock, peers: &mut Peers, from: SenderId, answer: Answer) {
        if let Some(job) = self.jobs.get_mut(&answer.sender)
            && let Some(flight) =
                job.flight.as_mut().filter(|flight| flight.peer == from && flight.nonce == answer.nonce)
        {
            // The answer comes after the records, so behind many of them it would measure the link's rate.
            if flight.answer.replace(answer).is_none() && flight.asked <= MIN_WINDOW {
                peers.rtt.record(clock.arrival.since(flight.sent));
            }
            job.due = clock.now + flight.patience(peers);
            self.next = self.next.min(job.due);
        }
    }

    /// Takes in the answer to a start question. Returns where the stream stood, if the peer is sure of it.
    pub fn handle_past(
        &mut self,
        clock: &Clock,
        peers: &mut Peers,
        from: SenderId,
        sender: SenderId,
        nonce: u32,
        past: Option<Past>,
    ) -> Option<Checkpoint> {
        let job = self.jobs.get_mut(&sender)?;
        let flight = job.flight.take_if(|flight| flight.peer == from && flight.nonce == nonce)?;
        self.in_flight -= flight.asked;
        (job.due, self.next) = (clock.now, clock.now);
        let took = clock.arrival.since(flight.sent);
        peers.rtt.record(took);
        if took > self.start_question.tolerance + peers.timeout(from) {
            job.due = clock.now + job.search.fail(&peers.rtt, None);
            return None;
        }
        let found = past.map(|past| Checkpoint::at(past.mark, clock.date(past.age)));
        if past.is_some_and(|past| past.exact) {
            return found;
        }
        if let Search::Start(start) = &mut job.search {
            start.note_bound(found);
        }
        job.due = clock.now + job.search.fail(&peers.rtt, Some(from));
        None
    }

    /// Begins a round of work, and returns the streams whose jobs are due. For each of them the caller looks at
    /// its [`search`](Self::search) and then calls [`ask`](Self::ask). [`end_round`](Self::end_round) follows.
    pub fn begin_round(&mut self, now: Time, rtt: &Rtt, log: &Log) -> Vec<SenderId> {
        let (earlier, later) = (
            self.jobs.range(..=self.served),
            self.jobs.range(self.served..).skip_while(|(id, _)| **id == self.served),
        );
        let due: Vec<_> =
            later.chain(earlier).filter(|(_, job)| job.due <= now).map(|(&sender, _)| sender).collect();
        // All flights end first, so that the window is free for whoever waits.
        due.iter().for_each(|&sender| self.end_flight(now, rtt, log, sender));
        due
    }

    pub fn end_round(&mut self, now: Time) {
        let flights = self.jobs.values().filter_map(|job| job.flight.as_ref());
        debug_assert_eq!(flights.map(|flight| flight.asked).sum::<usize>(), self.in_flight);
        debug_assert!(self.in_flight <= MAX_WINDOW);
        // Jobs that wait for the window stay due, and run when a flight ends.
        self.next =
            self.jobs.values().map(|job| job.due).filter(|&due| due > now).min().unwrap_or(Time::NEVER);
    }

    /// Draws the lessons from a question that is answered in full, or has timed out.
    fn end_flight(&mut self, now: Time, rtt: &Rtt, log: &Log, sender: SenderId) {
        let Some(job) = self.jobs.get_mut(&sender) else { return };
        let Some(Flight { peer, asked, received, answer, .. }) = job.flight.take() else { return };
        debug!(%sender, %peer, asked, received, is_answered = answer.is_some(), expired_through = answer.and_then(|answer| answer.expired).map(|(mark, _)| mark.index), "repair: a question has ended");
        self.in_flight -= asked;
        let sent = answer.map_or(asked, |answer| answer.sent.into());
        if received > 0 {
            self.window = adapted(self.window, received, sent.saturating_sub(received));
        }
        if log.get(sender).is_some_and(|stream| job.search.is_current(stream)) {
            let is_denied = answer.is_some_and(|answer| match &mut job.search {
                Search::Start(_) => true,
                Search::Hole(hole) => hole.note_answer(now, answer),
            });
            job.due = now + job.search.fail(rtt, is_denied.then_some(peer));
            job.offer = None;
            job.fruitless = if is_denied { job.fruitless } else { Some(peer) };
        }
    }

    /// The peers whose records have failed to come for long enough that they may be too large for the path.
    pub fn take_fruitless_peers(&mut self, now: Time) -> Vec<SenderId> {
        let stuck = self.jobs.values_mut().filter(|job| now >= job.search.canvass().began + STUCK_TIME);
        stuck.filter_map(|job| job.fruitless.take()).collect()
    }

    /// The index up to which a stream's missing records are overdue.
    pub fn overdue(&self, sender: SenderId) -> u64 {
        self.jobs.get(&sender).map_or(0, |job| job.overdue)
    }

    /// Whether something of a stream is sought, and peers that may know better have yet to answer.
    pub fn awaits_answers(&self, peers: &Peers, sender: SenderId) -> bool {
        self.jobs.get(&sender).is_some_and(|job| !job.search.canvass().have_enough_denied(peers))
    }

    /// The search for what a stream lacks first. If it lacks nothing, its job ends.
    pub fn search(&mut self, now: Time, log: &Log, sender: SenderId) -> Option<&mut Search> {
        let Some(stream) = log.get(sender).filter(|stream| !stream.is_complete()) else {
            self.jobs.remove(&sender);
            return None;
        };
        let job = self.jobs.get_mut(&sender)?;
        if !job.search.is_current(stream) {
            job.search.renew(now, stream);
            job.due = now;
        }
        Some(&mut job.search)
    }

    /// Sends a job's next question, if that is due and the window allows. There is `room` up to that index.
    pub fn ask(&mut self, env: &mut Env, peers: &Peers, log: &Log, sender: SenderId, room: u64) {
        let (now, grace) = (env.clock.now, self.grace(peers));
        let Some((job, stream)) = self.jobs.get_mut(&sender).zip(log.get(sender)) else { return };
        debug_assert!(job.flight.is_none(), "a stream has one question in flight");
        if now >= job.next_overdue.1 {
            job.overdue = std::mem::replace(&mut job.next_overdue, (stream.head.index, now + grace)).0;
        }
        if !self.asks {
            let is_overdue = job.overdue >= job.search.index().unwrap_or(1);
            job.due = if is_overdue { now + IDLE_PAUSE } else { job.next_overdue.1 };
        } else if job.due <= now && self.in_flight < self.window {
            let budget = (self.window - self.in_flight).min(serve::MAX_RECORDS);
            job.ask(env, peers, stream, self.start_question.date, room, budget);
            if let Some(flight) = &job.flight {
                self.in_flight += flight.asked;
                self.served = sender;
            }
        }
    }
}

impl Job {
    /// Asks for at most `budget` records up to the index `room`, or where the stream stood at `start`.
    fn ask(&mut self, env: &mut Env, peers: &Peers, stream: &Stream, start: Time, room: u64, budget: usize) {
        let (now, sender, nonce) = (env.clock.now, self.search.canvass().origin, env.rng.random());
        let offer =
            self.offer.filter(|&(_, offered)| self.search.index().is_some_and(|index| offered >= index));
        let (route, through) =
            offer.map_or((Route::Repair, self.overdue), |(_, offered)| (Route::Fetch, offered));
        let mut holes = stream.holes(through.min(room)).peekable();
        let (frame, asked) = match &self.search {
            Search::Start(search) if !(search.asks_for_records(peers) && holes.peek().is_some()) => {
                // The question takes a while, so it is aimed earlier by what that may be.
                (Frame::AskPast { sender, nonce, age: env.clock.age(start - peers.rtt.timeout()) }, 1)
            }
            Search::Hole(search) if holes.peek().is_none() => {
                self.due = if through < search.index { self.next_overdue.1 } else { now + IDLE_PAUSE };
                return;
            }
            search => {
                let ranges = choose_ranges(&mut env.rng, holes, search.canvass().was_denied());
                let limit = ranges.iter().map(|&(_, count)| count).sum::<u64>().min(budget as u64) as u16;
                env.monitor.counters.repair_requests += u64::from(route == Route::Repair);
                let uptime = env.clock.age(env.clock.started);
                (Frame::Nack(Nack { sender, nonce, route, uptime, limit, ranges }), limit.into())
            }
        };
        let (canvass, preferred) = (self.search.canvass(), self.search.preferred_peer(stream.informant));
        let Some(peer) =
            offer.map(|(peer, _)| peer).or_else(|| canvass.choose_peer(&mut env.rng, peers, preferred))
        else {
            self.due = now + self.search.fail(&peers.rtt, None).max(IDLE_PAUSE);
            return;
        };
        match &frame {
            Frame::Nack(nack) => {
                debug!(%sender, %peer, from_and_count = ?nack.ranges, "repair: asking for records")
            }
            _ => debug!(%sender, %peer, "repair: asking where the stream stood at this node's start"),
        }
        env.outbox.send(peers.roster.path(peer), &frame);
        self.flight = Some(Flight { peer, nonce, sent: now, asked, received: 0, answer: None });
        self.due = now + canvass.timeout(peers.timeout(peer));
    }
}

/// The first index and the length of each hole to ask for. Once the first `was_denied`, those that go with it are
/// drawn at random. Otherwise twenty holes that nobody can fill would hide later ones, until those had expired too.
fn choose_ranges(
    rng: &mut impl Rng,
    mut holes: impl Iterator<Item = Range<u64>>,
    was_denied: bool,
) -> Vec<(u64, u64)> {
    let first = holes.next();
    let mut others = match was_denied {
        true => holes.take(MAX_HOLES_WEIGHED).sample(rng, MAX_RANGES - 1),
        false => holes.take(MAX_RANGES - 1).collect(),
    };
    others.sort_unstable_by_key(|hole| hole.start);
    first.into_iter().chain(others).map(|hole| (hole.start, hole.end - hole.start)).collect()
}

/// The window settles where a fifth is lost: above what a bad link drops, far below what overflow does.
fn adapted(window: usize, received: usize, lost: usize) -> usize {
    (window + received.div_ceil(4)).saturating_sub(lost).clamp(MIN_WINDOW, MAX_WINDOW)
}
