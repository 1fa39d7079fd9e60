//! Gathers, once a second, all that an operator should look into.

use super::turn::{Core, Phase};
use crate::protocol::{
    monitor::Subject,
    problem::{Problem, ProblemKind},
};

impl Core {
    pub(super) fn diagnose(&mut self) {
        let stalls = self.deliverer.find_stall(&self.env.clock, &self.peers).into_iter();
        let stalls = stalls.chain(self.find_publishing_stall()).chain(self.history.stall(&self.env.clock));
        let stalls = stalls.chain(self.recent_gaps.problem(self.env.clock.now)).collect();
        let (clock, roster) = (&self.env.clock, &self.peers.roster);
        let mut symptoms = Vec::from_iter(self.lost_address().into_iter().chain(self.full_table()));
        symptoms.extend(self.membership.iter().flat_map(|membership| membership.symptoms(clock, roster)));
        symptoms.extend(self.deliverer.symptoms(clock, &self.peers));
        symptoms
            .extend(self.voter.iter().flat_map(|voter| voter.symptoms(clock, roster, self.deliverer.log())));
        // A node that looks for its seeds says so already.
        symptoms.extend(self.lack_of_majority().filter(|_| self.phase != Phase::Seeking));
        symptoms.extend(self.history.symptom(clock));
        symptoms.extend(self.peering_symptoms.iter().chain(&self.port_symptom).cloned());
        self.diagnosis.update(clock, &mut self.env.monitor, symptoms, stalls);
    }

    fn lost_address(&self) -> Option<Problem> {
        self.is_address_lost.then(|| {
            let text = format!(
                "this host no longer has the address of --bind {}; give it back, or restart the node on the new one, \
                 or on a wildcard such as 0.0.0.0, which follows such changes",
                self.settings.bound
            );
            Problem::new(ProblemKind::AddressLost, text)
        })
    }

    fn full_table(&self) -> Option<Problem> {
        let tables = [(Subject::RosterFull, "members"), (Subject::StreamsFull, "senders")];
        let (_, whom) =
            tables.into_iter().find(|&(table, _)| self.env.monitor.has_warned(self.env.clock.now, table))?;
        let text = format!(
            "there are too many {whom}, so new ones are ignored; look for nodes that restart in a loop, or lower --retain"
        );
        Some(Problem::new(ProblemKind::TableFull, text))
    }

    fn find_publishing_stall(&self) -> Option<Problem> {
        let clock = &self.env.clock;
        self.origin.standstill().filter(|standstill| standstill.is_stall(clock))?;
        let slowest = self.window.blockers(clock.now).map(|id| self.peers.roster.name_of(id)).min();
        let cause = match slowest {
            _ if !self.deliverer.may_send() => self.deliverer.explain_order(clock, &self.peers),
            Some(name) => format!("wait for {name} to deliver the earlier ones; ask `rumord status` there"),
            None if self.peers.met_cluster.is_none() => {
                "wait for a seed to answer, since half of --retain-bytes is full; check --join".into()
            }
            None => {
                "wait until it has delivered its earlier ones itself; mend what stops delivery here".into()
            }
        };
        Some(Problem::new(ProblemKind::PublishingStalled, format!("this node's new messages {cause}")))
    }
}
