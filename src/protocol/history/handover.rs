//! Keeps a node that leaves from taking the only copy of the history with it.
//!
//! A node without seeds is ready at once, since it cannot know that it has had a cluster. So the next one may be stopped
//! before it has even found that node again.

use std::time::Duration;

use super::sources::{ENOUGH_PEERS, likely_peers};
use crate::{
    protocol::{
        env::Env,
        peers::Peers,
        roll_call::{Pace, RollCall},
        time::Time,
    },
    wire::Question,
};

/// A member that has been called answers within this time.
const CALL_TIME: Duration = Duration::from_millis(500);
const PACE: Pace = Pace { first_wave: 2, max_wave: 2, min_pause: Duration::from_millis(10), ..Pace::QUICK };

pub struct Handover {
    pub call: RollCall,
    /// It waits no longer than the first, and than the second if there is nobody to ask.
    end: Time,
    end_if_alone: Time,
}

impl Handover {
    /// With `has_called`, a member that is not live may yet answer.
    pub fn new(env: &mut Env, timeout: Duration, has_called: bool) -> Self {
        let now = env.clock.now;
        let end_if_alone = if has_called { now + CALL_TIME } else { now };
        Self { call: RollCall::new(env, PACE), end: now + timeout, end_if_alone }
    }

    /// Asks the members whether they have their copy. Returns whether to wait for one that has.
    pub fn advance(&mut self, env: &mut Env, peers: &Peers) -> bool {
        if env.clock.now < self.call.deadline() {
            return true;
        }
        let mut heirs = likely_peers(env, peers, ENOUGH_PEERS);
        heirs.retain(|&id| peers.roster.get(id).is_some_and(|peer| !peer.traits().is_edge));
        let end = if heirs.is_empty() { self.end_if_alone } else { self.end };
        self.call.ask(env, peers, heirs, Question::Copied);
        env.clock.now < end
    }
}
