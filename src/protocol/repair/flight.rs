//! A question on its way, and the window that limits the records asked for over all streams.

use std::{ops::Range, time::Duration};

use crate::{
    protocol::{
        congestion::{Controller, LossMeter, Signs},
        peers::Peers,
        settings::DEFAULT_MTU,
        time::Time,
    },
    wire::{Answer, SenderId},
};

/// The most ranges in one question, which fit the smallest datagram, and how many of them skip no hole.
pub const MAX_RANGES: usize = 20;
pub const RANGES_IN_ORDER: usize = MAX_RANGES / 2;
const MAX_WINDOW: usize = 4096;
/// A peer sends its answer all at once, so a question asks for only a part of the window.
const MIN_FLIGHT: usize = 4;
const MAX_FLIGHT: usize = 64;
const MAX_BACKOFF: Duration = Duration::from_millis(300);

pub struct Flight {
    pub peer: SenderId,
    pub nonce: u32,
    pub sent: Time,
    /// From the first record asked for to the last.
    pub span: Range<u64>,
    /// It asks for every missing record of its span up to this index.
    pub asked_through: u64,
    /// Counts of records.
    pub asked: usize,
    pub received: usize,
    pub first_arrival: Option<Time>,
    /// The window's count of pushed records when it was sent.
    pushed: u64,
    /// The answer, which may have overtaken some of the records.
    pub answer: Option<Answer>,
}

impl Flight {
    /// A question for at most `asked` of the records in `ranges`, which are first indexes and counts. The first
    /// [`RANGES_IN_ORDER`] of them must be consecutive holes.
    pub fn new(peer: SenderId, nonce: u32, sent: Time, ranges: &[(u64, u64)], asked: usize) -> Self {
        let end_of = |ranges: &[(u64, u64)]| ranges.last().map_or(0, |&(first, count)| first + count);
        let span = ranges.first().map_or(0, |&(first, _)| first)..end_of(ranges);
        let asked_through = end_of(&ranges[..ranges.len().min(RANGES_IN_ORDER)]).saturating_sub(1);
        Self {
            peer,
            nonce,
            sent,
            span,
            asked_through,
            asked,
            received: 0,
            first_arrival: None,
            pushed: 0,
            answer: None,
        }
    }

    /// How much longer to wait, now that something has come.
    pub fn patience(&self, peers: &Peers) -> Duration {
        match self.answer {
            Some(answer) if self.received >= answer.sent.into() => Duration::ZERO,
            Some(_) => peers.timeout(self.peer) / 2,
            None => peers.timeout(self.peer) * 2,
        }
    }
}

/// It counts records, and takes each for a full datagram.
pub struct FetchWindow {
    controller: Controller,
    losses: LossMeter,
    in_flight: usize,
    /// When it was last full.
    filled: Time,
    /// The time in queues of the latest answer, and what silence has added to the wait for the next.
    queueing: Duration,
    backoff: Duration,
    /// How many records the push has brought since the start, and how many it brings during a typical flight.
    pub pushed: u64,
    pushed_in_flight: f64,
}

impl FetchWindow {
    pub fn new() -> Self {
        Self {
            controller: Controller::new(),
            losses: LossMeter::new(),
            in_flight: 0,
            filled: Time::LONG_AGO,
            queueing: Duration::ZERO,
            backoff: Duration::ZERO,
            pushed: 0,
            pushed_in_flight: 0.0,
        }
    }

    /// Repair may always go at half the push's rate. The origins then meet the queue and give way, as they should:
    /// what they send behind a hole cannot be delivered.
    fn size(&self) -> usize {
        ((self.controller.window() / DEFAULT_MTU as f64).max(self.pushed_in_flight / 2.0) as usize)
            .min(MAX_WINDOW)
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// How many records may still be asked for.
    pub fn room(&self) -> usize {
        self.size().saturating_sub(self.in_flight)
    }

    /// How many one question should ask for, if others follow it.
    pub fn flight_size(&self) -> usize {
        (self.size() / 4).clamp(MIN_FLIGHT, MAX_FLIGHT).min(self.room())
    }

    /// What the queues add to the wait for an answer.
    pub fn queueing(&self) -> Duration {
        self.queueing
    }

    /// What a question that nobody waits for should add to it. Asking again too soon only lengthens the queues.
    pub fn caution(&self) -> Duration {
        self.backoff.max(self.queueing * 2)
    }

    pub fn note_departure(&mut self, flight: &mut Flight) {
        self.in_flight += flight.asked;
        flight.pushed = self.pushed;
        if self.room() == 0 {
            self.filled = flight.sent;
        }
    }

    /// Frees the room of a flight that is answered in full or has timed out, and draws the lessons from it. One that
    /// has brought nothing says more about the peer than about the path.
    pub fn note_end(&mut self, now: Time, peers: &mut Peers, flight: &Flight) {
        self.in_flight -= flight.asked;
        self.pushed_in_flight += ((self.pushed - flight.pushed) as f64 - self.pushed_in_flight) / 8.0;
        let is_silent = flight.answer.is_none() && flight.received == 0;
        self.backoff = if is_silent {
            now.since(flight.sent).max(self.backoff).min(MAX_BACKOFF)
        } else {
            self.backoff * 3 / 4
        };
        let Some(arrival) = flight.first_arrival else { return };
        let latest = peers.paths.note_round_trip(flight.peer, flight.sent, arrival.since(flight.sent));
        // A detour's round trip is not comparable with the direct path's, and one late answer is a hiccup.
        let latest = if peers.paths.is_broken(flight.peer) { Duration::ZERO } else { latest };
        let queueing = latest.min(std::mem::replace(&mut self.queueing, latest));
        let lost =
            flight.answer.map_or(flight.asked, |answer| answer.sent.into()).saturating_sub(flight.received);
        let surges = self.losses.surges;
        self.losses.note(flight.received.min(flight.asked) as u32, lost.min(flight.asked) as u32);
        let signs =
            Signs { queueing, delay: queueing, has_lost: lost > 0, has_surged: self.losses.surges > surges };
        if !self.controller.is_after_cut(flight.sent) {
            return;
        }
        if signs.is_congestion() {
            self.controller.cut(now, signs, f64::INFINITY);
        } else if self.filled >= flight.sent && self.size() < MAX_WINDOW {
            self.controller.grow((flight.received * DEFAULT_MTU) as f64, signs);
        }
    }

    /// Due about once a second.
    pub fn sweep(&mut self) {
        self.controller.age((self.in_flight * DEFAULT_MTU) as f64);
        (self.queueing, self.backoff, self.pushed_in_flight) =
            (self.queueing / 2, self.backoff / 2, self.pushed_in_flight / 2.0);
    }
}
