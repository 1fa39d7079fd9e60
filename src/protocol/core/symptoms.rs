//! Gathers, once a second, all that an operator should look into.

use super::turn::{Core, Phase};
use crate::protocol::{
    monitor::Subject,
    symptom::{PublishingWait, Symptom},
};

impl Core {
    pub(super) fn diagnose(&mut self) {
        let stalls = self.deliverer.find_stall(&self.env.clock, &self.peers).into_iter();
        let stalls = stalls.chain(self.find_publishing_stall()).chain(self.history.stall(&self.env.clock));
        let stalls = stalls.chain(self.diagnosis.recent_gaps.symptom(self.env.clock.now)).collect();
        let (clock, roster) = (&self.env.clock, &self.peers.roster);
        let mut symptoms = Vec::from_iter(
            self.diagnosis.is_address_lost.then_some(Symptom::AddressLost(self.settings.bound)),
        );
        symptoms.extend(self.full_table());
        symptoms.extend(self.membership.iter().flat_map(|membership| membership.symptoms(clock, roster)));
        symptoms.extend(self.deliverer.symptoms(clock, &self.peers));
        symptoms
            .extend(self.voter.iter().flat_map(|voter| voter.symptoms(clock, roster, self.deliverer.log())));
        // A node that looks for its seeds says so already.
        symptoms.extend(self.lack_of_majority().filter(|_| self.phase != Phase::Seeking));
        symptoms.extend(self.history.symptom(clock));
        symptoms.extend(self.diagnosis.of_subscriptions.iter().chain(&self.diagnosis.of_port).cloned());
        self.diagnosis.update(clock, &mut self.env.monitor, symptoms, stalls);
    }

    fn full_table(&self) -> Option<Symptom> {
        let tables =
            [(Subject::RosterFull, Symptom::TooManyMembers), (Subject::StreamsFull, Symptom::TooManySenders)];
        let full =
            tables.into_iter().find(|&(table, _)| self.env.monitor.has_warned(self.env.clock.now, table));
        full.map(|(_, symptom)| symptom)
    }

    fn find_publishing_stall(&self) -> Option<Symptom> {
        let clock = &self.env.clock;
        self.origin.standstill().filter(|standstill| standstill.is_stall(clock))?;
        let slowest = self.flow.window.blockers(clock.now).map(|id| self.peers.roster.name_of(id)).min();
        Some(Symptom::PublishingStalled(match slowest {
            _ if !self.deliverer.may_send() => {
                PublishingWait::Order(self.deliverer.order_wait(clock, &self.peers))
            }
            Some(name) => PublishingWait::Receiver(name),
            None if self.peers.met_cluster.is_none() => PublishingWait::Seed,
            None => PublishingWait::OwnDelivery,
        }))
    }
}
