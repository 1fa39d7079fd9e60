//! What an origin knows of one reader, and how far that lets it send.
//!
//! Offsets are costs, counted from the start of the origin's stream.

use std::time::Duration;

use crate::{
    protocol::{
        log::{Log, Stream},
        time::{Clock, Time},
    },
    wire::Holding,
};

/// What an origin may send to a reader that has not said how far it has come, and the least window that one gives.
pub const MIN_WINDOW: u64 = 16 << 10;
/// How far through retention a reader may be behind: before it is asked how far it has come, before it slows the origin,
/// and at the end of a long silence.
const POLL_DEPTH: f64 = 0.25;
const MAX_DEPTH: f64 = 0.75;
const MAX_SILENT_DEPTH: f64 = 0.95;
/// After this, the origin sends on past a silent reader's window, as far as retention can make up for.
const SHORT_SILENCE: Duration = Duration::from_millis(250);
/// After these, it stops waiting for a reader that is silent, or that answers and delivers nothing.
pub const LONG_SILENCE: Duration = Duration::from_secs(3);
const LONG_STALL: Duration = Duration::from_secs(10);
/// For a reader that is not in the way yet.
const EARLY_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A slow reader lets a little through at a time, and counts as in the way for this long after each stop.
const BLAME_TIME: Duration = Duration::from_secs(1);
/// The most that an origin sends between two looks at its readers.
pub const MAX_STEP: u64 = 16 * MIN_WINDOW;

/// What one look at the readers goes by.
pub struct Look<'a> {
    pub clock: &'a Clock,
    pub log: &'a Log,
    pub own: &'a Stream,
    pub retain_bytes: usize,
    pub has_repair: bool,
    /// How much the origin will send before it looks again.
    pub step: u64,
    pub poll_interval: Duration,
}

pub struct Receiver {
    /// The offset that it has delivered to, and the one that it may be sent to.
    delivered: u64,
    limit: u64,
    /// Until it has said so, the index that the stream had reached when the origin first saw it.
    delivered_index: u64,
    has_reported: bool,
    polled: Time,
    /// When it was first asked since it last spoke.
    silent_since: Option<Time>,
    /// Since when it holds the origin back without progress, and when it last did.
    blocking: Option<Time>,
    last_blocked: Time,
    /// Whether the origin has stopped waiting for it, until it makes progress.
    pub is_left_behind: bool,
}

impl Receiver {
    pub fn new(own: &Stream) -> Self {
        let offset = own.cost_through_held();
        Self {
            delivered: offset,
            limit: offset + MIN_WINDOW,
            delivered_index: own.held().index,
            has_reported: false,
            polled: Time::LONG_AGO,
            silent_since: None,
            blocking: None,
            last_blocked: Time::LONG_AGO,
            is_left_behind: false,
        }
    }

    pub fn limit(&self) -> u64 {
        if self.is_left_behind { u64::MAX } else { self.limit }
    }

    pub fn is_in_the_way(&self, now: Time) -> bool {
        !self.is_left_behind && now < self.last_blocked + BLAME_TIME
    }

    pub fn handle_holding(&mut self, own: &Stream, holding: Holding) {
        self.silent_since = None;
        // A first report may well be behind the guess, as when the reader is back from across a partition.
        if holding.delivered > if self.has_reported { self.delivered_index } else { 0 } {
            let offset = own.cost_through_held();
            // It is waited for again from here, not from where it fell behind.
            if std::mem::take(&mut self.is_left_behind) || self.limit < offset {
                self.limit = offset;
            }
            let delivered = own.cost_through(holding.delivered);
            // A reader that is far behind lets the origin go at half its own pace, so it catches up.
            self.limit += delivered.saturating_sub(self.delivered).min(MAX_STEP) / 2;
            (self.delivered, self.delivered_index) = (delivered, holding.delivered);
            (self.has_reported, self.blocking) = (true, None);
        }
        self.limit = self.limit.max(self.delivered + u64::from(holding.window));
    }

    /// How far through retention the oldest record is that it may still need.
    fn depth(&self, look: &Look<'_>) -> f64 {
        let next = self.delivered_index.saturating_add(1);
        let by_log = match look.own.get(next) {
            Some(stored) => look.log.depth(look.clock.now, stored.arrived),
            None if next > look.own.held().index => 0.0,
            None => 1.0,
        };
        // The log counts only what has been delivered here, and the origin may be ahead of that.
        by_log.max(self.unconfirmed(look) as f64 / look.retain_bytes as f64)
    }

    fn unconfirmed(&self, look: &Look<'_>) -> u64 {
        look.own.cost_through_held().saturating_sub(self.delivered)
    }

    /// Raises the limit as far as retention allows, and notes whether the reader is in the way. Returns whether to ask it
    /// how far it has come. It takes up to `timeout` to answer.
    pub fn review(&mut self, look: &Look<'_>, timeout: Duration) -> bool {
        let (now, offset, depth) = (look.clock.now, look.own.cost_through_held(), self.depth(look));
        let silence = self
            .silent_since
            .map_or(Duration::ZERO, |since| look.clock.watched(since).saturating_sub(timeout));
        // The rest of the retention is made to last for as long as a silent reader is waited for.
        let most =
            MAX_DEPTH + (MAX_SILENT_DEPTH - MAX_DEPTH) * silence.div_duration_f64(LONG_SILENCE).min(1.0);
        if depth < most && (look.has_repair || silence >= SHORT_SILENCE) {
            let room = ((most - depth) * look.retain_bytes as f64) as u64;
            self.limit = self.limit.max(offset + room.min(2 * look.step));
        }
        if self.limit() > offset {
            self.blocking = None;
            let is_in_doubt =
                (depth >= POLL_DEPTH || !self.has_reported) && self.unconfirmed(look) >= MIN_WINDOW / 2;
            // Without repair, only its next answer opens the window further.
            let is_closing = !look.has_repair && self.limit() <= offset + look.step;
            let interval = if is_closing { look.poll_interval } else { EARLY_POLL_INTERVAL.max(timeout) };
            return (is_in_doubt || is_closing) && now >= self.polled + interval;
        }
        let since = *self.blocking.get_or_insert(now);
        self.last_blocked = now;
        self.is_left_behind = silence >= LONG_SILENCE || look.clock.watched(since) >= LONG_STALL;
        now >= self.polled + look.poll_interval
    }

    pub fn note_poll(&mut self, now: Time) {
        self.polled = now;
        self.silent_since.get_or_insert(now);
    }
}
