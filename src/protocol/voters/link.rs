//! Carries notes to one other voter, reliably and in order, as the consensus library expects.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use bytes::Bytes;

use crate::{
    protocol::{
        outbox::Outbox,
        peers::{Peers, Roster},
        time::{Clock, Time},
    },
    wire::{Frame, Segment, SenderId},
};

/// Segments on their way.
const WINDOW: usize = 32;
/// The most that is queued for a voter that does not answer, and the largest note.
const MAX_BYTES: usize = 1 << 20;
const SEGMENT_OVERHEAD: usize = 24;
const LENGTH_BYTES: usize = 4;
const MAX_RETRY_PAUSE: Duration = Duration::from_millis(100);
const STUCK_TIME: Duration = Duration::from_secs(3);

pub struct Link {
    pub peer: SenderId,
    session: u32,
    /// Bytes that no segment holds yet, the segments that await their receipt with the times at which
    /// they were first sent, and where both end.
    unsent: VecDeque<u8>,
    unconfirmed: VecDeque<(Segment, Time)>,
    sent: u64,
    retry: Time,
    retries: u32,
    /// When the latest segment that has been confirmed was first sent.
    confirmed: Time,
    /// Since when a receipt has been due and none has come, in this session or an earlier one.
    silent_since: Time,
    /// The peer's session, how far it has come in turn, and what came early.
    peer_session: u32,
    received: u64,
    early: BTreeMap<u64, Bytes>,
    inbox: Vec<u8>,
}

impl Link {
    /// The peer may still have its end of an earlier link. Sessions restart less than once a second,
    /// so counting from this node's `uptime` makes this one new to it.
    pub fn new(peer: SenderId, uptime: Duration) -> Self {
        Self {
            peer,
            session: uptime.as_secs() as u32,
            unsent: VecDeque::new(),
            unconfirmed: VecDeque::new(),
            sent: 0,
            retry: Time::NEVER,
            retries: 0,
            confirmed: Time::LONG_AGO,
            silent_since: Time::NEVER,
            peer_session: 0,
            received: 0,
            early: BTreeMap::new(),
            inbox: Vec::new(),
        }
    }

    pub fn deadline(&self) -> Time {
        self.retry
    }

    /// The peer was running at some time after this.
    pub fn confirmed(&self) -> Time {
        self.confirmed
    }

    /// For how long a receipt has been due, and none has come.
    pub fn silence(&self, clock: &Clock) -> Duration {
        clock.watched(self.silent_since)
    }

    /// Whether the peer may have dropped its end. It then waits for a new session to begin.
    pub fn is_stuck(&self, clock: &Clock) -> bool {
        self.unconfirmed
            .front()
            .is_some_and(|&(_, sent)| clock.watched(sent.max(self.silent_since)) >= STUCK_TIME)
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    pub fn is_idle(&self) -> bool {
        self.unsent.is_empty() && self.unconfirmed.is_empty()
    }

    /// Sends nothing again until the next `flush`.
    pub fn pause(&mut self) {
        self.retry = Time::NEVER;
    }

    pub fn is_clogged(&self) -> bool {
        self.unsent.len() > MAX_BYTES
    }

    /// Gives up on what is queued. The peer notices, as it would a new connection.
    pub fn restart(&mut self) {
        self.session += 1;
        (self.unsent, self.unconfirmed, self.sent, self.retry) =
            (VecDeque::new(), VecDeque::new(), 0, Time::NEVER);
    }

    pub fn queue(&mut self, note: &[u8]) {
        self.unsent.extend((note.len() as u32).to_le_bytes());
        self.unsent.extend(note);
    }

    pub fn flush(&mut self, now: Time, outbox: &mut Outbox, peers: &Peers) {
        if now >= self.retry {
            self.retries += 1;
            self.retry = Time::NEVER;
            // A peer that stays silent is only prodded.
            let count = if self.retries > 3 { 1 } else { WINDOW };
            for (segment, _) in self.unconfirmed.iter().take(count) {
                outbox.send(peers.roster.path(self.peer), &Frame::Segment(segment.clone()));
            }
        }
        while !self.unsent.is_empty() && self.unconfirmed.len() < WINDOW {
            let bytes: Bytes =
                self.unsent.drain(..self.unsent.len().min(outbox.sizes.frame - SEGMENT_OVERHEAD)).collect();
            let segment = Segment { session: self.session, offset: self.sent, bytes };
            self.sent += segment.bytes.len() as u64;
            outbox.send(peers.roster.path(self.peer), &Frame::Segment(segment.clone()));
            self.unconfirmed.push_back((segment, now));
            self.silent_since = self.silent_since.min(now);
        }
        if self.retry == Time::NEVER && !self.unconfirmed.is_empty() {
            let timeout = peers.timeout(self.peer);
            self.retry = now + (timeout * (1 + self.retries / 2)).min(MAX_RETRY_PAUSE.max(timeout));
        }
    }

    pub fn handle_received(&mut self, now: Time, session: u32, offset: u64) {
        while session == self.session
            && let Some(&(_, sent)) = self.unconfirmed.front().filter(|(segment, _)| segment.offset < offset)
        {
            self.unconfirmed.pop_front();
            self.confirmed = sent;
            self.silent_since = if self.unconfirmed.is_empty() { Time::NEVER } else { now };
            (self.retry, self.retries) = (Time::NEVER, 0);
        }
    }

    /// Returns the notes that a segment completes.
    pub fn handle_segment(&mut self, outbox: &mut Outbox, roster: &Roster, segment: Segment) -> Vec<Vec<u8>> {
        if segment.session > self.peer_session {
            (self.peer_session, self.received, self.early, self.inbox) =
                (segment.session, 0, BTreeMap::new(), Vec::new());
        }
        let has_room =
            (self.early.len() < WINDOW || segment.offset == self.received) && self.inbox.len() <= MAX_BYTES;
        if segment.session == self.peer_session && segment.offset >= self.received && has_room {
            self.early.insert(segment.offset, segment.bytes);
        }
        while let Some(bytes) = self.early.remove(&self.received) {
            self.received += bytes.len() as u64;
            self.inbox.extend_from_slice(&bytes);
        }
        outbox.send(
            roster.path(self.peer),
            &Frame::Received { session: self.peer_session, offset: self.received },
        );
        std::iter::from_fn(|| {
            let end = LENGTH_BYTES + u32::from_le_bytes(*self.inbox.first_chunk()?) as usize;
            (end <= self.inbox.len()).then(|| self.inbox.drain(..end).skip(LENGTH_BYTES).collect())
        })
        .collect()
    }
}
