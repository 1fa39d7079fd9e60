//! The window: how many bytes a round trip may carry.
//!
//! While the queues are short it grows ever faster, so that a long, fat path fills within seconds. Once they build, it
//! grows by a datagram a round trip, and congestion cuts it as it cuts TCP's. So it takes what is free, and shares what
//! is not (RFC 8085, section 3.1). Compound TCP and YeAH-TCP mix the two ways of growing alike.

use std::time::Duration;

use crate::protocol::{settings::DEFAULT_MTU, time::Time};

const INITIAL_WINDOW: f64 = 20e3;
/// Loss may be the link's own, so it cuts no further than the first. A long queue cuts down to the second.
const MIN_WINDOW: f64 = 16e3;
const MIN_QUEUED_WINDOW: f64 = 4e3;
/// A shorter queue may be noise, and says nothing about why a datagram was lost.
const QUEUE_SIGN: Duration = Duration::from_millis(8);
/// Longer queues would soon make the failure detector's probes late.
pub const MAX_DELAY: Duration = Duration::from_millis(100);
/// What congestion leaves of the window, as in CUBIC (RFC 9438).
const CUT: f64 = 0.7;
/// A deep cut empties a long queue, so that the path's own round trip shows again.
const DEEP_CUT: f64 = 0.5;
/// Loss without a queue is often a host's hiccup. If it is not, it comes again in the next round trip.
const MILD_CUT: f64 = 0.85;
/// By how much the growth in a round speeds up with each round of short queues.
const ACCELERATION: f64 = 1.0 / 64.0;
/// A datagram a round would take minutes to fill a fat path whose delay is merely noisy.
const MIN_GAIN: f64 = 0.01;
const MAX_GAIN: f64 = 0.25;

/// What one answer says about its path.
#[derive(Clone, Copy, Debug, Default)]
pub struct Signs {
    /// The time in the network's queues, and that with the time in the peer's socket.
    pub queueing: Duration,
    pub delay: Duration,
    pub has_lost: bool,
    pub has_surged: bool,
}

impl Signs {
    pub fn is_congestion(&self) -> bool {
        self.has_surged || (self.has_lost && self.queueing >= QUEUE_SIGN) || self.delay >= MAX_DELAY
    }
}

pub struct Controller {
    window: f64,
    /// This node's part of all the traffic. Origins share every link, and together should be no greedier than one.
    weight: f64,
    /// Until the first congestion, the window doubles.
    is_starting: bool,
    /// For how many round trips the queues have been short.
    calm_rounds: f64,
    /// The queue at the latest congestion, which shows how long they can get.
    full_queue: Duration,
    last_cut: Time,
}

impl Controller {
    pub fn new() -> Self {
        Self {
            window: INITIAL_WINDOW,
            weight: 1.0,
            is_starting: true,
            calm_rounds: 0.0,
            full_queue: QUEUE_SIGN * 2,
            last_cut: Time::LONG_AGO,
        }
    }

    pub fn window(&self) -> f64 {
        self.window
    }

    pub fn weight(&self) -> f64 {
        self.weight
    }

    pub fn set_weight(&mut self, weight: f64) {
        // Origins that start together share one initial window. Later their windows are what they have earned.
        if self.is_starting && weight < self.weight {
            self.window *= weight / self.weight;
        }
        self.weight = weight;
        self.window = self.window.max(MIN_QUEUED_WINDOW * weight);
    }

    /// Whether the answer to a question that was `sent` then can show what the latest cut has done.
    pub fn is_after_cut(&self, sent: Time) -> bool {
        sent > self.last_cut
    }

    /// Answers congestion. Of the window, `used` bytes were in use.
    pub fn cut(&mut self, now: Time, signs: Signs, used: f64) {
        let cut = match signs.queueing {
            queue if queue >= MAX_DELAY => DEEP_CUT,
            _ if signs.delay < QUEUE_SIGN && !self.is_starting => MILD_CUT,
            _ => CUT,
        };
        let left = self.window.min(used) * cut;
        let least = if signs.delay >= MAX_DELAY / 2 { MIN_QUEUED_WINDOW } else { MIN_WINDOW };
        self.window = left.max(least * self.weight).min(self.window);
        (self.is_starting, self.calm_rounds, self.last_cut) = (false, 0.0, now);
        self.full_queue = signs.queueing.clamp(QUEUE_SIGN * 2, MAX_DELAY);
    }

    /// Notes that so many `bytes` of a full window have come through, and what the `path` was like.
    pub fn grow(&mut self, bytes: f64, path: Signs) {
        let rounds = (bytes / self.window).min(1.0);
        let is_calm = path.queueing < self.full_queue / 3 && path.delay < MAX_DELAY / 4;
        self.calm_rounds =
            if is_calm { self.calm_rounds + rounds } else { (self.calm_rounds - 4.0 * rounds).max(0.0) };
        let gain = match is_calm {
            true if self.is_starting => 1.0,
            true => (MIN_GAIN + self.calm_rounds * ACCELERATION).min(MAX_GAIN),
            false => MIN_GAIN,
        };
        self.window += rounds * (self.window * gain).max(DEFAULT_MTU as f64 * self.weight);
    }

    /// Lets a window that is not in use shrink, since others may have taken its room. Due about once a second.
    pub fn age(&mut self, used: f64) {
        self.window = (self.window * 0.9).max(used * 2.0).max(INITIAL_WINDOW).min(self.window);
    }
}
