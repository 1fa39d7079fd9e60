//! The work on one incomplete stream: the search for its first hole, and the prefetching of the others.

use std::time::Duration;

use rand::{Rng, RngExt};
use tracing::debug;

use super::{
    flight::{FetchWindow, Flight},
    later_holes::{LaterHoles, choose_ranges},
    prefetch::{Prefetch, open_ranges, pick_source},
    search::Search,
};
use crate::{
    protocol::{
        env::Env,
        log::Stream,
        peers::{Peers, Role},
        time::Time,
    },
    wire::{Frame, Nack, Route, SenderId},
};

/// A search that has stopped prefetching has the only question in flight, and may ask for at least this many records.
const SEARCH_FLIGHT: usize = 16;
pub const IDLE_PAUSE: Duration = Duration::from_millis(10);

pub struct Job {
    /// When the search's question ends, or its next is due.
    pub due: Time,
    /// Records up to this index are overdue: the push would have brought them by now. Later ones are not asked
    /// for, or every datagram that overtakes another would cause a NACK.
    pub overdue: u64,
    /// The index up to which records will be overdue next, and when.
    pub next_overdue: (u64, Time),
    /// Who has offered bulk records, and up to which index.
    pub offer: Option<(SenderId, u64)>,
    /// The last peer that neither filled the hole nor said that it cannot.
    pub fruitless: Option<SenderId>,
    pub search: Search,
    pub later_holes: Option<LaterHoles>,
    /// The search has one question in flight.
    pub flight: Option<Flight>,
    pub prefetch: Prefetch,
}

impl Job {
    pub fn new(stream: &Stream, search: Search, overdue_at: Time) -> Self {
        Self {
            due: overdue_at,
            overdue: 0,
            next_overdue: (stream.head.index, overdue_at),
            offer: None,
            fruitless: None,
            search,
            later_holes: None,
            flight: None,
            prefetch: Prefetch::default(),
        }
    }

    fn sender(&self) -> SenderId {
        self.search.candidates.origin
    }

    /// Whether peers tend to have what is missing. If not, asking for more than the search does would be a waste.
    pub fn prefetches(&self) -> bool {
        self.search.candidates.is_hopeful()
    }

    pub fn deadline(&self, now: Time) -> Time {
        let more_overdue = if self.prefetches() { self.next_overdue.1 } else { Time::NEVER };
        // What waits for the window stays due, and runs when a flight ends.
        [self.due, more_overdue]
            .into_iter()
            .filter(|&due| due > now)
            .fold(self.prefetch.deadline(), Time::min)
    }

    /// Leaves the records that have become known since the last step to the push for the `grace`.
    pub fn update_overdue(&mut self, now: Time, stream: &Stream, grace: Duration) {
        if now >= self.next_overdue.1 {
            self.overdue = std::mem::replace(&mut self.next_overdue, (stream.head.index, now + grace)).0;
        }
    }

    /// Its flights, each with the time at which it ends.
    pub fn flights_mut(&mut self) -> impl Iterator<Item = (&mut Flight, &mut Time)> {
        self.prefetch.flights_mut().chain(self.flight.as_mut().map(|flight| (flight, &mut self.due)))
    }

    /// The offer that covers a record, the route to ask by, and the last index to ask for.
    fn source_of(&self, index: u64, room: u64) -> (Option<SenderId>, Route, u64) {
        match self.offer.filter(|&(_, offered)| offered >= index) {
            Some((peer, offered)) => (Some(peer), Route::Fetch, offered.min(room)),
            None => (None, Route::Repair, self.overdue.min(room)),
        }
    }

    /// Sends the search's next question, for records up to the index `room`.
    pub fn ask(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        stream: &Stream,
        room: u64,
        window: &mut FetchWindow,
    ) {
        let (now, sender, index) = (env.clock.now, self.sender(), self.search.index);
        let (offerer, route, through) = self.source_of(index, room);
        let mut holes = stream.holes(0..through + 1).peekable();
        if holes.peek().is_none() || self.prefetch.is_asking_for(index) {
            let is_early = through < index && index <= room;
            self.due = if is_early { self.next_overdue.1 } else { now + IDLE_PAUSE };
            return;
        }
        let ranges = if self.prefetches() {
            let taken = self.prefetch.flights().map(|flight| flight.span.clone()).collect();
            open_ranges(stream, taken, through, window.flight_size())
        } else {
            choose_ranges(&mut env.rng, holes, self.search.candidates.was_denied(), self.later_holes)
        };
        let source = offerer.or(self.later_holes.map(|later_holes| later_holes.peer));
        let Some(peer) = source.or_else(|| self.choose_peer(&mut env.rng, peers, stream.informant)) else {
            self.due = now + self.search.fail(&peers.rtt, None).max(IDLE_PAUSE);
            return;
        };

        debug!(%sender, %peer, from_and_count = ?ranges, "repair: asking for records");
        let most = window.flight_size().max(SEARCH_FLIGHT).min(window.room());
        let mut flight = self.send_nack(env, peers, (peer, route), ranges, most);
        window.note_departure(&mut flight);
        self.flight = Some(flight);
        self.due = now + self.search.candidates.timeout(peers.timeout(peer)) + window.queueing();
    }

    /// Asks a peer for at most `most` of the records in `ranges`.
    fn send_nack(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        (peer, route): (SenderId, Route),
        ranges: Vec<(u64, u64)>,
        most: usize,
    ) -> Flight {
        let limit = ranges.iter().map(|&(_, count)| count).sum::<u64>().min(most as u64) as u16;
        let flight = Flight::new(peer, env.rng.random(), env.clock.now, &ranges, limit.into());
        let (sender, nonce) = (self.sender(), flight.nonce);
        env.outbox.send(peers.roster.path(peer), &Frame::Nack(Nack { sender, nonce, route, limit, ranges }));
        env.monitor.counters.repair_requests += u64::from(route == Route::Repair);
        self.prefetch.frontier = self.prefetch.frontier.max(flight.span.end);
        flight
    }

    /// The search begins with whoever told of the head, unless that one is in another zone or is to be spared.
    fn choose_peer(
        &self,
        rng: &mut impl Rng,
        peers: &Peers,
        informant: Option<SenderId>,
    ) -> Option<SenderId> {
        let (layout, candidates) = (peers.roster.layout(), &self.search.candidates);
        let is_fit = |&id: &SenderId| {
            layout.zone_of(id) == layout.zone_of(peers.me)
                && !matches!(layout.role(id), Some(Role::Edge | Role::Lagging))
        };
        let first = match informant {
            Some(_) if candidates.was_denied() => pick_source(rng, peers, self.sender(), false),
            Some(id) if !is_fit(&id) => pick_source(rng, peers, self.sender(), true).or(informant),
            _ => informant,
        };
        candidates.choose_peer(rng, peers, self.search.preferred_peer(first))
    }

    /// Asks for more holes up to the index `room`, and returns whether there were any.
    pub fn prefetch(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        stream: &Stream,
        room: u64,
        window: &mut FetchWindow,
    ) -> bool {
        let (now, sender) = (env.clock.now, self.sender());
        if self.prefetch.is_discouraged() {
            return false;
        }
        // The first missing record is the search's.
        let mut taken: Vec<_> =
            self.prefetch.spans().chain(self.flight.iter().map(|flight| flight.span.clone())).collect();
        taken.push(0..stream.held().index + 2);
        let (offerer, route, through) = self.source_of(self.overdue, room);
        let ranges = open_ranges(stream, taken, through, window.flight_size());
        let Some(&(first, _)) = ranges.first() else { return false };
        let is_first_try = first >= self.prefetch.frontier;
        let source =
            offerer.or_else(|| pick_source(&mut env.rng, peers, sender, is_first_try)).or(stream.informant);
        let Some(peer) = source.filter(|&id| peers.roster.is_live(id)) else { return false };
        let mut flight = self.send_nack(env, peers, (peer, route), ranges, window.room());
        window.note_departure(&mut flight);
        self.prefetch.add(flight, now + peers.timeout(peer) + window.caution());
        true
    }
}
