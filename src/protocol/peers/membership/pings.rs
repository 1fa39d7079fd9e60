//! Pings and their answers, which both the failure detector and the pathfinder go by.

use super::Membership;
use crate::{
    protocol::{
        detour::Detour,
        env::Env,
        outbox::Path,
        peers::{known::Peers, pathfinder::stamp},
    },
    wire::{Ack, Cargo, Entry, Frame, MemberState, SenderId},
};

impl Membership {
    /// Answers the way that the ping came: directly, or else by the detour that leads `back`. The answer then proves
    /// that one way in both directions.
    pub fn handle_ping(
        &self,
        env: &mut Env,
        peers: &Peers,
        from: SenderId,
        nonce: u32,
        back: Option<&Detour>,
    ) {
        let ack = Frame::Ack(Ack { nonce, waited: env.clock.age(env.clock.arrival) });
        match back {
            Some(back) => env.outbox.send_along(back, from, Cargo::Whole, &ack),
            None => env.outbox.send_singly(peers.roster.path(from), &ack, 0),
        }
    }

    pub fn handle_ack(
        &mut self,
        env: &mut Env,
        peers: &mut Peers,
        from: SenderId,
        Ack { nonce, waited }: Ack,
        back: Option<&Detour>,
    ) {
        self.failed_probes = 0;
        let Some(sent) = stamp::read(env.clock.now, nonce) else { return };
        // A node that has no path here cannot come back by the handshake. Its answer to a scout stands in for that.
        match peers.roster.get(from).filter(|peer| peer.state == MemberState::Dead) {
            Some(dead) if back.is_some() && sent >= dead.since => {
                self.set_state(env.clock.now, &mut env.monitor, peers, from, MemberState::Alive);
                self.pathfinder.check(env.clock.now, from);
            }
            _ => self.upkeep.remember(from),
        }
        if peers.roster.is_live(from) {
            self.detector.note_alive(from, sent);
            self.pathfinder.handle_ack(env, peers, from, sent, waited.span(), back.cloned());
        }
    }

    /// Calls a node that `teller` counts as live and this one does not, both directly and through `teller`.
    pub(super) fn call_back(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        teller: SenderId,
        &Entry { id, addr, .. }: &Entry,
    ) {
        self.handshake.challenge(env.clock.now, &mut env.outbox, Path { addr, id }, None);
        self.pathfinder.scout_through(env, peers, teller, id);
    }

    /// Has the paths checked that this turn's frames give reason to.
    pub fn note_sending(&mut self, env: &mut Env, peers: &mut Peers) {
        for id in env.outbox.asked.drain(..) {
            self.pathfinder.note_question(env.clock.now, peers, id);
        }
        while let Some(id) = env.outbox.crowded.pop() {
            self.pathfinder.wide.note_demand(env, &peers.roster, id);
        }
        self.pathfinder.advance(env, peers);
    }
}
