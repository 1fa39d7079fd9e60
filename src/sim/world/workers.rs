//! What tests and plans do to the applications that use subjects, and what goes into the history of that.

use super::{
    Run, World,
    services::{Services, Worker},
};
use crate::{
    protocol::{Core, Now},
    pubsub::Recall,
    sim::history::{Job, Receipt},
    wire::Workload,
};

impl World {
    /// Acts on a run's services, unless it has stopped or is frozen.
    fn with_services<T>(&mut self, run: usize, act: impl FnOnce(&mut Services) -> T) -> Option<T> {
        let is_awake = self.runs[run].core.is_some() && self.runs[run].frozen.is_none();
        let answer = act(self.runs[run].services.as_mut().filter(|_| is_awake)?);
        self.turn(run);
        Some(answer)
    }

    pub fn start_worker(&mut self, run: usize, worker: Worker) {
        self.with_services(run, |services| services.start_worker(worker));
    }

    /// Ends those of a run's subscriptions that `ends` picks.
    pub fn stop_workers(&mut self, run: usize, ends: impl Fn(&Worker) -> bool) {
        self.with_services(run, |services| services.stop_workers(ends));
    }

    /// Whether the run's client would get its `PONG` now.
    pub fn are_workers_in_force(&mut self, run: usize) -> bool {
        self.with_services(run, Services::are_workers_in_force).unwrap_or(false)
    }

    pub fn set_behind(&mut self, run: usize, is_behind: bool) {
        self.with_services(run, |services| services.set_behind(is_behind));
    }

    /// Unless the load is `Free`, the run's members of groups leave their jobs unread from now on.
    pub fn set_load(&mut self, run: usize, load: Workload) {
        self.with_services(run, |services| services.set_load(load));
    }

    /// Has the run offer the jobs that are unread there to the other members.
    pub fn recall_jobs(&mut self, run: usize, why: Recall) {
        let now = self.clocks(self.runs[run].wall_offset);
        if let Run { core: Some(core), services: Some(services), frozen: None, .. } = &mut self.runs[run] {
            services.recall(&core.peering(now), why);
            self.turn(run);
        }
    }

    /// The jobs that the running nodes count as in doubt, and as dropped.
    #[cfg(test)]
    pub fn lost_jobs(&self) -> (u64, u64) {
        let services = self.running().filter_map(|(run, _)| self.runs[run].services.as_ref());
        services
            .map(|services| services.hub.lost_jobs())
            .fold((0, 0), |all, one| (all.0 + one.0, all.1 + one.1))
    }

    /// The job that a run will publish next.
    pub fn next_job(&self, run: usize) -> Job {
        Job {
            origin: run as u32,
            number: self.runs[run].services.as_ref().map_or(0, |services| services.jobs),
        }
    }

    /// Enters in the history what the hub has brought the run's client in this turn.
    pub(super) fn note_receipts(&mut self, run: usize, core: &mut Core, now: Now) {
        let Some(services) = &mut self.runs[run].services else { return };
        let receipts = services.inbox.received.drain(..);
        self.history.receipts.extend(receipts.map(|(job, group, is_copy)| Receipt {
            job,
            run,
            at: now.time,
            group,
            is_copy,
        }));
        for job in services.inbox.unmatched.drain(..) {
            let peering = core.peering(now);
            let asked = peering.others().filter_map(|id| self.senders.get(&id).copied());
            self.history.unmatched.push((job, asked.chain([run]).collect()));
        }
        self.note_accepted(run, core);
    }
}
