//! The sending end of a session.
//!
//! As in RFC 8985, a segment is lost if one that was sent after it has arrived. If nothing is heard, a probe asks again.

use std::{collections::VecDeque, time::Duration};

use bytes::{Bytes, BytesMut};

use super::incoming::LENGTH_BYTES;
use crate::{
    protocol::{
        congestion::{Controller, LossMeter, Signs},
        time::{Clock, Time},
    },
    wire::{MAX_SEGMENT_FRAME_BYTES, MAX_SEGMENTS_AHEAD, Received, Segment, SessionId},
};

/// The most segments that are sent at once, and that are sent to a silent peer.
const MAX_BURST: usize = 128;
const PROBES: usize = 2;
/// The pause between probes grows with the silence, up to this.
const MAX_PROBE_PAUSE: Duration = Duration::from_millis(400);

/// A modest session queues for half a round trip, or for the first of these if that is longer. It may queue the second on
/// top, and so keeps a share of a link that others have filled.
const MODEST_QUEUE: Duration = Duration::from_micros(250);
const MODEST_BYTES: f64 = 3e3;

/// What a channel's receipts have shown of its peer, in any session.
#[derive(Clone, Copy)]
pub struct Receipts {
    /// When one last came.
    pub heard: Time,
    /// The peer was running at some time after this, since it has confirmed a segment that was first sent then.
    pub confirmed: Time,
    /// Since when a segment has waited for its confirmation, and none has come.
    pub silent_since: Time,
}

impl Default for Receipts {
    fn default() -> Self {
        Self { heard: Time::LONG_AGO, confirmed: Time::LONG_AGO, silent_since: Time::NEVER }
    }
}

struct Sent {
    bytes: Bytes,
    first_sent: Time,
    last_sent: Time,
    has_arrived: bool,
}

pub struct Outgoing {
    pub id: SessionId,
    unsent: BytesMut,
    /// The segments from the `first` on that has not arrived, their bytes, and the bytes of those that are on their way.
    sent: VecDeque<Sent>,
    first: u64,
    sent_bytes: usize,
    in_flight: usize,
    /// What the receiver has room for, from the first of those on.
    room: usize,
    is_established: bool,
    /// When the latest segment to arrive was sent, and the number that follows the highest to arrive.
    overtaken: (Time, u64),
    /// Probes count their pause from here.
    last_activity: Time,
    /// When a segment may have to be sent again.
    pub retry: Time,
    controller: Controller,
    /// While it gives way to other traffic: a window that keeps the path's queues short, as in FAST TCP.
    modest_window: Option<f64>,
    losses: LossMeter,
    least_round_trip: Duration,
    queueing: Duration,
}

impl Outgoing {
    pub fn new(id: SessionId, room: usize) -> Self {
        Self {
            id,
            unsent: BytesMut::new(),
            sent: VecDeque::new(),
            first: 0,
            sent_bytes: 0,
            in_flight: 0,
            room,
            is_established: false,
            overtaken: (Time::LONG_AGO, 0),
            last_activity: Time::LONG_AGO,
            retry: Time::NEVER,
            controller: Controller::new(),
            modest_window: None,
            losses: LossMeter::new(),
            least_round_trip: Duration::MAX,
            queueing: Duration::ZERO,
        }
    }

    /// The bytes that the receiver may not have yet.
    pub fn bytes(&self) -> usize {
        self.unsent.len() + self.sent_bytes
    }

    pub fn unsent_bytes(&self) -> usize {
        self.unsent.len()
    }

    /// How many more bytes may be on their way. One segment always may, since a receipt with more room may have been lost.
    pub fn window(&self) -> usize {
        let for_path = (self.modest_window.into_iter().fold(self.controller.window(), f64::min) as usize)
            .saturating_sub(self.in_flight);
        let window = for_path.min(self.room.saturating_sub(self.sent_bytes));
        if self.sent.len() < MAX_SEGMENTS_AHEAD { window.max(self.sent.is_empty().into()) } else { 0 }
    }

    pub fn set_modest(&mut self, is_modest: bool) {
        self.modest_window = is_modest.then(|| self.modest_window.unwrap_or(self.controller.window()));
    }

    pub fn queue(&mut self, message: &[u8]) {
        let length: [u8; LENGTH_BYTES] = (message.len() as u32).to_le_bytes();
        self.unsent.extend_from_slice(&length);
        self.unsent.extend_from_slice(message);
    }

    pub fn handle_receipt(&mut self, clock: &Clock, receipts: &mut Receipts, received: &Received) {
        // A receipt that a later one has overtaken knows less.
        let Some(confirmed) =
            received.next.checked_sub(self.first).filter(|&count| count <= self.sent.len() as u64)
        else {
            return;
        };
        let (confirmed, before) = (confirmed as usize, self.in_flight);
        let is_later = |at: usize| received.later.get(at / 8).is_some_and(|bits| bits >> (at % 8) & 1 == 1);
        let mut arrivals = 0;
        for (at, sent) in self.sent.iter_mut().enumerate().take(confirmed + received.later.len() * 8) {
            if !sent.has_arrived && (at < confirmed || is_later(at - confirmed)) {
                (sent.has_arrived, arrivals) = (true, arrivals + 1);
                self.in_flight -= sent.bytes.len() + MAX_SEGMENT_FRAME_BYTES;
                self.overtaken.1 = self.overtaken.1.max(self.first + at as u64 + 1);
            }
        }
        for sent in self.sent.drain(..confirmed) {
            self.sent_bytes -= sent.bytes.len();
            (receipts.confirmed, receipts.silent_since) = (sent.first_sent, clock.now);
        }
        if self.sent.is_empty() {
            receipts.silent_since = Time::NEVER;
        }
        (self.first, self.room, self.is_established) = (received.next, received.room as usize, true);
        (receipts.heard, self.last_activity) = (clock.now, clock.now);
        if arrivals == 0 {
            return;
        }

        let took = Duration::from_micros((clock.arrival.0 as u32).wrapping_sub(received.stamp).into());
        let round_trip = took.saturating_sub(Duration::from_micros(received.waited_micros.into()));
        self.overtaken.0 = self.overtaken.0.max(clock.arrival - took);
        self.least_round_trip = self.least_round_trip.min(round_trip);
        // One late receipt is a hiccup.
        self.queueing = (self.queueing * 3 + (round_trip - self.least_round_trip).min(MAX_PROBE_PAUSE)) / 4;
        if let Some(window) = &mut self.modest_window {
            let allowed = self.least_round_trip + (self.least_round_trip / 2).max(MODEST_QUEUE);
            let goal = *window * allowed.div_duration_f64(round_trip.max(allowed / 2)) + MODEST_BYTES;
            let rounds = ((before - self.in_flight) as f64 / *window).min(1.0);
            *window = (*window + rounds * (goal - *window) / 2.0).min(self.controller.window());
        }
        let signs = self.note_fate(clock.now, clock.arrival - took, arrivals, 0);
        if let Some(signs) = signs.filter(|_| before * 2 >= self.controller.window() as usize) {
            self.controller.grow((before - self.in_flight) as f64, signs);
        }
    }

    /// Cuts the window if segments that were `sent` then show congestion. Returns the signs if they show a sound path.
    fn note_fate(&mut self, now: Time, sent: Time, arrived: u32, lost: u32) -> Option<Signs> {
        let (surges, queueing) = (self.losses.surges, self.queueing);
        self.losses.note(arrived, lost);
        let signs =
            Signs { queueing, delay: queueing, has_lost: lost > 0, has_surged: self.losses.surges > surges };
        if !self.controller.is_after_cut(sent) {
            return None;
        }
        if signs.is_congestion() {
            self.controller.cut(now, signs, f64::INFINITY);
        }
        (!signs.is_congestion()).then_some(signs)
    }

    /// The segments that are due, each of at most `size` bytes. The peer takes up to `timeout` to answer.
    pub fn poll(
        &mut self,
        now: Time,
        receipts: &mut Receipts,
        timeout: Duration,
        size: usize,
    ) -> Vec<Segment> {
        let patience = timeout + self.queueing * 2;
        let probe_pause = (now.since(receipts.silent_since) / 8).min(MAX_PROBE_PAUSE).max(patience);
        let (mut due, next_loss) = self.find_lost(now, patience, size);
        if due.is_empty() && now >= self.last_activity + probe_pause {
            due.extend((0..self.sent.len()).filter(|&at| !self.sent[at].has_arrived).take(PROBES));
        }
        while !self.unsent.is_empty() && self.window() > 0 && due.len() < MAX_BURST {
            let bytes = self.unsent.split_to(self.unsent.len().min(size)).freeze();
            self.sent_bytes += bytes.len();
            self.in_flight += bytes.len() + MAX_SEGMENT_FRAME_BYTES;
            due.push(self.sent.len());
            self.sent.push_back(Sent { bytes, first_sent: now, last_sent: now, has_arrived: false });
            receipts.silent_since = receipts.silent_since.min(now);
        }
        if self.unsent.is_empty() {
            // An idle channel keeps no buffer.
            self.unsent = BytesMut::new();
        }
        if !due.is_empty() {
            self.last_activity = now;
        }
        self.retry =
            if self.sent.is_empty() { Time::NEVER } else { next_loss.min(self.last_activity + probe_pause) };

        let segment = |at: usize| {
            self.sent[at].last_sent = now;
            let (number, bytes) = (self.first + at as u64, self.sent[at].bytes.clone());
            Segment {
                session: self.id,
                number,
                is_established: self.is_established,
                stamp: now.0 as u32,
                bytes,
            }
        };
        due.into_iter().map(segment).collect()
    }

    /// The places of the segments to send again, and when to look for more.
    fn find_lost(&mut self, now: Time, patience: Duration, size: usize) -> (Vec<usize>, Time) {
        let most = (self.controller.window() as usize / size).clamp(1, MAX_BURST);
        let (mut lost, mut next) = (Vec::new(), Time::NEVER);
        for (at, sent) in self.sent.iter().enumerate() {
            // Of segments that were sent at one moment, the lower numbers went first.
            if sent.has_arrived || (sent.last_sent, self.first + at as u64) >= self.overtaken {
                continue;
            }
            match sent.last_sent + patience {
                due if due > now => next = next.min(due),
                _ if lost.len() < most => lost.push(at),
                _ => next = next.min(now + patience),
            }
        }
        if let Some(latest) = lost.iter().map(|&at| self.sent[at].last_sent).max() {
            self.note_fate(now, latest, 0, lost.len() as u32);
        }
        (lost, next)
    }

    /// Due about once a second.
    pub fn sweep(&mut self) {
        self.controller.age(self.in_flight as f64);
        self.queueing /= 2;
        self.sent.shrink_to(self.sent.len() * 4);
    }
}
