//! Whether this node keeps up with the push, or *lags*: it is then pushed nothing, and fetches at its own pace.
//!
//! So a thin link is not flooded, and does not set the pace of the cluster.

use std::time::Duration;

use crate::protocol::{congestion::LossMeter, log::Intake, time::Time};

/// A node lags once its repair has had more to fetch than it could for this long.
const PATIENCE: Duration = Duration::from_secs(1);
/// It also lags if it loses most of what is sent to it, and at least so many datagrams, in two such spans in a row. An
/// origin cannot tell it so then, since the questions and the answers are lost too.
const FLOOD_SPAN: Duration = Duration::from_millis(200);
const MIN_FLOOD: u64 = 32;
/// It lags for at least this long. Each try at the push that fails costs the origins a moment, so the time doubles.
const MIN_SPELL: Duration = Duration::from_secs(2);
const MAX_SPELL: Duration = Duration::from_secs(64);
/// Among equal links one is always the fullest. If a node that was told to lag then fetches this share of what is
/// published, the origins have gained little by it, and it refuses to for a while.
const NEARLY_KEEPING_UP: f64 = 0.65;
const REFUSAL_TIME: Duration = Duration::from_secs(60);

pub struct Lag {
    /// Set when an origin has found that this node alone holds it back.
    pub is_called_for: bool,
    is_lagging: bool,
    /// When that last changed.
    since: Time,
    spell: Duration,
    /// If it lags because it was told to: the counts at that time.
    on_trial: Option<Intake>,
    refuses_until: Time,
    span: Span,
}

/// The beginning of a span over which loss is judged.
struct Span {
    began: Time,
    /// The counts of datagrams by then.
    received: u64,
    lost: u64,
    follows_flood: bool,
}

impl Lag {
    pub fn new() -> Self {
        Self {
            is_called_for: false,
            is_lagging: false,
            since: Time::LONG_AGO,
            spell: MIN_SPELL,
            on_trial: None,
            refuses_until: Time::LONG_AGO,
            span: Span { began: Time::LONG_AGO, received: 0, lost: 0, follows_flood: false },
        }
    }

    pub fn is_lagging(&self) -> bool {
        self.is_lagging
    }

    fn is_flooded(&mut self, now: Time, inflow: &LossMeter) -> bool {
        let Span { began, received, lost, follows_flood } = self.span;
        if now < began + FLOOD_SPAN {
            return false;
        }
        let is_flood = inflow.lost - lost >= MIN_FLOOD.max((inflow.received - received) * 3 / 2);
        self.span =
            Span { began: now, received: inflow.received, lost: inflow.lost, follows_flood: is_flood };
        is_flood && follows_flood
    }

    /// Repair has been `overworked` for so long. Returns whether the node lags, if that changes.
    pub fn review(
        &mut self,
        now: Time,
        overworked: Option<Duration>,
        inflow: &LossMeter,
        intake: Intake,
    ) -> Option<bool> {
        let (is_called_for, is_flooded) =
            (std::mem::take(&mut self.is_called_for), self.is_flooded(now, inflow));
        let lags = if self.is_lagging {
            let nearly_keeps_up = |then: Intake| {
                (intake.stored - then.stored) as f64 >= NEARLY_KEEPING_UP * (intake.known - then.known) as f64
            };
            if now >= self.since + MIN_SPELL && self.on_trial.is_some_and(nearly_keeps_up) {
                self.refuses_until = now + REFUSAL_TIME;
                false
            } else {
                overworked.is_some() || now < self.since + self.spell
            }
        } else {
            self.on_trial = is_called_for.then_some(intake);
            is_flooded
                || (now >= self.refuses_until
                    && (is_called_for || overworked.is_some_and(|time| time >= PATIENCE)))
        };
        if lags == self.is_lagging {
            return None;
        }
        if lags {
            let has_relapsed = now < self.since + MAX_SPELL;
            self.spell = if has_relapsed { (self.spell * 2).min(MAX_SPELL) } else { MIN_SPELL };
        }
        (self.is_lagging, self.since) = (lags, now);
        Some(lags)
    }
}
