//! Asks for the holes behind a stream's first, so that a long path is not crossed once for each.
//!
//! These questions are only hopeful. Whatever they fail to bring is sought in earnest once it is the first hole.

use std::{ops::Range, time::Duration};

use rand::{Rng, RngExt, seq::IteratorRandom};

use super::flight::{FetchWindow, Flight, MAX_RANGES};
use crate::{
    protocol::{
        log::Stream,
        peers::{Peers, layout::spaced},
        time::Time,
    },
    wire::SenderId,
};

/// A node fetches from a few peers in turn, so that it knows their round trips.
const SOURCES: usize = 8;
/// What a peer has lacked is left alone for at least this long, and with so many such spans no more is asked for.
const MIN_REST: Duration = Duration::from_millis(20);
const MAX_RESTING: usize = 32;
/// About this many of the members that ask for a record a second time turn to its origin.
const ORIGINS_SHARE: u32 = 3;

#[derive(Default)]
pub struct Prefetch {
    /// Each with the time at which it ends.
    flights: Vec<(Flight, Time)>,
    /// Spans that a peer has lacked, and until when they are left alone.
    resting: Vec<(Range<u64>, Time)>,
    /// Every hole before this index has been asked for at least once.
    pub frontier: u64,
}

impl Prefetch {
    pub fn deadline(&self) -> Time {
        let ends = self.flights.iter().map(|&(_, end)| end).chain(self.resting.iter().map(|&(_, end)| end));
        ends.min().unwrap_or(Time::NEVER)
    }

    pub fn flights(&self) -> impl Iterator<Item = &Flight> {
        self.flights.iter().map(|(flight, _)| flight)
    }

    pub fn flights_mut(&mut self) -> impl Iterator<Item = (&mut Flight, &mut Time)> {
        self.flights.iter_mut().map(|(flight, end)| (flight, end))
    }

    pub fn is_asking_for(&self, index: u64) -> bool {
        self.flights().any(|flight| flight.span.contains(&index))
    }

    pub fn is_discouraged(&self) -> bool {
        self.resting.len() >= MAX_RESTING
    }

    pub fn add(&mut self, flight: Flight, end: Time) {
        self.flights.push((flight, end));
    }

    /// Ends the flights that are due, and returns whether there was one.
    pub fn end_flights(&mut self, now: Time, peers: &mut Peers, window: &mut FetchWindow) -> bool {
        let before = self.flights.len();
        self.resting.retain(|&(_, end)| now < end);
        for (flight, _) in self.flights.extract_if(.., |(_, end)| *end <= now) {
            window.note_end(now, peers, &flight);
            if flight.answer.is_some_and(|answer| usize::from(answer.sent) < flight.asked) {
                self.resting.push((flight.span, now + (now.since(flight.sent) / 2).max(MIN_REST)));
            }
        }
        self.flights.len() < before
    }

    /// The spans that a new question must leave out.
    pub fn spans(&self) -> impl Iterator<Item = Range<u64>> {
        self.flights()
            .map(|flight| flight.span.clone())
            .chain(self.resting.iter().map(|(span, _)| span.clone()))
    }
}

/// The first index and the length of the first holes up to the index `last` that lie between two `taken` spans, for
/// at most `most` records.
pub fn open_ranges(stream: &Stream, mut taken: Vec<Range<u64>>, last: u64, most: usize) -> Vec<(u64, u64)> {
    taken.sort_unstable_by_key(|span| span.start);
    let (mut from, mut left, mut ranges) = (0, most as u64, Vec::new());
    for span in taken.into_iter().chain(std::iter::once(last + 1..last + 1)) {
        for hole in stream.holes(from..span.start.min(last + 1)).take(MAX_RANGES) {
            let count = (hole.end - hole.start).min(left);
            if count == 0 {
                break;
            }
            ranges.push((hole.start, count));
            left -= count;
        }
        if !ranges.is_empty() {
            break;
        }
        from = from.max(span.end);
    }
    ranges
}

/// A relay to fetch from. A `first_try` stays in this node's zone, which spares the links between zones, and spares the
/// origin, which has the most to send. But a record may have been lost on its way to the zone, or to its first relay.
pub fn pick_source(rng: &mut impl Rng, peers: &Peers, origin: SenderId, first_try: bool) -> Option<SenderId> {
    let (layout, members) = (peers.roster.layout(), peers.roster.live_count() as u32);
    let is_usable = |id| peers.roster.is_live(id) && !peers.paths.is_broken(id);
    if !first_try && is_usable(origin) && rng.random_ratio(ORIGINS_SHARE, members + ORIGINS_SHARE) {
        return Some(origin);
    }
    let zone = layout.relays_near(if first_try || rng.random_ratio(1, 4) { peers.me } else { origin });
    let mut pick =
        |ring| spaced(ring, peers.me, SOURCES).filter(|&id| id != origin && is_usable(id)).choose(rng);
    pick(zone).or_else(|| pick(&layout.relays))
}
