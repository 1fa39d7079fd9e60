//! Once the faults are over, queue groups and requests must work as on a healthy cluster.

use std::time::Duration;

use super::trial::Trial;
use crate::sim::{
    history::Job,
    network::STRAGGLING,
    world::{TOPICS, Worker},
};

/// No step of a plan uses this group.
const GROUP: u16 = 9;
const PUBLISHERS: usize = 4;
const STEP: Duration = Duration::from_millis(1);
const IN_FORCE_TIME: Duration = Duration::from_millis(2100);

impl Trial<'_> {
    /// Only one topic has workers. Each job on it must reach exactly one, and each other job must be told that nobody
    /// listens. The jobs are published the instant that the workers are in force.
    pub(super) fn share_out_work(&mut self) -> Result<(), String> {
        let runs = Vec::from_iter(self.world.running().map(|(run, _)| run));
        runs.iter().for_each(|&run| self.world.stop_workers(run, |_| true));
        // A late datagram can still make a member of a run that has ended.
        self.pass(STRAGGLING.end);
        self.forget_all_the_dead()?;
        let hosts = Vec::from_iter(runs.iter().copied().step_by(2));
        hosts
            .iter()
            .for_each(|&run| self.world.start_worker(run, Worker { topic: Some(0), group: Some(GROUP) }));
        if !self.world.run_until(IN_FORCE_TIME, STEP, |world| world.are_workers_in_force(hosts[0])) {
            return Err("Services: a worker has not come into force".into());
        }
        let mut jobs = Vec::new();
        for &run in runs.iter().rev().take(PUBLISHERS) {
            let first = self.world.next_job(run);
            jobs.extend((first.number..first.number + TOPICS).map(|number| Job { number, ..first }));
            self.world.publish(run, [8; TOPICS as usize]);
        }
        self.pass(IN_FORCE_TIME);
        self.settle()?;
        let history = &self.world.history;
        let is_served = |job: &Job| match job.number % TOPICS {
            0 => history.receipts.iter().any(|receipt| (receipt.job, receipt.group) == (*job, Some(GROUP))),
            _ => history.unmatched.iter().any(|(unmatched, _)| unmatched == job),
        };
        let missed = jobs.iter().find(|job| !is_served(job));
        missed.map_or(Ok(()), |job| {
            Err(format!("Services: {job:?} has had neither a worker nor \"no responders\""))
        })
    }
}
