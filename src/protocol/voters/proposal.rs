//! What the leader puts into its next cuts.

use std::collections::BTreeMap;

use super::{
    admission::cuts_seen,
    ledger::{Cut, Lineage},
    voter::{MAX_PROPOSALS, Voter},
};
use crate::{
    protocol::{
        delivery::{HoldBack, MAX_TOMBSTONES_ORDERED},
        env::Env,
        log::{Log, Stream},
        peers::Roster,
        time::{Clock, Time},
    },
    wire::{
        Age, Mark, SenderId, Stretch, {self},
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
            let has_room =
                hold_back.log.get(SenderId::CUTS).is_none() || last < hold_back.room_through(SenderId::CUTS);
            state.version <= self.stored
                && self.published == last
                && cuts_seen(&hold_back.log) <= last
                && has_room
        };
        self.leads() && self.consensus.may_propose() && is_settled()
    }

    pub(super) fn propose(&mut self, env: &mut Env, roster: &Roster, log: &Log) {
        let (ordered, last, founding) = {
            let state = self.state.lock();
            let founding = state.ledger.lineage().is_none().then(|| Lineage::draw(&mut env.rng));
            (state.ledger.ordered(), state.ledger.last(), founding)
        };
        let stretches = self.new_stretches(&env.clock, roster, log, &ordered);
        let room = env.outbox.sizes.body - CUT_OVERHEAD;
        let restated = self.to_restate.drain(..self.to_restate.len().min(room / 32));
        let restated = restated.filter_map(|sender| {
            ordered.get(&sender).map(|&mark| Stretch { sender, from: mark, to: mark, age: Age::default() })
        });
        // Each stretch keeps room for the longest age, which it may be published with.
        let parts = wire::split_to_fit(founding.into_iter().chain(restated).chain(stretches), room * 2 / 3);
        self.may_order_more = parts.len() > MAX_PROPOSALS;
        self.is_resyncing &= self.may_order_more;
        for (number, stretches) in (last + 1..).zip(parts).take(MAX_PROPOSALS) {
            self.consensus.propose(Cut { number, stretches });
        }
    }

    /// The records that can be ordered now. Those that have waited longest are first, in case not all fit.
    fn new_stretches(
        &self,
        clock: &Clock,
        roster: &Roster,
        log: &Log,
        ordered: &BTreeMap<SenderId, Mark>,
    ) -> Vec<Stretch> {
        let started = log.iter().filter(|&(sender, stream)| sender != SenderId::CUTS && stream.is_started());
        let open = started.filter_map(|(sender, stream)| {
            let to = self.safe_end(clock.now, roster, sender, stream)?;
            Some((sender, to, stream.latest_date(to.index)))
        });
        // The voters may have been away for the retention time, while readers still hold a sender's
        // last records and wait for their turn.
        let closed =
            log.tombstones().latest().take(if self.is_resyncing { MAX_TOMBSTONES_ORDERED } else { 0 });
        let mut stretches: Vec<_> = open
            .chain(closed.map(|(sender, end)| (sender, end.mark, end.date)))
            .map(|(sender, to, date)| Stretch {
                sender,
                from: ordered.get(&sender).copied().unwrap_or_default(),
                to,
                age: clock.age(date),
            })
            .filter(|stretch| stretch.to.index > stretch.from.index)
            .collect();
        stretches.sort_by_key(|stretch| {
            (
                log.get(stretch.sender).and_then(|stream| Some(stream.get(stretch.from.index + 1)?.arrived)),
                stretch.sender,
            )
        });
        stretches
    }

    /// How far a stream may be ordered: as far as a majority holds it, so that it outlives any minority.
    /// Once its sender has been gone for the retention time, the others may have evicted it, so that a majority
    /// would never report it. It is then ordered as far as the leader holds it.
    fn safe_end(&self, now: Time, roster: &Roster, sender: SenderId, stream: &Stream) -> Option<Mark> {
        if !roster.is_live(sender) && now.since(stream.head_date) >= self.majority_time {
            return Some(stream.held());
        }
        let others = self.claimants.partners().filter_map(|voter| voter.holds.get(&sender).copied());
        let mut held: Vec<Mark> = others.chain([stream.held()]).collect();
        held.sort_unstable();
        Some(held.into_iter().nth_back(self.claimants.voters().len() / 2)?.min(stream.held()))
    }
}
