//! What the leader puts into its next cuts.

use std::collections::BTreeMap;

use super::{
    admission::cuts_seen,
    ledger::{Cut, Lineage},
    voter::{MAX_PROPOSALS, Voter},
};
use crate::{
    protocol::{delivery::HoldBack, env::Env, log::Stream, peers::Peers},
    wire::{
        Mark, SenderId, Stretch, {self},
    },
};

/// What a cut needs besides its stretches.
const CUT_OVERHEAD: usize = 4;

impl Voter {
    /// The leader proposes once all its earlier cuts are decided, stored and published. If the cluster
    /// has seen later ones, it has been deposed or its majority has forgotten them, and it must not
    /// give their numbers to other cuts. Nor may its cuts pile up beyond its own hold-back buffer.
    pub(super) fn may_propose(&self, hold_back: &HoldBack) -> bool {
        let is_settled = || {
            let state = self.state.lock();
            let last = state.ledger.last();
            let has_room = last < hold_back.room_through(SenderId::CUTS);
            state.version <= self.stored
                && self.published == last
                && cuts_seen(&hold_back.log) <= last
                && has_room
        };
        let is_following = hold_back.log.get(SenderId::CUTS).is_some_and(Stream::is_started);
        self.leads() && self.consensus.may_propose() && is_following && is_settled()
    }

    pub(super) fn propose(&mut self, env: &mut Env, peers: &Peers, hold_back: &HoldBack) {
        let (ordered, last, founding) = {
            let state = self.state.lock();
            let founding = state.ledger.lineage().is_none().then(|| Lineage::draw(&mut env.rng));
            (state.ledger.ordered(), state.ledger.last(), founding)
        };
        let is_there = |id| peers.roster.is_live(id) && peers.is_reachable(&env.outbox, id);
        // A leader that is cut off finds every hole hopeless.
        if self.claimants.partners().filter(|voter| is_there(voter.id())).count()
            < self.claimants.voters().len() / 2
        {
            self.hopeless.clear();
        }
        let stretches = founding.into_iter().chain(self.new_stretches(hold_back, &ordered));
        let parts = wire::split_to_fit(stretches, env.outbox.sizes.body - CUT_OVERHEAD);
        self.hopeless.clear();
        self.may_order_more = parts.len() > MAX_PROPOSALS;
        for (number, stretches) in (last + 1..).zip(parts).take(MAX_PROPOSALS) {
            self.consensus.propose(Cut { number, stretches });
        }
    }

    /// The records that can be ordered or given up now. Those that have waited longest are first, in case not all fit.
    fn new_stretches(&self, hold_back: &HoldBack, ordered: &BTreeMap<SenderId, Mark>) -> Vec<Stretch> {
        let log = &hold_back.log;
        let started = log.iter().filter(|&(sender, stream)| sender != SenderId::CUTS && stream.is_started());
        let stretch = |(sender, stream): (SenderId, &Stream)| {
            // The ledger forgets senders that are silent for long. A cursor passes only what has had its turn.
            let from = ordered.get(&sender).copied().unwrap_or_default().max(hold_back.delivered(sender));
            let mut held = Vec::from_iter(
                self.claimants.partners().filter_map(|voter| voter.holds.get(&sender).copied()),
            );
            held.push(stream.held());
            held.sort_unstable();
            let lost =
                self.hopeless.get(&sender).filter(|_| held.last() == Some(&from) && stream.held() == from);
            let to = match lost {
                Some(&end) => end.min(stream.hole_end()),
                // What a majority holds outlives any minority.
                None => held.into_iter().nth_back(self.claimants.voters().len() / 2)?.min(stream.held()),
            };
            (to.index > from.index).then_some(Stretch { sender, from, to, is_lost: lost.is_some() })
        };
        let mut stretches = Vec::from_iter(started.filter_map(stretch));
        let arrival = |stretch: &Stretch| Some(log.get(stretch.sender)?.get(stretch.from.index + 1)?.arrived);
        stretches.sort_by_key(|stretch| (arrival(stretch), stretch.sender));
        stretches
    }
}
