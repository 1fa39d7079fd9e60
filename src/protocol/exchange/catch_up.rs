//! Settles whether a new node knows what its cluster knows. Every part that must wait for that goes by these two facts.
//!
//! - It has *caught up* once it has taken in all the tables of a peer that had. A node without seeds founds a cluster,
//!   and so has by its start. If nobody that it has met has caught up, as when all start together, it founds one too.
//! - It is *certain* once that cluster is a few seconds old. Until then an older one may be looking for the founder, which
//!   has only been restarted. A newcomer to a running cluster is therefore certain after one round trip.

use std::{collections::VecDeque, time::Duration};

use super::Tables;
use crate::{
    protocol::{
        env::Env,
        link::Channel,
        peers::Peers,
        roll_call::{Pace, RollCall},
        time::{Clock, Time},
    },
    wire::{Age, Question, Reply, SenderId, Service},
};

/// How long the members take to find a node that has no seeds to call.
pub const FINDING_TIME: Duration = Duration::from_secs(3);
const MAX_MET: usize = 16;
/// Tables can be large, and one peer's are enough.
const PACE: Pace = Pace { first_wave: 1, max_wave: 4, ..Pace::PATIENT };

#[derive(Default)]
pub struct CatchUp {
    /// Whether the cluster whose tables this node has was founded by another.
    has_joined: bool,
    /// The latest members that have proved themselves here, while their tables are wanted.
    met: VecDeque<SenderId>,
    call: Option<RollCall>,
}

impl CatchUp {
    pub fn deadline(&self) -> Time {
        self.call.as_ref().map_or(Time::NEVER, RollCall::deadline)
    }

    pub fn note_met(&mut self, env: &mut Env, peers: &Peers, member: SenderId) {
        // A founder may be found late, as behind a NAT.
        let is_elder = peers.roster.get(member).is_some_and(|peer| peer.started < env.clock.started);
        let is_wanted = !peers.is_certain || (is_elder && !self.has_joined);
        if is_wanted && !self.met.contains(&member) {
            self.met.truncate(MAX_MET - 1);
            self.met.push_front(member);
            self.call.get_or_insert_with(|| RollCall::new(env, PACE));
        }
    }

    pub fn advance(&mut self, env: &mut Env, peers: &mut Peers) {
        if let Some(call) = self.call.as_mut().filter(|call| env.clock.now >= call.deadline()) {
            // A member that is frozen must not keep this node waiting, but a reply that keeps coming is worth it.
            let waits = |id| {
                env.clock
                    .watched(call.began.max(env.links.last_segment(Channel::only(Service::Responses, id))))
            };
            self.met.retain(|&id| peers.roster.is_live(id) && waits(id) < FINDING_TIME);
            let question = Question::Tables(peers.founded.map(|founded| env.clock.age(founded)));
            if call.ask(env, peers, self.met.iter().copied(), question).is_none() {
                (self.call, self.met) = Default::default();
            }
        }
        if self.call.is_none() && peers.met_cluster.is_some() {
            let founded = *peers.founded.get_or_insert(env.clock.now);
            peers.is_certain = peers.is_certain || env.clock.watched(founded) >= FINDING_TIME;
        }

        peers.has_tables = peers.founded.is_some() && self.call.is_none();
    }

    /// The reply to a peer whose own cluster has this age, if it has caught up.
    pub fn reply(
        clock: &Clock,
        peers: &Peers,
        tables: &Tables<'_>,
        theirs: Option<Age>,
        lamport_time: u64,
    ) -> Reply {
        let ours = peers.founded.map(|founded| clock.age(founded));
        Reply::Tables(
            ours,
            lamport_time,
            if theirs.is_none() || theirs < ours { tables.all_rows(clock.now) } else { Vec::new() },
        )
    }

    pub fn is_waiting_for(&self, nonce: u32) -> bool {
        self.call.as_ref().is_some_and(|call| call.nonce == nonce)
    }

    /// Notes that a peer's tables have been merged, and the age of its cluster if it had caught up.
    pub fn note_merged(&mut self, clock: &Clock, peers: &mut Peers, from: SenderId, age: Option<Age>) {
        self.call.iter_mut().for_each(|call| call.note_reply(clock.now, from, true));
        let earliest = peers.founded.into_iter().chain(age.map(|age| clock.date(age))).min();
        self.has_joined |= std::mem::replace(&mut peers.founded, earliest) != earliest;
        if age.is_some_and(|age| age.span() >= FINDING_TIME) {
            (self.call, self.met) = Default::default();
        }
    }
}
