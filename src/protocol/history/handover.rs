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

/// With nobody in reach, it calls the missing addresses so far apart, and so often if it knows of no heir.
const CALLS: u32 = 5;
const CALL_PAUSE: Duration = Duration::from_millis(100);
const PACE: Pace = Pace { first_wave: 2, max_wave: 2, min_pause: Duration::from_millis(10), ..Pace::QUICK };

pub struct Handover {
    pub call: RollCall,
    end: Time,
    calls_left: u32,
    next_call: Time,
}

impl Handover {
    pub fn new(env: &mut Env, timeout: Duration) -> Self {
        let now = env.clock.now;
        Self { call: RollCall::new(env, PACE), end: now + timeout, calls_left: CALLS, next_call: now }
    }

    /// Asks the members whether they have their copy. Returns whether to wait for one that has. `call` calls the missing
    /// addresses, and says whether there are any.
    pub fn advance(&mut self, env: &mut Env, peers: &Peers, call: impl FnOnce(&mut Env) -> bool) -> bool {
        let now = env.clock.now;
        if now < self.call.deadline() {
            return true;
        }
        let mut heirs = likely_peers(env, peers, ENOUGH_PEERS);
        heirs.retain(|&id| peers.roster.get(id).is_some_and(|peer| !peer.traits().is_edge));
        let is_any_in_reach = heirs.iter().any(|&id| peers.is_reachable(&env.outbox, id));
        if !is_any_in_reach && now >= self.next_call {
            let has_called = self.calls_left > 0 && call(env);
            if heirs.is_empty() && !has_called {
                return false;
            }
            self.calls_left -= u32::from(heirs.is_empty());
            self.next_call = now + CALL_PAUSE;
        }
        self.call.ask(env, peers, heirs, Question::Copied);
        now < self.end
    }
}
