//! Spaces an origin's records out, at the rate that the network carries.
//!
//! Nobody acknowledges records. The origin asks its [`Panel`] for feedback instead, directly and in step with the
//! traffic. A question waits in the same queues as the records, so the rate is the window over its round trip.

use std::time::Duration;

use tracing::debug;

use super::panel::Panel;
use crate::{
    protocol::{
        congestion::{Controller, MAX_DELAY, Signs},
        env::Env,
        log::Log,
        peers::{MAX_SAMPLE, Peers},
        spread::Load,
        time::Time,
    },
    wire::{Feedback, Frame, SenderId, Stamp},
};

/// Added to the round trip. Feedback is sparse and timers are coarse, so a shorter loop would swing.
const LOOP_TIME: Duration = Duration::from_millis(10);
/// A stripe is what the rate allows in this time or more, and at most what one system call sends.
const STRIPE_TIME: Duration = Duration::from_millis(1);
const MAX_STRIPE_BYTES: f64 = 56e3;
/// After a pause, an origin may send at once what the rate allows in this time, and at least so many bytes.
const BURST_TIME: Duration = Duration::from_millis(8);
const MIN_BURST_BYTES: f64 = 16e3;
/// A question goes out for each sixteenth of a window, and at most for this many bytes of the cluster's traffic.
const MIN_QUESTION_BYTES: f64 = 12e3;
/// On a thin link that would be too seldom, so an origin that is held back asks at least this often.
const QUESTION_INTERVAL: Duration = Duration::from_millis(20);
/// An origin that is held back for this long is under load, however low its rate.
const STRAIN_TIME: Duration = Duration::from_millis(500);
/// An origin counts as active for this long after its last record.
const ACTIVE_TIME: Duration = Duration::from_secs(1);

/// A round trip, over which the rate is measured.
struct Round {
    began: Time,
    /// This node's bytes and the cluster's at the beginning.
    sent: u64,
    traffic: u64,
}

pub struct Pacer {
    controller: Controller,
    panel: Panel,
    /// The mean and the longest round trip without queues.
    bases: (Duration, Duration),
    round: Round,
    /// The bytes a second of the previous round.
    last_rate: f64,
    /// The bytes that may be sent at once, as of `refilled`. A record is sent if there are any, so it can be negative.
    tokens: f64,
    refilled: Time,
    /// Bytes since the start: those sent, and those before the latest question that was answered.
    sent: u64,
    answered: u64,
    /// When the latest question went out, and the cluster's bytes by then.
    asked: (Time, u64),
    /// The number of the current stripe, and the bytes in it.
    stripe: (u32, usize),
    /// While the origin is held back: when to try again, and since when it has been so.
    held_back: Option<(Time, Time)>,
    last_held_back: Time,
}

impl Pacer {
    pub fn new(now: Time, first_stripe: u32) -> Self {
        Self {
            controller: Controller::new(),
            panel: Panel::default(),
            bases: Default::default(),
            round: Round { began: now, sent: 0, traffic: 0 },
            last_rate: 0.0,
            tokens: MIN_BURST_BYTES,
            refilled: now,
            sent: 0,
            answered: 0,
            asked: (Time::LONG_AGO, 0),
            stripe: (first_stripe, 0),
            held_back: None,
            last_held_back: Time::LONG_AGO,
        }
    }

    /// When an origin that is held back should try again.
    pub fn deadline(&self) -> Time {
        self.held_back.map_or(Time::NEVER, |(retry, _)| retry)
    }

    fn round_trip(&self) -> Duration {
        LOOP_TIME + self.bases.0 + self.panel.typical().delay
    }

    /// Bytes a second.
    fn rate(&self) -> f64 {
        self.controller.window() / self.round_trip().as_secs_f64()
    }

    /// Readers that leave datagrams in their sockets are short of processor time, and a larger stripe costs them less.
    fn stripe_bytes(&self) -> f64 {
        let Signs { delay, queueing, .. } = self.panel.typical();
        (self.rate() * STRIPE_TIME.max(delay.saturating_sub(queueing)).as_secs_f64()).min(MAX_STRIPE_BYTES)
    }

    fn min_burst(&self) -> f64 {
        MIN_BURST_BYTES * self.controller.weight().max(0.25)
    }

    /// Whether so much has been sent since the latest answer that the readers, or the paths, may have stopped.
    fn awaits_answer(&self) -> bool {
        (self.sent - self.answered) as f64 >= (2.0 * self.controller.window()).max(self.min_burst())
    }

    /// Begins a turn of sending, and returns how many bytes it may take. With nobody to give feedback there is no limit:
    /// the readers then guard themselves by lagging.
    pub fn begin_turn(&mut self, now: Time, peers: &Peers, log: &Log, load: &Load) -> f64 {
        if !self.panel.fill(peers) {
            (self.answered, self.tokens) = (self.sent, MIN_BURST_BYTES);
            return f64::INFINITY;
        }
        if now >= self.round.began + self.round_trip() {
            self.end_round(now, peers, log, load.total);
        }
        let (rate, pause) = (self.rate(), now.since(std::mem::replace(&mut self.refilled, now)));
        let burst = (rate * BURST_TIME.as_secs_f64()).max(self.min_burst()).max(self.stripe_bytes());
        self.tokens = (self.tokens + rate * pause.as_secs_f64()).min(burst);
        // Small turns would make small stripes, which cost more to send and to relay.
        let is_early = self.held_back.is_some() && self.tokens < self.stripe_bytes() / 2.0;
        if self.awaits_answer() || is_early { 0.0 } else { self.tokens }
    }

    fn end_round(&mut self, now: Time, peers: &Peers, log: &Log, traffic: u64) {
        let next = Round { began: now, sent: self.sent, traffic };
        let round = std::mem::replace(&mut self.round, next);
        let sent = (self.sent - round.sent) as f64;
        self.last_rate = sent / now.since(round.began).as_secs_f64();
        self.bases = self.panel.round_trips(peers);
        if self.last_held_back >= round.began {
            let even_share = 1.0 / log.active_origins(now, ACTIVE_TIME) as f64;
            // A small flow must gain at least as fast as a large one, or the shares would never even out.
            let share = sent / (traffic - round.traffic).max(1) as f64;
            self.controller.set_weight(share.min(1.0).midpoint(even_share));
        }
    }

    /// How much of the window is in use.
    fn used(&self) -> f64 {
        (self.last_rate * self.round_trip().as_secs_f64()).max((self.sent - self.round.sent) as f64)
    }

    /// The number of the stripe that the next record belongs to.
    pub fn stripe(&self) -> u32 {
        self.stripe.0
    }

    pub fn note_sent(&mut self, env: &mut Env, peers: &Peers, load: &Load, bytes: usize) {
        self.sent += bytes as u64;
        self.tokens -= bytes as f64;
        self.stripe.1 += bytes;
        if self.stripe.1 as f64 >= self.stripe_bytes() {
            self.end_stripe(env, peers, load);
        }
    }

    fn end_stripe(&mut self, env: &mut Env, peers: &Peers, load: &Load) {
        self.stripe = (self.stripe.0.wrapping_add(1), 0);
        let is_overdue = self.held_back.is_some() && env.clock.now >= self.asked.0 + QUESTION_INTERVAL;
        if is_overdue
            || (load.total - self.asked.1) as f64 >= MIN_QUESTION_BYTES.max(self.controller.window() / 16.0)
        {
            self.ask(env, peers, load);
        }
    }

    fn ask(&mut self, env: &mut Env, peers: &Peers, load: &Load) {
        self.asked = (env.clock.now, load.total);
        let stamp = Stamp { micros: env.clock.now.0 as u32, sent: self.sent as u32 };
        let witness = self.panel.next_witness().and_then(|id| peers.roster.path(id));
        env.outbox.send(witness, &Frame::AskFeedback(stamp));
    }

    /// Ends a turn of sending. It `is_cut_short` if there was more to send, and nothing else stood in the way.
    pub fn end_turn(&mut self, env: &mut Env, peers: &Peers, load: &mut Load, is_cut_short: bool) {
        let now = env.clock.now;
        if self.stripe.1 > 0 {
            self.end_stripe(env, peers, load);
        }
        if !is_cut_short {
            self.held_back = None;
            return;
        }
        let retry = if self.awaits_answer() {
            if now >= self.asked.0 + self.round_trip() / 2 {
                self.ask(env, peers, load);
            }
            self.asked.0 + self.round_trip() / 2
        } else {
            now + Duration::from_secs_f64((self.stripe_bytes() - self.tokens).max(0.0) / self.rate())
        };
        let since = self.held_back.map_or(now, |(_, since)| since);
        (self.held_back, self.last_held_back) = (Some((retry, since)), now);
        if now >= since + STRAIN_TIME && !self.awaits_answer() {
            load.note_strain(now);
        }
    }

    pub fn handle_feedback(
        &mut self,
        env: &mut Env,
        peers: &mut Peers,
        load: &mut Load,
        from: SenderId,
        feedback: Feedback,
    ) {
        let (now, Stamp { micros, sent }) = (env.clock.now, feedback.stamp);
        let took = Duration::from_micros((env.clock.arrival.0 as u32).wrapping_sub(micros).into());
        let (asked, waited) =
            (env.clock.arrival - took, Duration::from_micros(feedback.waited_micros.into()));
        if took > MAX_SAMPLE || waited > took || !peers.roster.is_live(from) {
            return;
        }
        let queueing = peers.paths.note_round_trip(from, asked, took - waited);
        let Some(signs) = self.panel.read(from, feedback, queueing) else { return };
        let sent_since = (self.sent as u32).wrapping_sub(sent);
        let passed = self.sent.saturating_sub(sent_since.into()).saturating_sub(self.answered);
        self.answered += passed;
        // A question goes directly, but records take several hops, so the readers go on finding old losses for a while.
        if !self.controller.is_after_cut(asked - took.max(self.bases.1 + signs.delay) - LOOP_TIME) {
            return;
        }
        if !signs.is_congestion() {
            if now < self.last_held_back + self.round_trip() && self.used() * 3.0 >= self.controller.window()
            {
                // A TCP flow behind the longest queue gains speed by the square of its round trip, and so must this one.
                let slowest = LOOP_TIME + self.bases.0 + self.panel.longest_queue();
                let restraint = self.round_trip().div_duration_f64(slowest).min(1.0).powi(2);
                self.controller.grow(passed as f64 * restraint, self.panel.busier());
            }
            return;
        }
        self.controller.cut(now, signs, self.used());
        env.monitor.counters.congestions += 1;
        debug!(%from, ?signs, window = self.controller.window() as u64, "flow: congestion");
        // A poor link is no reason to give up the push while it does no harm.
        let does_harm = load.is_heavy(now) || signs.delay >= MAX_DELAY;
        for id in self.panel.note_cut().into_iter().filter(|_| does_harm) {
            env.outbox.send(peers.roster.path(id), &Frame::FallBehind);
        }
    }

    /// Due about once a second.
    pub fn sweep(&mut self, now: Time) {
        if now >= self.round.began + self.round_trip() + ACTIVE_TIME {
            // Nothing has been sent for a while, and the queues have drained.
            (self.last_rate, self.round.sent) = (0.0, self.sent);
            self.panel.forget_queues();
        }
        self.controller.age(self.used());
    }
}
