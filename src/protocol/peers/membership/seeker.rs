//! Chooses whom to call outside the live cluster: seeds at first, and ever after whoever may be on
//! the other side of a partition. It also says when the node has found its cluster.
//!
//! A node that is among its own seeds may be the first of a new cluster, or may have the wrong key: either way no
//! other seed answers. It tells the two apart by waiting, since seeds that are up call it too, and it cannot
//! accept those calls.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    time::Duration,
};

use rand::seq::IndexedRandom;
use rustc_hash::FxHashMap;

use crate::{
    protocol::{
        env::Env,
        peers::roster::Roster,
        symptom::Symptom,
        time::{Clock, Time},
        warning::DropCause,
    },
    wire::SenderId,
};

const EAGER_INTERVAL: Duration = Duration::from_millis(200);
pub(super) const INTERVAL: Duration = Duration::from_secs(1);
/// For this long after its start a node calls often.
const EAGER_TIME: Duration = Duration::from_secs(3);
/// A node that is among its own seeds founds a cluster once the others have been silent for this long.
pub const FOUNDING_TIME: Duration = Duration::from_secs(10);
const SEEDS_PER_CALL: usize = 16;
const SEEDS_NAMED: usize = 3;
const MAX_LOST_ADDRESSES: usize = 256;

#[derive(Default)]
pub struct Seeker {
    expects_seeds: bool,
    seeds: Vec<SocketAddr>,
    was_given_none: bool,
    pub are_some_unresolved: bool,
    /// Who answered at a seed's address, which need not be the address it is known by.
    answered: FxHashMap<SocketAddr, SenderId>,
    is_own_seed: bool,
    /// Whether another node has ever proved itself.
    has_met_another: bool,
    has_found: bool,
    /// Until it has met another: the seeds whose datagrams it has lately had to drop, when, and why.
    mismatches: BTreeMap<SocketAddr, (Time, DropCause)>,
    /// Addresses of dead members that have left the roster, newest last.
    lost: VecDeque<SocketAddr>,
    next_call: Time,
    rounds: usize,
}

impl Seeker {
    pub fn new(expects_seeds: bool) -> Self {
        Self { expects_seeds, ..Self::default() }
    }

    pub fn set_seeds(&mut self, now: Time, mut seeds: Vec<SocketAddr>) {
        seeds.sort_unstable();
        seeds.dedup();
        self.was_given_none = seeds.is_empty();
        if seeds != self.seeds {
            self.answered.retain(|addr, _| seeds.binary_search(addr).is_ok());
            self.seeds = seeds;
            self.next_call = now;
        }
    }

    /// Whether a seed has answered, or the node is a seed itself and has no reason to wait for another.
    pub fn has_found(&mut self, clock: &Clock, roster: &Roster) -> bool {
        // Its seeds have been taken away, and a node that starts without any is a cluster too.
        self.has_found |= self.was_given_none && !self.are_some_unresolved;
        if !self.has_found && self.is_own_seed {
            let is_only_seed = self.answered.len() == self.seeds.len() && !self.are_some_unresolved;
            let has_waited = clock.now >= clock.started + FOUNDING_TIME && self.mismatches.is_empty();
            self.has_found = is_only_seed || has_waited || roster.live_count() > 1;
        }
        self.has_found
    }

    /// Whether the node has seeds other than itself, and has met no member.
    pub fn is_stranded(&self) -> bool {
        let has_other_seeds = self.are_some_unresolved || self.answered.len() < self.seeds.len();
        !self.has_met_another && (has_other_seeds || (self.expects_seeds && !self.has_found))
    }

    /// Whether a node that has founded a cluster of one now hears from several seeds that it cannot accept. Then the
    /// mistake is most likely its own, and they were only slow to learn its address.
    pub fn is_shut_out(&self) -> bool {
        self.mismatches.len() > 1
    }

    /// Notes that another node is at `addr`.
    pub fn met(&mut self, addr: SocketAddr, id: SenderId) {
        self.has_found |= self.note_answer(addr, id);
        self.has_met_another = true;
        self.mismatches.clear();
    }

    pub fn met_itself(&mut self, addr: SocketAddr, me: SenderId) {
        self.is_own_seed |= self.note_answer(addr, me);
    }

    /// Returns whether the address is a seed's.
    fn note_answer(&mut self, addr: SocketAddr, id: SenderId) -> bool {
        self.lost.retain(|&lost| lost != addr);
        let is_seed = self.is_seed(addr);
        self.answered.extend(is_seed.then_some((addr, id)));
        is_seed
    }

    /// Notes a datagram that was dropped because its sender is set up differently.
    pub fn note_mismatch(&mut self, now: Time, from: SocketAddr, cause: impl FnOnce() -> DropCause) {
        if !self.has_met_another && self.is_seed(from) {
            self.mismatches.insert(from, (now, cause()));
        }
    }

    pub fn symptom(&self, clock: &Clock) -> Option<Symptom> {
        if let Some((&addr, (_, cause))) = self.mismatches.first_key_value() {
            return Some(Symptom::SeedDropped { addr, cause: cause.clone() });
        }
        let silent = self.seeds.iter().filter(|addr| !self.answered.contains_key(addr));
        (self.expects_seeds && !self.has_found && clock.now >= clock.started + INTERVAL).then(|| {
            Symptom::SeedsSilent {
                tried: silent.take(SEEDS_NAMED).copied().collect(),
                has_unresolved: self.are_some_unresolved,
                founds_after: self.is_own_seed.then_some(FOUNDING_TIME),
            }
        })
    }

    pub fn is_seed(&self, addr: SocketAddr) -> bool {
        self.seeds.binary_search(&addr).is_ok()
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

    fn silent_seeds(&self, roster: &Roster) -> impl Iterator<Item = SocketAddr> {
        self.seeds
            .iter()
            .copied()
            .filter(|addr| !self.answered.get(addr).is_some_and(|&id| roster.is_live(id)))
    }

    /// The likeliest addresses of members that are running unknown to this node.
    pub fn missing(&self, roster: &Roster) -> Vec<SocketAddr> {
        let dead = roster.out_of_reach().into_iter().map(|peer| peer.addr);
        self.silent_seeds(roster).chain(dead).take(SEEDS_PER_CALL).collect()
    }

    /// The addresses to call now.
    pub fn advance(&mut self, env: &mut Env, roster: &Roster) -> Vec<SocketAddr> {
        if env.clock.now < self.next_call {
            return Vec::new();
        }
        self.mismatches.retain(|_, (at, _)| env.clock.now < *at + FOUNDING_TIME);
        let searching = self.expects_seeds && (!self.has_found || roster.live_count() == 1);
        let eager = env.clock.now < env.clock.started + EAGER_TIME;
        self.next_call = env.clock.now + if searching && eager { EAGER_INTERVAL } else { INTERVAL };
        let seeds = Vec::from_iter(self.silent_seeds(roster));
        let dead: Vec<_> = roster.out_of_reach().iter().map(|peer| peer.addr).collect();
        let gone =
            dead.choose(&mut env.rng).into_iter().chain(self.lost.make_contiguous().choose(&mut env.rng));
        let gone = Vec::from_iter(gone.copied());
        if searching {
            return seeds.sample(&mut env.rng, SEEDS_PER_CALL).copied().chain(gone).collect();
        }
        // One call of each kind keeps idle traffic low. The seeds take turns, since one that is back may have nobody to call.
        self.rounds += 1;
        let seed = self.rounds.checked_rem(seeds.len()).map(|turn| seeds[turn]);
        seed.into_iter().chain(gone.choose(&mut env.rng).copied()).collect()
    }
}
