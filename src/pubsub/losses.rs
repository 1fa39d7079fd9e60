//! Counts the jobs of queue groups that are lost or may be, and tells the operator.
//!
//! A node that dies cannot say what it had left undone. So each origin counts what it has lately assigned to whom.

use std::{collections::BTreeMap, mem, time::Duration};

use super::interests::Queues;
use crate::{
    protocol::{Peering, Time},
    wire::{MemberState, SenderId},
};

const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// How many jobs were assigned to a node in each of the last three periods, the latest first. A period ends when the
/// node answers a ping while its members are free, so older jobs are taken as handed out.
struct RecentJobs {
    jobs: [u64; 3],
    moved: Time,
}

#[derive(Default)]
pub struct Losses {
    /// Jobs that may have been done or not, and jobs that no member has got.
    pub in_doubt: u64,
    pub dropped: u64,
    recent: BTreeMap<SenderId, RecentJobs>,
    /// Why jobs were last put in doubt.
    latest: String,
    /// The two counts as last logged.
    logged: (u64, u64),
    next_log: Option<Time>,
}

impl Losses {
    #[inline]
    pub fn note_assigned(&mut self, peering: &Peering<'_>, node: SenderId) {
        if node != peering.me() {
            self.recent.entry(node).or_insert(RecentJobs { jobs: [0; 3], moved: peering.now() }).jobs[0] += 1;
        }
    }

    pub fn note_in_doubt(&mut self, jobs: u64, cause: impl FnOnce() -> String) {
        if jobs > 0 {
            (self.in_doubt, self.latest) = (self.in_doubt + jobs, cause());
        }
    }

    /// Due about once a second, before `queues` forgets the nodes that have gone.
    ///
    /// Its pings also show within two seconds which nodes are out of reach, however many die at once. The failure detector
    /// finds them one by one.
    pub fn sweep(&mut self, peering: &mut Peering<'_>, queues: &Queues) {
        for (node, mut recent) in mem::take(&mut self.recent) {
            if !peering.state_of(node).is_some_and(MemberState::is_live) {
                // One that stops in good order ends its memberships first, and passes their jobs on.
                let jobs = if queues.has_members_on(node) { recent.jobs.iter().sum() } else { 0 };
                self.note_in_doubt(jobs, || format!("the node {} stopped answering", peering.name_of(node)));
                continue;
            }
            let keeps_up = !queues.has_busy_members_on(node) && !peering.is_lagging(node);
            if keeps_up && peering.last_answered(node) >= recent.moved {
                recent = RecentJobs { jobs: [0, recent.jobs[0], recent.jobs[1]], moved: peering.now() };
            }
            if recent.jobs != [0; 3] {
                peering.check_path(node);
                self.recent.insert(node, recent);
            }
        }
        if Some(peering.now()) >= self.next_log && self.logged != (self.in_doubt, self.dropped) {
            self.next_log = Some(peering.now() + LOG_INTERVAL);
            self.log();
        }
    }

    /// Logs what has been counted since the last time.
    pub fn log(&mut self) {
        let (in_doubt, dropped) = mem::replace(&mut self.logged, (self.in_doubt, self.dropped));
        if self.in_doubt > in_doubt {
            tracing::warn!(
                "{} messages of queue groups are in doubt, most lately because {}",
                self.in_doubt - in_doubt,
                self.latest
            );
        }
        if self.dropped > dropped {
            tracing::warn!(
                "{} messages of queue groups are lost: their member had gone, and there was no other or no way to pass them on",
                self.dropped - dropped
            );
        }
    }
}
