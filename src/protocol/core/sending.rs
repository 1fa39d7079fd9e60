//! Makes this node's own records, as fast as flow control allows, and starts them on their way.

use super::turn::{Core, Phase, Start};
use crate::{
    protocol::{log::Stored, origin::Draft},
    wire::Head,
};

impl Core {
    pub(super) fn send_own_records(&mut self) {
        if self.origin.has_drafts() {
            self.send_messages();
        }
        for control in self.deliverer.take_controls(&self.env.clock, &mut self.env.monitor, &self.peers) {
            self.send_draft(&Draft::control(&self.env.clock, &control), &[], Start::Rings);
        }
    }

    fn send_messages(&mut self) {
        let now = self.env.clock.now;
        // A leaving node hands over the little that it has accepted, whatever the readers and the network say.
        let is_leaving = matches!(self.phase, Phase::Leaving(_));
        let uses_trees = self.spreader.uses_trees(now, &self.peers, self.origin.queued_bytes());
        let mut allowance =
            self.pacer.begin_turn(now, &self.peers, self.deliverer.log(), &self.spreader.load);
        let is_cut_short = loop {
            let may_send = self.origin.has_drafts()
                && self.deliverer.may_send()
                && (is_leaving || self.window.is_open(&mut self.env, &self.peers, &self.deliverer.hold_back));
            if !may_send || (allowance <= 0.0 && !is_leaving) {
                break may_send;
            }
            let before = self.spreader.load.total;
            self.send_next_draft(uses_trees);
            let bytes = (self.spreader.load.total - before) as usize;
            self.pacer.note_sent(&mut self.env, &self.peers, &self.spreader.load, bytes);
            allowance -= bytes as f64;
        };
        self.pacer.end_turn(&mut self.env, &self.peers, &mut self.spreader.load, is_cut_short);
    }

    fn send_next_draft(&mut self, uses_trees: bool) {
        let draft = self.origin.pop_draft().expect("a draft waits");
        let mut deps = self.deliverer.take_deps(&self.env.clock);
        for carrier in self.origin.shed_deps(&self.env.clock, &draft, &mut deps) {
            self.originate(Stored::own(carrier, self.env.clock.now), Start::Rings);
        }
        match uses_trees && draft.can_be_striped() {
            true => self.send_draft(&draft.in_stripe(self.pacer.stripe()), &deps, Start::Tree),
            false => self.send_draft(&draft, &deps, Start::Rings),
        }
    }

    fn send_draft(&mut self, draft: &Draft, deps: &[Head], start: Start) {
        let record =
            self.origin.append(&self.env.clock, draft, deps, &mut self.deliverer.hold_back.log.spares);
        self.originate(Stored::own(record, self.env.clock.now), start);
    }

    /// Stores a record that this node has made, and starts its wave.
    pub(super) fn originate(&mut self, made: Stored, start: Start) {
        let Self { env, peers, spreader, .. } = self;
        spreader.load.note_record(&made.record);
        let Some(stored) = self.deliverer.store(&env.clock, &mut env.monitor, peers, made, peers.me) else {
            return;
        };
        let fanout = match start {
            _ if peers.met_cluster.is_none() => return,
            Start::Nowhere => return,
            Start::Rings => spreader.forward(env, peers, stored, peers.me, None),
            Start::Tree => spreader.begin_stripe(env, peers, stored),
        };
        self.sightings.note(&env.clock, stored, fanout);
    }
}
