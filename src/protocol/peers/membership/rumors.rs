//! Passes changes of a table on, such as the roster. What this misses, comparing the tables makes up for.

use std::{collections::VecDeque, time::Duration};

use rustc_hash::FxHashMap;

use crate::{
    protocol::{env::Env, peers::known::Peers, table::Table, time::Time},
    wire::{SenderId, TableId},
};

const ROUNDS: u8 = 3;
const PEERS_PER_ROUND: usize = 3;
const ROUND_INTERVAL: Duration = Duration::from_millis(100);
const MAX_PER_ROUND: usize = 128;

#[derive(Default)]
pub struct Rumors {
    /// The keys of the rows with news, newest first.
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

    /// Has the next round come at once.
    pub fn hurry(&mut self) {
        self.next_round = Time::LONG_AGO;
    }

    pub fn deadline(&self) -> Time {
        if self.queue.is_empty() { Time::NEVER } else { self.next_round }
    }

    /// Sends the rows that are due, as they are now.
    pub fn advance(&mut self, env: &mut Env, peers: &Peers, id: TableId, table: &impl Table) {
        if env.clock.now < self.deadline() {
            return;
        }
        self.next_round = env.clock.now + ROUND_INTERVAL;
        let batch: Vec<_> = self.queue.drain(..self.queue.len().min(MAX_PER_ROUND)).collect();
        let rows = table.rows(id, env.clock.now, &batch).into_rumors();
        for peer in peers.sample_neighbours(&mut env.rng, PEERS_PER_ROUND) {
            env.outbox.send_rows(peers.roster.path(peer), rows.clone());
        }
        for id in batch {
            if let Some(left @ 2..) = self.rounds_left.remove(&id) {
                self.rounds_left.insert(id, left - 1);
                self.queue.push_back(id);
            }
        }
    }
}
