//! Finds the paths that carry an `--mtu` above the base size.
//!
//! A router that drops a datagram for its size may tell nobody. So, as in RFC 8899, large datagrams go only to a member
//! that has lately answered a ping of that size. If its path narrows, they stop within seconds, and repair does the rest.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::stamp;
use crate::{
    protocol::{env::Env, outbox::Outbox, peers::roster::Roster, time::Time},
    wire::{Frame, SenderId},
};

/// While a path is busy, it is tried this often. An answer holds for long enough that one may be lost.
const INTERVAL: Duration = Duration::from_secs(1);
const ANSWER_LIFE: Duration = Duration::from_millis(2500);

struct Trial {
    nonce: u32,
    sent: Time,
    /// When the last ping was sent that got an answer.
    passed: Time,
}

#[derive(Default)]
pub struct WidePaths(FxHashMap<SenderId, Trial>);

impl WidePaths {
    /// Notes that there was enough for a member to fill a large datagram.
    pub fn note_demand(&mut self, env: &mut Env, roster: &Roster, id: SenderId) {
        let trial =
            self.0.entry(id).or_insert(Trial { nonce: 0, sent: Time::LONG_AGO, passed: Time::LONG_AGO });
        if env.clock.now >= trial.sent + INTERVAL {
            (trial.nonce, trial.sent) = (stamp::other_nonce(&mut env.rng), env.clock.now);
            env.outbox.send_singly(roster.path(id), &Frame::Ping(trial.nonce), env.outbox.sizes.mtu);
        }
    }

    /// Takes in an answer that has come directly.
    pub fn handle_ack(&mut self, outbox: &mut Outbox, from: SenderId, nonce: u32) {
        if let Some(trial) = self.0.get_mut(&from).filter(|trial| trial.nonce == nonce) {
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
