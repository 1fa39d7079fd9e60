//! Once the faults are over, the cluster is split in two. Only a majority may confirm then, whatever is started on the other
//! side, and nobody may say that a subscriber across the split does not exist.

use std::time::Duration;

use rand::{RngExt, seq::SliceRandom};

use super::{plan::Launch, trial::Trial};
use crate::{
    protocol::{Event, Needed, Order, ProblemKind, Unconfirmed},
    sim::world::Worker,
};

/// By then each side has taken the other for dead.
const SPLIT_TIME: Duration = Duration::from_secs(15);
const CONFIRM_TIME: Duration = Duration::from_secs(10);
/// A minority is asked for no longer, since it waits in vain.
const REFUSAL_TIME: Duration = Duration::from_secs(1);

impl Trial<'_> {
    /// What an operator does who knows that the nodes that are down will stay so.
    pub(super) fn forget_the_dead(&mut self, run: usize) {
        let running = Vec::from_iter(self.world.running().map(|(_, core)| core.settings().name.clone()));
        let Some(core) = &self.world.runs[run].core else { return };
        let mut dead = core.status().absent;
        if core.peers.is_stranded && running.len() == 1 {
            self.tell(format!("run {run} has its seeds taken away"));
            self.world.history.diaries[run].has_other_seeds.set(self.world.now, &false);
            self.world.with_core(run, |core, now| core.set_seeds(now, Vec::new()));
        }
        dead.retain(|name| !running.contains(name) && !self.plan.settings.voters.contains(name));
        if !dead.is_empty() {
            self.world.history.forgettings.push(self.world.now);
            let outcome = self.world.with_core(run, |core, now| core.forget(now, &dead, now.time));
            self.tell(format!("run {run} is told to forget {dead:?}: {outcome:?}"));
        }
    }

    /// Has every member be one that runs.
    pub(super) fn forget_all_the_dead(&mut self) -> Result<(), String> {
        self.forget_the_dead(self.nodes[0].run);
        self.settle()
    }

    pub(super) fn split_in_two(&mut self) -> Result<(), String> {
        self.forget_all_the_dead()?;
        let mut nodes = Vec::from_iter((0..self.nodes.len()).filter(|&node| self.is_running(node)));
        nodes.shuffle(&mut self.world.rng);
        let counts = |node: &&usize| match (self.core_of(**node).settings(), &self.plan.settings.voters[..]) {
            (settings, []) => !settings.edge,
            (settings, voters) => voters.contains(&settings.name),
        };
        let weight = |side: &[usize]| side.iter().filter(counts).count();
        let Some(most) = (1..nodes.len()).rfind(|&cut| weight(&nodes[..cut]) * 2 <= weight(&nodes)) else {
            return Ok(());
        };
        let is_tie = weight(&nodes[..most]) * 2 == weight(&nodes);
        if weight(&nodes) == 0 {
            return Ok(());
        }
        let (minor, major) = nodes.split_at(most);

        self.tell(format!("the nodes {minor:?} are split from {major:?}"));
        let (asker, origin) = (self.nodes[minor[0]].run, self.nodes[major[0]].run);
        self.world.start_worker(asker, Worker { topic: None, group: None });
        self.partition(major);
        self.pass(SPLIT_TIME);
        self.grow_minority(minor);

        let refused = self.world.history.unmatched.len();
        [asker, origin].into_iter().for_each(|run| self.world.publish(run, [8]));
        for run in [asker].into_iter().chain(is_tie.then_some(origin)) {
            let outcome = self.ask_to_confirm(run, REFUSAL_TIME);
            let is_named = self.world.has_problem(run, ProblemKind::Minority);
            if !is_named || !matches!(outcome, Some(Err(Unconfirmed::TooFew { .. }))) {
                return Err(format!(
                    "Minority: run {run} has answered {outcome:?}; it has the problem: {is_named}"
                ));
            }
        }
        // Under Lamport order nothing is delivered, and so nothing is synced, while a member is missing.
        if !is_tie && self.plan.settings.order != Order::Lamport {
            self.confirm_as("Majority", origin)?;
        }
        if self.world.history.unmatched.len() > refused {
            return Err("Split: a request has had \"no responders\" while members were out of reach".into());
        }

        self.world.network.heal();
        self.settle()?;
        self.confirm_as("Healed", asker)
    }

    /// Neither newcomers nor a restart must make a majority of it.
    fn grow_minority(&mut self, minor: &[usize]) {
        if self.plan.settings.order == Order::Lamport || self.world.rng.random() {
            return;
        }
        let seeds = vec![0, minor[0]];
        for _ in 0..3 {
            self.join(Launch { seeds: seeds.clone(), ..Launch::default() });
        }
        if let Some(&node) = minor.get(1) {
            self.nodes[node].launch.seeds = seeds;
            self.restart(node);
        }
        self.pass(SPLIT_TIME / 3);
    }

    /// `None` if the node has not taken the request, or has not answered it.
    fn ask_to_confirm(&mut self, run: usize, timeout: Duration) -> Option<Result<usize, Unconfirmed>> {
        let ticket = self.world.confirm(run, Needed::Majority, timeout)?;
        self.await_event(run, timeout, |event| match event {
            Event::Confirmed(of, outcome) if *of == ticket => Some(outcome.clone()),
            _ => None,
        })
    }

    /// The error begins with `kind`.
    pub(super) fn confirm_as(&mut self, kind: &str, run: usize) -> Result<(), String> {
        match self.ask_to_confirm(run, CONFIRM_TIME) {
            Some(Ok(_)) => Ok(()),
            outcome => Err(format!("{kind}: a confirmation of run {run} failed: {outcome:?}")),
        }
    }
}
