//! Looks for detours to the members that this node has no way to.
//!
//! A *scout* is a ping that a neighbour is asked to pass on, by its own detour if need be. The answer comes back the
//! way that the ping went, and so shows a detour that works in both directions. The member learns the same detour in
//! reverse, so it is enough if either of the two finds it.

use std::{collections::BTreeSet, time::Duration};

use rand::{
    RngExt,
    seq::{IndexedRandom, IteratorRandom},
};

use super::stamp;
use crate::{
    protocol::{detour::Detour, env::Env, peers::known::Peers},
    wire::{Cargo, Frame, SenderId},
};

const SCOUTS_PER_MEMBER: usize = 3;
const SCOUTS_PER_ROUND: usize = 64;
/// Neighbours that have answered within this time are preferred as helpers.
const RECENT: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub struct Scouts {
    /// The live members with a broken path and no detour.
    pub sought: BTreeSet<SenderId>,
    /// The first relay of the detour that was found last. What leads to one member often leads to more.
    pub lead: Option<SenderId>,
}

impl Scouts {
    /// Edge nodes are asked to help only if others have failed for a while, or if few neighbours are left.
    pub fn send_round(&self, env: &mut Env, peers: &Peers, have_others_failed: bool) {
        if self.sought.is_empty() {
            return;
        }
        let has_answered = |&id: &SenderId| env.clock.now < peers.paths.answers(id).direct + RECENT;
        let mut helpers: Vec<_> = peers.neighbours().filter(has_answered).collect();
        if helpers.len() < SCOUTS_PER_MEMBER {
            helpers.extend(peers.neighbours().sample(&mut env.rng, SCOUTS_PER_MEMBER));
        }
        if !have_others_failed && !insists(peers) {
            helpers.retain(|&id| !peers.roster.is_edge(id));
        }
        let lead = self.lead.filter(|&id| !peers.paths.is_broken(id));
        let sought = self.sought.iter().sample(&mut env.rng, SCOUTS_PER_ROUND);
        for &member in sought.repeat(SCOUTS_PER_MEMBER).into_iter().take(SCOUTS_PER_ROUND) {
            let helper = lead.filter(|_| env.rng.random()).or_else(|| helpers.choose(&mut env.rng).copied());
            if let Some(helper) = helper.and_then(|id| peers.roster.get(id)) {
                send(env, peers, &Detour { relays: vec![helper.id], addr: helper.path().addr }, member);
            }
        }
    }
}

/// A node that has lost many paths has few helpers, so it insists that they search too. If every node did, each
/// crash would set the whole cluster searching.
fn insists(peers: &Peers) -> bool {
    peers.paths.broken().len() * 3 >= peers.roster.live_count()
}

pub fn send(env: &mut Env, peers: &Peers, first_part: &Detour, to: SenderId) {
    env.outbox.send_along(
        first_part,
        to,
        Cargo::Scout { insists: insists(peers) },
        &Frame::Ping(stamp::of(env.clock.now)),
    );
}
