//! Finds out which members are in reach now, and have the same count as this node.

use std::{collections::VecDeque, time::Duration};

use rand::RngExt;
use rustc_hash::FxHashSet;

use crate::{
    protocol::{env::Env, peers::Peers, time::Time},
    wire::{Call, Frame, SenderId},
};

/// So many members are asked at once, which is about what a small socket buffer holds of their answers.
const MAX_WAVE: usize = 256;
const TRIES: u8 = 4;
const MIN_WAVE_INTERVAL: Duration = Duration::from_millis(25);

pub struct RollCall {
    nonce: u32,
    pub began: Time,
    /// Whom to ask, each with the tries that are left.
    queue: VecDeque<(SenderId, u8)>,
    pub next_wave: Time,
    /// The members that were live at the start, until they agree.
    awaited: FxHashSet<SenderId>,
    /// Those of them that have not answered at all.
    silent: FxHashSet<SenderId>,
    /// This node, and those who have answered with the count that it had at that moment.
    pub agreed: FxHashSet<SenderId>,
}

impl RollCall {
    pub fn new(env: &mut Env, peers: &Peers) -> Self {
        Self {
            nonce: env.rng.random(),
            began: env.clock.now,
            queue: peers.others().map(|id| (id, TRIES)).collect(),
            next_wave: env.clock.now,
            awaited: peers.others().collect(),
            silent: peers.others().collect(),
            agreed: FxHashSet::from_iter([peers.me]),
        }
    }

    pub fn handle_answer(&mut self, from: SenderId, nonce: u32, agrees: bool) {
        if nonce == self.nonce {
            self.silent.remove(&from);
            if agrees && self.awaited.remove(&from) {
                self.agreed.insert(from);
            }
        }
    }

    /// Whether a run was asked in vain, or is known to be down. One that this node has yet to hear of is neither.
    pub fn has_missed(&self, peers: &Peers, run: SenderId) -> bool {
        self.silent.contains(&run) || peers.roster.get(run).is_some_and(|peer| !peer.state.is_live())
    }

    /// Asks those who are due. Returns whether the call has ended.
    pub fn advance(&mut self, env: &mut Env, peers: &Peers, sum: [u8; 4]) -> bool {
        if env.clock.now < self.next_wave {
            return self.awaited.is_empty();
        }
        self.queue.retain(|(id, tries)| *tries > 0 && self.awaited.contains(id));
        let mut pause = MIN_WAVE_INTERVAL;
        for _ in 0..self.queue.len().min(MAX_WAVE) {
            let (id, tries) = self.queue.pop_front().expect("the wave is no longer than the queue");
            env.outbox.send(peers.roster.path(id), &Frame::CountSummary { sum, call: Call::Ask(self.nonce) });
            self.queue.push_back((id, tries - 1));
            pause = pause.max(peers.timeout(id));
        }
        self.next_wave = env.clock.now + pause;
        self.queue.is_empty()
    }
}
