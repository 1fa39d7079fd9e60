//! Finds the paths that carry an `--mtu` above the base size.
//!
//! A router that drops a datagram for its size may tell nobody. So, as in RFC 8899, large datagrams go only to a member
//! that has lately answered an echo of that size. If its path narrows, they stop within seconds, and repair does the rest.

use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::{
    protocol::{env::Env, outbox::Outbox, peers::roster::Roster, time::Time},
    wire::{Frame, SenderId},
};

/// While a path is busy, it is tried this often. An answer holds for long enough that one may be lost.
const INTERVAL: Duration = Duration::from_secs(1);
const ANSWER_LIFE: Duration = Duration::from_millis(2500);

struct Trial {
    sent: Time,
    /// When the last echo was sent that got an answer.
    passed: Time,
}

#[derive(Default)]
pub struct WidePaths(FxHashMap<SenderId, Trial>);

impl WidePaths {
    /// Notes that there was enough for a member to fill a large datagram.
    pub fn note_demand(&mut self, env: &mut Env, roster: &Roster, id: SenderId) {
        let trial = self.0.entry(id).or_insert(Trial { sent: Time::LONG_AGO, passed: Time::LONG_AGO });
        if env.clock.now >= trial.sent + INTERVAL {
            trial.sent = env.clock.now;
            let size = env.outbox.sizes.mtu;
            env.outbox.send_singly(
                roster.path(id),
                &Frame::Echo { size: size as u16, is_answer: false },
                size,
            );
        }
    }

    pub(super) fn handle_answer(&mut self, outbox: &mut Outbox, from: SenderId) {
        if let Some(trial) = self.0.get_mut(&from) {
            trial.passed = trial.sent;
            outbox.wide_paths.get_or_insert_default().insert(from);
        }
    }

    pub(super) fn sweep(&mut self, now: Time, outbox: &mut Outbox) {
        self.0.retain(|_, trial| now < trial.sent + ANSWER_LIFE);
        let is_wide = |id: &SenderId| self.0.get(id).is_some_and(|trial| now < trial.passed + ANSWER_LIFE);
        outbox.wide_paths.get_or_insert_default().retain(is_wide);
    }
}
