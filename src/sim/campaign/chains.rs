//! The last trial of a cluster that has come to rest: most links break, and all must go on working.

use std::time::Duration;

use rand::{RngExt, seq::SliceRandom};

use super::trial::Trial;
use crate::{
    protocol::{Event, Sighting, Time},
    sim::{
        checker::CHAIN_TIME,
        network::{Flaw, STRAGGLING},
        shape::Shape,
    },
    wire::MemberState,
};

const MAX_LINK_DELAY: Duration = Duration::from_millis(40);
const PROBES: usize = 3;

impl Trial<'_> {
    /// The checker judges the messages. This asks for the rest: a confirmation, a survey and a snapshot.
    pub(super) fn work_along_chains(&mut self, shape: Shape) -> Result<(), String> {
        self.pass(STRAGGLING.end);
        let mut runs: Vec<_> = self.world.running().map(|(run, _)| run).collect();
        runs.shuffle(&mut self.world.rng);
        self.break_links(shape, &runs);
        let (began, asker) = (self.world.now, runs[runs.len() - 1]);
        // Two records each, unless that alone would overflow the hold-back buffers.
        let size = 2000.min(self.plan.settings.hold_bytes / 2 / runs.len());
        runs.iter().for_each(|&run| self.world.publish(run, [size]));
        self.pass(CHAIN_TIME);

        let settled = self.world.now;
        self.world.publish(asker, [8]);
        let outcome = self
            .confirm_as("Chained", asker)
            .and_then(|()| self.survey(asker))
            .and_then(|()| self.take_snapshot(asker, CHAIN_TIME))
            .and_then(|()| self.expect_no_suspicion(&runs, settled));
        self.world.history.calm = Some(began..self.world.now);
        self.world.network.heal();
        self.settle().and(outcome)
    }

    fn expect_no_suspicion(&self, runs: &[usize], since: Time) -> Result<(), String> {
        let is_suspicion = |(at, event): &(Time, Event)| {
            *at > since && matches!(event, Event::Member(member) if member.state != MemberState::Alive)
        };
        let suspicious = runs.iter().find(|&&run| self.world.runs[run].events.iter().any(is_suspicion));
        suspicious.map_or(Ok(()), |run| Err(format!("Chained: run {run} still has suspicions")))
    }

    fn break_links(&mut self, shape: Shape, runs: &[usize]) {
        let hosts: Vec<_> = runs.iter().map(|&run| self.world.runs[run].host).collect();
        let mut links = shape.links(runs.len(), &mut self.world.rng);
        let is_voter =
            |&at: &usize| self.plan.settings.voters.contains(&self.world.history.diaries[runs[at]].name);
        let voters: Vec<_> = (0..runs.len()).filter(is_voter).collect();
        links.extend(voters.iter().flat_map(|&a| voters.iter().map(move |&b| (a, b))).filter(|(a, b)| a < b));
        self.world.network.keep_only(&hosts, &links);
        // The zones keep their names, but each link's delay is drawn here.
        self.world.network.conditions.zone_delay = self.world.network.conditions.delay;
        for &(a, b) in &links {
            let flaw = Flaw {
                delay: MAX_LINK_DELAY.mul_f64(self.world.rng.random::<f64>().powi(3)),
                ..Flaw::default()
            };
            self.world.network.flaws.extend([((hosts[a], hosts[b]), flaw), ((hosts[b], hosts[a]), flaw)]);
        }
        let links: Vec<_> = links.into_iter().map(|(a, b)| (runs[a], runs[b])).collect();
        self.tell(format!("{shape:?}: the only links left are between the runs {links:?}"));
    }

    fn survey(&mut self, run: usize) -> Result<(), String> {
        self.world.with_core(run, |core, now| core.survey(now, PROBES, Duration::ZERO, CHAIN_TIME).is_ok());
        self.await_outcome(run, CHAIN_TIME * 3, |event| {
            let Event::Surveyed(_, survey) = event else { return None };
            let has_all =
                |probes: &Option<Vec<Option<Sighting>>>| probes.iter().flatten().flatten().count() == PROBES;
            let missed = survey.members.iter().find(|(_, probes)| !has_all(probes));
            Some(missed.map_or(Ok(()), |(member, _)| Err(format!("it did not reach {}", member.name))))
        })
        .map_err(|error| format!("Chained: a survey of run {run} failed: {error}"))
    }
}
