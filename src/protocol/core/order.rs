//! Total order's dealings with other nodes: a voter's turn, and the checkpoints that any node may need or give.

use super::turn::{Core, Start};
use crate::{
    protocol::{
        roll_call::{Pace, RollCall},
        time::Time,
    },
    wire::{Mark, Question, SenderId, Standings},
};

/// A checkpoint can be large, and one is enough.
const PACE: Pace = Pace { first_wave: 1, max_wave: 4, ..Pace::PATIENT };

impl Core {
    /// Repair has given up the `hopeless` holes, which only the voters may make gaps of.
    pub(super) fn run_voter(&mut self, hopeless: Vec<(SenderId, Mark)>) {
        let Some(voter) = &mut self.voter else { return };
        if let Err(reason) = voter.advance(&mut self.env, &self.peers, self.deliverer.log()) {
            return self.fail(reason);
        }
        voter.note_hopeless(hopeless);
        if let Some(cuts) =
            voter.earlier_cuts(&self.env.clock, self.deliverer.log()).filter(|_| self.peers.has_tables)
        {
            self.deliverer.note_ledger(&mut self.env, &self.peers, cuts);
        }
        let cuts = voter.decided_cuts(&self.env.clock, &self.deliverer.hold_back);
        voter.send(&mut self.env, &self.peers, &self.deliverer.hold_back);
        // Every voter makes the same records, and one wave is enough.
        let start = if voter.leads() { Start::Rings } else { Start::Nowhere };
        cuts.into_iter().for_each(|cut| self.originate(cut, start));
    }

    /// A checkpoint at this cut or a later one. A follower has one too, so nobody waits for voters that are down.
    pub(super) fn standings(&self, cut: u64) -> Option<Standings> {
        self.deliverer.standings(cut).or_else(|| self.voter.as_ref()?.standings(cut))
    }

    pub(super) fn standings_deadline(&self) -> Time {
        let wanted = self.deliverer.wanted_standings();
        wanted
            .map_or(Time::NEVER, |_| self.standings_call.as_ref().map_or(Time::LONG_AGO, RollCall::deadline))
    }

    /// Asks the voters first, and then the other members.
    pub(super) fn seek_standings(&mut self) {
        let Some(cut) = self.deliverer.wanted_standings() else { return self.standings_call = None };
        if let Some(own) = self.standings(cut) {
            self.is_advance_due = true;
            return self.deliverer.note_standings(own);
        }
        let Self { env, peers, standings_call, .. } = self;
        let call = standings_call.get_or_insert_with(|| RollCall::new(env, PACE));
        if env.clock.now >= call.deadline() {
            let voters = peers.origins_of(SenderId::CUTS).0;
            let others = peers.others().filter(|id| !voters.contains(id));
            let members = voters.iter().copied().filter(|&id| id != peers.me).chain(others);
            let members = Vec::from_iter(members.filter(|&id| peers.is_reachable(&env.outbox, id)));
            if call.ask(env, peers, members, Question::Standings(cut)).is_none() {
                call.renew(env.clock.now, Time::NEVER);
            }
        }
    }

    pub(super) fn handle_standings(&mut self, from: SenderId, nonce: u32, standings: Option<Standings>) {
        if let Some(call) = self.standings_call.as_mut().filter(|call| call.nonce == nonce) {
            call.note_reply(self.env.clock.now, from, true);
            standings.into_iter().for_each(|standings| self.deliverer.note_standings(standings));
        }
    }
}
