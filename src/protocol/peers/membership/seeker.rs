//! Chooses whom to call outside the live cluster: seeds at first, and ever after whoever may be on
//! the other side of a partition.

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use rand::seq::IndexedRandom;
use rustc_hash::FxHashMap;

use crate::{
    protocol::{env::Env, monitor::Subject, peers::roster::Roster, time::Time},
    wire::SenderId,
};

const EAGER_INTERVAL: Duration = Duration::from_millis(200);
const INTERVAL: Duration = Duration::from_secs(1);
/// For this long after its start a node calls often, and does not complain.
const EAGER_TIME: Duration = Duration::from_secs(3);
const SEEDS_PER_CALL: usize = 16;
const MAX_LOST_ADDRESSES: usize = 256;

#[derive(Default)]
pub struct Seeker {
    expects_seeds: bool,
    seeds: Vec<SocketAddr>,
    /// Who answered at a seed's address, which need not be the address it is known by.
    answered: FxHashMap<SocketAddr, SenderId>,
    found_seed: bool,
    /// Addresses of dead members that have left the roster, newest last.
    lost: VecDeque<SocketAddr>,
    next_call: Time,
}

impl Seeker {
    pub fn new(expects_seeds: bool) -> Self {
        Self { expects_seeds, ..Self::default() }
    }

    pub fn set_seeds(&mut self, now: Time, mut seeds: Vec<SocketAddr>) {
        seeds.sort_unstable();
        seeds.dedup();
        if seeds != self.seeds {
            self.answered.retain(|addr, _| seeds.binary_search(addr).is_ok());
            self.seeds = seeds;
            self.next_call = now;
        }
    }

    pub fn found_seed(&self) -> bool {
        self.found_seed
    }

    /// Notes who is at `addr`.
    pub fn met(&mut self, addr: SocketAddr, id: SenderId) {
        if self.seeds.binary_search(&addr).is_ok() {
            self.answered.insert(addr, id);
            self.found_seed = true;
        }
        self.lost.retain(|&lost| lost != addr);
    }

    pub fn lose(&mut self, addr: SocketAddr) {
        self.lost.retain(|&lost| lost != addr);
        if self.lost.len() == MAX_LOST_ADDRESSES {
            self.lost.pop_front();
        }
        self.lost.push_back(addr);
    }

    pub fn deadline(&self) -> Time {
        self.next_call
    }

    /// The addresses to call now.
    pub fn advance(&mut self, env: &mut Env, roster: &Roster) -> Vec<SocketAddr> {
        if env.clock.now < self.next_call {
            return Vec::new();
        }
        let searching = self.expects_seeds && (!self.found_seed || roster.live_count() == 1);
        let eager = env.clock.now.since(env.clock.started) < EAGER_TIME;
        self.next_call = env.clock.now + if searching && eager { EAGER_INTERVAL } else { INTERVAL };
        if searching && !eager && !self.found_seed {
            env.monitor.warn(env.clock.now, Subject::NoSeed, || {
                "no seed has answered yet; check that one is up, that its UDP port is open, \
                 and that it has the same key"
                    .into()
            });
        }
        let unanswered = |addr: &&SocketAddr| !self.answered.get(addr).is_some_and(|&id| roster.is_live(id));
        let seeds: Vec<_> = self.seeds.iter().filter(unanswered).copied().collect();
        let dead: Vec<_> = roster.out_of_reach().iter().map(|peer| peer.addr).collect();
        let mut calls: Vec<_> =
            seeds.sample(&mut env.rng, if searching { SEEDS_PER_CALL } else { 1 }).copied().collect();
        calls.extend(dead.choose(&mut env.rng));
        calls.extend(self.lost.make_contiguous().choose(&mut env.rng));
        if searching || calls.len() < 2 {
            return calls;
        }
        // One call a second keeps idle traffic low, and each kind of address gets its share.
        calls.choose(&mut env.rng).copied().into_iter().collect()
    }
}
