//! The subscriptions that are in queue groups.

use std::{collections::BTreeSet, mem};

use rustc_hash::{FxHashMap, FxHashSet};

use super::sinks::{Subscriber, Terms};
use crate::{
    pubsub::matcher::Matcher,
    wire::{Group, Workload},
};

/// At least so many groups are remembered after their members have gone.
const FORMER_GROUPS: usize = 1 << 16;

/// A subscriber with such subscriptions. They share its backlog, and so its load.
#[derive(Default)]
pub(super) struct WorkerLoad {
    pub load: Workload,
    pub keys: BTreeSet<usize>,
}

#[derive(Default)]
pub(super) struct LocalMembers {
    pub matcher: Matcher<(Group, usize)>,
    pub workers: FxHashMap<Subscriber, WorkerLoad>,
    /// How many members have been looked at for a job.
    #[cfg(test)]
    pub steps: usize,
    /// The newer ones first.
    former_groups: [FxHashSet<Group>; 2],
}

impl LocalMembers {
    /// Returns the load that the member starts with.
    pub fn add(&mut self, key: usize, group: Group, terms: &Terms) -> Workload {
        self.matcher.tree_mut().insert(&terms.filter, (group, key));
        let worker = self.workers.entry(terms.subscriber).or_default();
        worker.keys.insert(key);
        worker.load
    }

    pub fn remove(&mut self, key: usize, group: Group, terms: &Terms) {
        self.matcher.tree_mut().remove(&terms.filter, (group, key));
        let mut worker = self.workers.remove(&terms.subscriber).unwrap_or_default();
        worker.keys.remove(&key);
        self.workers.extend((!worker.keys.is_empty()).then_some((terms.subscriber, worker)));
        if self.former_groups[0].len() >= FORMER_GROUPS {
            self.former_groups[1] = mem::take(&mut self.former_groups[0]);
        }
        self.former_groups[0].insert(group);
    }

    #[inline]
    pub fn find(&mut self, subject: &[u8], group: Group) -> &[(Group, usize)] {
        let found = self.matcher.lookup_group(subject, group);
        #[cfg(test)]
        {
            self.steps += found.len();
        }
        found
    }

    /// Whether a member of the group has gone from here. Jobs may still come for it when no node has the group any more.
    #[inline]
    pub fn has_had(&self, group: Group) -> bool {
        self.former_groups.iter().any(|groups| groups.contains(&group))
    }
}
