//! Passes changes of the roster on. What this misses, comparing rosters makes up for.

use std::{collections::VecDeque, time::Duration};

use rustc_hash::FxHashMap;

use crate::{
    protocol::{env::Env, peers::known::Peers, time::Time},
    wire::{Frame, SenderId},
};

const ROUNDS: u8 = 3;
const PEERS_PER_ROUND: usize = 3;
const ROUND_INTERVAL: Duration = Duration::from_millis(100);
const MAX_PER_ROUND: usize = 128;

#[derive(Default)]
pub struct Rumors {
    /// The members with news, newest first. At most the roster.
    queue: VecDeque<SenderId>,
    rounds_left: FxHashMap<SenderId, u8>,
    next_round: Time,
}

impl Rumors {
    pub fn start(&mut self, id: SenderId) {
        if self.rounds_left.insert(id, ROUNDS).is_none() {
            self.queue.push_front(id);
        }
    }

    pub fn deadline(&self) -> Time {
        if self.queue.is_empty() { Time::NEVER } else { self.next_round }
    }

    pub fn advance(&mut self, env: &mut Env, peers: &Peers) {
        if env.clock.now < self.deadline() {
            return;
        }
        self.next_round = env.clock.now + ROUND_INTERVAL;
        let batch: Vec<_> = self.queue.drain(..self.queue.len().min(MAX_PER_ROUND)).collect();
        let entries: Vec<_> =
            batch.iter().filter_map(|&id| Some(peers.roster.get(id)?.entry(env.clock.now))).collect();
        for peer in peers.sample_neighbours(&mut env.rng, PEERS_PER_ROUND) {
            env.outbox.send_list(peers.roster.path(peer), entries.clone(), Frame::Rumors);
        }
        for id in batch {
            if let Some(left @ 2..) = self.rounds_left.remove(&id) {
                self.rounds_left.insert(id, left - 1);
                self.queue.push_back(id);
            }
        }
    }
}
