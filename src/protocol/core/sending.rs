//! Makes this node's own records, as fast as flow control allows, and starts them on their way.

use super::turn::{Core, Phase, Start};
use crate::{
    protocol::{
        log::Stored,
        origin::Draft,
        spread::shortcuts::{self, Deferred},
    },
    wire::Head,
};

const MAX_LAST_BURST: usize = 2 << 20;

impl Core {
    pub(super) fn send_own_records(&mut self) {
        if self.origin.has_drafts() {
            self.send_messages();
        }
        if self.deferred.as_ref().is_some_and(|deferred| self.env.clock.now >= deferred.deadline()) {
            self.push_deferred();
        }
        self.origin.review(self.env.clock.now);
        for control in self.deliverer.take_controls(&self.env.clock, &mut self.env.monitor, &self.peers) {
            self.send_draft(&Draft::control(&self.env.clock, &control), &[], Start::Rings);
        }
    }

    fn send_messages(&mut self) {
        let now = self.env.clock.now;
        // A leaving node hands over what it has accepted whatever the readers say, and the last of it whatever the
        // network says.
        let is_leaving = matches!(self.phase, Phase::Leaving(_));
        let is_paced = !is_leaving || self.origin.queued_bytes() > MAX_LAST_BURST;
        let uses_trees = self.spreader.uses_trees(now, &self.peers, self.origin.queued_bytes());
        let mut allowance =
            self.flow.pacer.begin_turn(now, &self.peers, self.deliverer.log(), &self.spreader.load);
        let is_cut_short = loop {
            let may_send = self.origin.has_drafts()
                && self.deliverer.may_send()
                && (is_leaving
                    || self.flow.window.is_open(&mut self.env, &self.peers, &self.deliverer.hold_back));
            if !may_send || (allowance <= 0.0 && is_paced) {
                break may_send;
            }
            let before = self.spreader.load.total;
            let on_shortcuts = self.send_next_draft(uses_trees);
            let bytes = (self.spreader.load.total - before) as usize + on_shortcuts;
            self.flow.pacer.note_sent(&mut self.env, &self.peers, &self.spreader.load, bytes);
            allowance -= bytes as f64;
        };
        self.flow.pacer.end_turn(&mut self.env, &self.peers, &mut self.spreader.load, is_cut_short);
    }

    /// Returns the bytes that it has sent on shortcuts.
    fn send_next_draft(&mut self, uses_trees: bool) -> usize {
        let draft = self.origin.pop_draft().expect("a draft waits");
        let mut deps = self.deliverer.take_deps(&self.env.clock);
        for carrier in self.origin.shed_deps(&self.env.clock, &draft, &mut deps) {
            self.originate(Stored::own(carrier, self.env.clock.now), Start::Rings);
        }
        let stripe = (uses_trees && draft.can_be_striped()).then(|| self.flow.pacer.stripe());
        // With more waiting, it is bytes that count and not hops.
        let is_quick = |nodes: &&[_]| {
            !self.origin.has_drafts() && nodes.iter().all(|&id| shortcuts::can_reach(&self.peers, id))
        };
        let Some(destinations) = draft.destinations().filter(is_quick).map(<[_]>::to_vec) else {
            self.send_draft(
                &draft.in_stripe(stripe),
                &deps,
                if stripe.is_some() { Start::Tree } else { Start::Rings },
            );
            return 0;
        };
        let stripe = self.deferred.get_or_insert_with(|| Deferred::new(self.env.clock.now, stripe)).stripe;
        self.send_draft(&draft.in_stripe(stripe), &deps, Start::Deferred);
        let deferred = self.deferred.as_mut().expect("a deferred record pushes none");
        destinations.into_iter().map(|id| deferred.send_to(&mut self.env, &self.peers, id)).sum()
    }

    fn push_deferred(&mut self) {
        let Some(Deferred { records, stripe, .. }) = self.deferred.take() else { return };
        for mut stored in records {
            match stripe {
                Some(_) => self.spreader.begin_stripe(&mut self.env, &self.peers, &mut stored),
                None => self.spreader.forward(&mut self.env, &self.peers, &mut stored, self.peers.me, None),
            };
        }
    }

    fn send_draft(&mut self, draft: &Draft, deps: &[Head], start: Start) {
        let record =
            self.origin.append(&self.env.clock, draft, deps, &mut self.deliverer.hold_back.log.spares);
        self.originate(Stored::own(record, self.env.clock.now), start);
    }

    /// Stores a record that this node has made, and starts its wave.
    pub(super) fn originate(&mut self, made: Stored, start: Start) {
        if start != Start::Deferred {
            self.push_deferred();
        }
        let Self { env, peers, spreader, .. } = self;
        spreader.load.note_record(&made.record);
        let Some(stored) = self.deliverer.store(&env.clock, &mut env.monitor, peers, made, peers.me) else {
            return;
        };
        let fanout = match start {
            _ if peers.met_cluster.is_none() => return,
            Start::Nowhere => return,
            Start::Deferred => {
                return self.deferred.iter_mut().for_each(|deferred| deferred.add(stored.clone()));
            }
            Start::Rings => spreader.forward(env, peers, stored, peers.me, None),
            Start::Tree => spreader.begin_stripe(env, peers, stored),
        };
        self.inquiries.sightings.note(&env.clock, stored, fanout);
    }
}
