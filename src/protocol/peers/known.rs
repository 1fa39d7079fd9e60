//! What this node knows of the others. Membership keeps it up, and every other part reads it.

use std::time::Duration;

use rand::{Rng, seq::IteratorRandom};

use super::{layout::Role, paths::Paths, reordering::Reordering, roster::Roster, rtt::Rtt};
use crate::{
    protocol::{outbox::Outbox, time::Time},
    wire::SenderId,
};

pub struct Peers {
    /// This node, which is in the roster too.
    pub me: SenderId,
    pub roster: Roster,
    pub paths: Paths,
    pub rtt: Rtt,
    pub reordering: Reordering,
    /// When the node met its first peer, or its start if it was given no seeds to look for.
    pub met_cluster: Option<Time>,
    /// Whether it has seeds other than itself and has met no member, or most members have another wire version. It cannot
    /// know then how large its cluster is.
    pub is_stranded: bool,
    /// When its cluster was founded, once it has that cluster's tables, and whether it is sure that there is no older one to
    /// learn from. Neither is ever taken back. `exchange::catch_up` has the rules.
    pub founded: Option<Time>,
    pub is_certain: bool,
    /// Whether it has caught up, and waits for no other member's tables just now.
    pub has_tables: bool,
    /// The voters' names.
    pub voters: Vec<String>,
}

impl Peers {
    pub fn is_caught_up(&self) -> bool {
        self.founded.is_some()
    }

    /// The live members other than this node.
    pub fn others(&self) -> impl Iterator<Item = SenderId> {
        self.roster.live().iter().copied().filter(|&id| id != self.me)
    }

    /// The runs that make a stream's records, and how many there should be: its sender, or the voters for their cuts.
    pub fn origins_of(&self, sender: SenderId) -> (Vec<SenderId>, usize) {
        if sender != SenderId::CUTS {
            return (vec![sender], 1);
        }
        let is_voter =
            |&id: &SenderId| self.roster.get(id).is_some_and(|peer| self.voters.contains(&peer.name));
        (self.roster.live().iter().copied().filter(is_voter).collect(), self.voters.len())
    }

    pub fn sample(&self, rng: &mut impl Rng, count: usize) -> Vec<SenderId> {
        self.roster.sample(rng, count, self.me)
    }

    pub fn pick(&self, rng: &mut impl Rng) -> Option<SenderId> {
        self.sample(rng, 1).pop()
    }

    /// A random member, or the neighbour that leads to it. So a path that joins two parts of the cluster is picked as
    /// often as all the members behind it.
    pub fn pick_partner(&self, rng: &mut impl Rng, outbox: &Outbox) -> Option<SenderId> {
        let member = self.pick(rng)?;
        if !self.paths.is_broken(member) {
            return Some(member);
        }
        let relay = outbox.detours.get(&member).map(|detour| detour.relays[0]);
        relay.or_else(|| self.sample_neighbours(rng, 1).pop())
    }

    /// The live members whose paths work, as far as is known.
    pub fn neighbours(&self) -> impl Iterator<Item = SenderId> {
        self.others().filter(|&id| !self.paths.is_broken(id))
    }

    /// False once a member has failed to answer a check of its path, unless a detour leads to it. When many go at once, this
    /// shows within two seconds, long before the failure detector has come to each.
    pub fn is_reachable(&self, outbox: &Outbox, id: SenderId) -> bool {
        !self.paths.is_broken(id) || outbox.detours.contains_key(&id)
    }

    /// `None` for a member that is not live.
    pub fn role(&self, id: SenderId) -> Option<Role> {
        self.roster.layout().role(id)
    }

    /// Whether some paths are broken, and some work. If all seem broken, any member is as good a try as another.
    pub fn is_reach_partial(&self) -> bool {
        (1..self.roster.live_count().saturating_sub(1)).contains(&self.paths.broken().len())
    }

    /// Up to `count` neighbours, or any members if there is none.
    pub fn sample_neighbours(&self, rng: &mut impl Rng, count: usize) -> Vec<SenderId> {
        if self.is_reach_partial() { self.neighbours().sample(rng, count) } else { self.sample(rng, count) }
    }

    /// How long to wait for this member's answer. It is never less than for a typical peer, whose round trip is
    /// measured far more often.
    pub fn timeout(&self, id: SenderId) -> Duration {
        self.rtt.timeout().max(self.paths.answers(id).round_trip.unwrap_or_default() * 3 / 2)
    }

    /// How long a push may still be on its way after something has hinted at it.
    pub fn push_time(&self) -> Duration {
        let hops = self.roster.live_count().max(1).ilog(3) + 2;
        self.reordering.time().max(self.rtt.smoothed() * hops / 2 + Duration::from_millis(1))
    }
}
