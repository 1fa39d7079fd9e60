//! The asking side of repair: one job for each incomplete stream.
//!
//! No record is asked for twice at once. One window, which follows congestion, limits the records asked for over all
//! streams.

use std::{collections::BTreeMap, time::Duration};

use tracing::debug;

use super::{
    candidates::Candidates,
    flight::{FetchWindow, Flight},
    job::{IDLE_PAUSE, Job},
    later_holes::LaterHoles,
    search::Search,
};
use crate::{
    protocol::{
        env::Env,
        log::{Log, Stream},
        peers::Peers,
        settings::{Settings, Spread},
        time::{Clock, Time},
    },
    wire::{Answer, Head, SenderId},
};

/// The answer comes after the records, so behind more than these it would measure the link's rate.
const MAX_TIMED_RECORDS: usize = 16;
/// Without repair, how long a hole is left open for a late push.
const GRACE_WITHOUT_REPAIR: Duration = Duration::from_secs(1);
/// Loss alone rarely keeps a search going for this long.
const STUCK_TIME: Duration = Duration::from_secs(1);

pub struct Repair {
    /// With `--no-repair` nothing is asked, and the jobs only find out which records are overdue.
    asks: bool,
    asks_only_origin: bool,
    jobs: BTreeMap<SenderId, Job>,
    next: Time,
    window: FetchWindow,
    /// Since when the window has been full at the end of every round.
    overworked_since: Option<Time>,
    /// The last stream served, so that all get their turn.
    served: SenderId,
}

impl Repair {
    pub fn new(settings: &Settings) -> Self {
        Self {
            asks: settings.repair,
            asks_only_origin: settings.spread == Spread::Direct,
            jobs: BTreeMap::new(),
            next: Time::NEVER,
            window: FetchWindow::new(),
            overworked_since: None,
            served: SenderId::ANYONE,
        }
    }

    pub fn deadline(&self) -> Time {
        self.next
    }

    /// Since when there has been more to fetch than the path allows.
    pub fn overworked_since(&self) -> Option<Time> {
        self.overworked_since
    }

    /// Due about once a second.
    pub fn sweep(&mut self) {
        self.window.sweep();
    }

    /// How long a missing record is left to the push.
    fn grace(&self, peers: &Peers) -> Duration {
        if self.asks { peers.push_time() } else { GRACE_WITHOUT_REPAIR }
    }

    /// Notes that a stream has changed.
    pub fn notice(&mut self, now: Time, peers: &Peers, log: &Log, sender: SenderId) {
        let Some(stream) = with_hole(log, sender) else { return };
        let overdue_at = now + self.grace(peers);
        let job = self.jobs.entry(sender).or_insert_with(|| {
            Job::new(
                stream,
                Search::new(Candidates::new(sender, self.asks_only_origin, now), stream),
                overdue_at,
            )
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
            self.next = now;
            if job.flight.is_none() {
                job.due = now;
            }
        }
    }

    /// Notes a record that the push has brought first.
    pub fn note_pushed(&mut self) {
        self.window.pushed += 1;
    }

    /// Notes a record that was asked for. While they keep coming, the question has not timed out.
    pub fn note_arrival(
        &mut self,
        clock: &Clock,
        peers: &Peers,
        (sender, index): (SenderId, u64),
        from: SenderId,
    ) {
        let mut flights = self.jobs.get_mut(&sender).into_iter().flat_map(Job::flights_mut);
        if let Some((flight, end)) =
            flights.find(|(flight, _)| flight.peer == from && flight.span.contains(&index))
        {
            flight.received += 1;
            flight.first_arrival.get_or_insert(clock.arrival);
            *end = clock.now + flight.patience(peers);
            self.next = self.next.min(*end);
        }
    }

    pub fn handle_answer(&mut self, clock: &Clock, peers: &mut Peers, from: SenderId, answer: Answer) {
        let mut flights = self.jobs.get_mut(&answer.sender).into_iter().flat_map(Job::flights_mut);
        if let Some((flight, end)) =
            flights.find(|(flight, _)| flight.peer == from && flight.nonce == answer.nonce)
        {
            if flight.answer.replace(answer).is_none() && flight.asked <= MAX_TIMED_RECORDS {
                peers.rtt.record(clock.arrival.since(flight.sent));
            }
            *end = clock.now + flight.patience(peers);
            self.next = self.next.min(*end);
        }
    }

    /// Begins a round of work, and returns the streams whose jobs are due. For each of them the caller looks at
    /// its [`search`](Self::search) and then calls [`ask`](Self::ask). [`end_round`](Self::end_round) follows.
    pub fn begin_round(&mut self, now: Time, peers: &mut Peers, log: &Log) -> Vec<SenderId> {
        // All flights end first, so that the window is free for whoever waits.
        for job in self.jobs.values_mut() {
            // The search may have been waiting to see what a prefetch brings.
            if job.prefetch.end_flights(now, peers, &mut self.window)
                && job.flight.is_none()
                && job.search.candidates.failures == 0
            {
                job.due = now;
            }
        }
        let due: Vec<_> = self.in_turn().filter(|sender| self.jobs[sender].due <= now).collect();
        due.iter().for_each(|&sender| self.end_flight(now, peers, log, sender));
        due
    }

    /// The streams with a job, beginning after the last that was served.
    fn in_turn(&self) -> impl Iterator<Item = SenderId> {
        let later = self.jobs.range(self.served..).skip_while(|(id, _)| **id == self.served);
        later.chain(self.jobs.range(..=self.served)).map(|(&sender, _)| sender)
    }

    /// Gives what the searches have left of the window to prefetching. A stream has `room` up to that index.
    pub fn end_round(&mut self, env: &mut Env, peers: &Peers, log: &Log, room: impl Fn(SenderId) -> u64) {
        let (now, grace) = (env.clock.now, self.grace(peers));
        for sender in Vec::from_iter(self.in_turn()) {
            let Some((job, stream)) = self.jobs.get_mut(&sender).zip(log.get(sender)) else { continue };
            job.update_overdue(now, stream, grace);
            while self.asks
                && job.prefetches()
                && self.window.room() > 0
                && job.prefetch(env, peers, stream, room(sender), &mut self.window)
            {
                self.served = sender;
            }
        }
        let flights = self.jobs.values().flat_map(|job| job.flight.iter().chain(job.prefetch.flights()));
        debug_assert_eq!(flights.map(|flight| flight.asked).sum::<usize>(), self.window.in_flight());
        self.overworked_since = (self.window.room() == 0).then(|| self.overworked_since.unwrap_or(now));
        self.next = self.jobs.values().map(|job| job.deadline(now)).min().unwrap_or(Time::NEVER);
    }

    /// Draws the lessons from a search's question that is answered in full, or has timed out.
    fn end_flight(&mut self, now: Time, peers: &mut Peers, log: &Log, sender: SenderId) {
        let Some(job) = self.jobs.get_mut(&sender) else { return };
        let Some(flight) = job.flight.take() else { return };
        self.window.note_end(now, peers, &flight);
        let Flight { peer, asked_through, asked, received, answer, .. } = flight;
        debug!(%sender, %peer, asked, received, is_answered = answer.is_some(), expired_through = answer.and_then(|answer| answer.expired).map(|(mark, _)| mark.index), "repair: a question has ended");
        let later_holes = job.later_holes.take().filter(|later_holes| later_holes.peer == peer);
        if log.get(sender).is_some_and(|stream| job.search.is_current(stream)) {
            let is_denied =
                answer.is_some_and(|answer| job.search.note_answer(now, peer, answer, asked_through));
            let pause = job.search.fail(&peers.rtt, is_denied.then_some(peer));
            if is_denied && job.search.candidates.have_enough_denied(peers) {
                job.later_holes = LaterHoles::after(later_holes, &flight);
            }
            job.due = if job.later_holes.is_some() { now } else { now + pause };
            job.offer = None;
            job.fruitless = if is_denied { job.fruitless } else { Some(peer) };
        }
    }

    /// The peers whose records have failed to come for long enough that they may be too large for the path.
    pub fn take_fruitless_peers(&mut self, now: Time) -> Vec<SenderId> {
        let stuck = self.jobs.values_mut().filter(|job| now >= job.search.candidates.began + STUCK_TIME);
        stuck.filter_map(|job| job.fruitless.take()).collect()
    }

    /// The index up to which a stream's missing records are overdue.
    pub fn overdue(&self, sender: SenderId) -> u64 {
        self.jobs.get(&sender).map_or(0, |job| job.overdue)
    }

    /// The search for what a stream lacks first. If it lacks nothing, its job ends.
    pub fn search(&mut self, now: Time, log: &Log, sender: SenderId) -> Option<&mut Search> {
        let Some(stream) = with_hole(log, sender) else {
            // Prefetches that are still on their way keep their room in the window.
            match self.jobs.get_mut(&sender).filter(|job| job.prefetch.flights().next().is_some()) {
                Some(job) => job.due = job.prefetch.deadline(),
                None => drop(self.jobs.remove(&sender)),
            }
            return None;
        };
        let job = self.jobs.get_mut(&sender)?;
        if !job.search.is_current(stream) {
            job.search.renew(now, stream);
            (job.due, job.later_holes) = (now, None);
        }
        Some(&mut job.search)
    }

    /// Sends a job's next question, if that is due and the window allows. There is `room` up to that index.
    pub fn ask(&mut self, env: &mut Env, peers: &Peers, log: &Log, sender: SenderId, room: u64) {
        let (now, grace) = (env.clock.now, self.grace(peers));
        let stream = with_hole(log, sender);
        let Some((job, stream)) = self.jobs.get_mut(&sender).zip(stream) else { return };
        debug_assert!(job.flight.is_none(), "a search has one question in flight");
        job.update_overdue(now, stream, grace);
        if !self.asks {
            let is_overdue = job.overdue >= job.search.index;
            job.due = if is_overdue { now + IDLE_PAUSE } else { job.next_overdue.1 };
        } else if job.due <= now && self.window.room() > 0 {
            job.ask(env, peers, stream, room, &mut self.window);
            if job.flight.is_some() {
                self.served = sender;
            }
        }
    }
}

/// What a stream lacks before it has started may be from before this node's time.
fn with_hole(log: &Log, sender: SenderId) -> Option<&Stream> {
    log.get(sender).filter(|stream| stream.is_started() && !stream.is_complete())
}
