//! The voters' log of cuts, folded up: how far each stream is ordered, and the latest cuts.

use std::collections::{BTreeMap, VecDeque};

use omnipaxos::storage::{Entry, Snapshot};
use serde::{Deserialize, Serialize};

use crate::wire::{Mark, Run, SenderId};

/// Cuts kept whole, for a new leader to publish if the old one did not.
const RECENT_CUTS: usize = 16;
/// More are kept while they have at most this many runs together.
const RECENT_RUNS: usize = 256;
/// Beyond this the senders that were silent longest are dropped: their streams know where they stand.
const MAX_SENDERS: usize = 4096;

/// One entry of the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cut {
    /// Its place in the log, from 1, and its index in the stream of cuts.
    pub number: u64,
    pub runs: Vec<Run>,
}

impl Entry for Cut {
    type Snapshot = Ledger;
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    /// The end of each sender's last run before the recent cuts, and the number of its cut.
    older: BTreeMap<SenderId, (Mark, u64)>,
    recent: VecDeque<Cut>,
}

impl Ledger {
    /// The number of the last cut.
    pub fn last(&self) -> u64 {
        self.recent.back().map_or(0, |cut| cut.number)
    }

    pub fn recent(&self) -> impl Iterator<Item = &Cut> {
        self.recent.iter()
    }

    /// How far each sender's stream is ordered.
    pub fn ordered(&self) -> BTreeMap<SenderId, Mark> {
        let older = self.older.iter().map(|(&sender, &(mark, _))| (sender, mark));
        let mut ordered: BTreeMap<_, _> = older.collect();
        for run in self.recent.iter().flat_map(|cut| &cut.runs) {
            let mark = ordered.entry(run.sender).or_default();
            *mark = run.to.max(*mark);
        }
        ordered
    }

    fn fold(&mut self, sender: SenderId, mark: Mark, number: u64) {
        let known = self.older.entry(sender).or_default();
        if mark > known.0 {
            *known = (mark, number);
        }
        if self.older.len() > MAX_SENDERS
            && let Some((&silent, _)) = self.older.iter().min_by_key(|(_, (_, number))| number)
        {
            self.older.remove(&silent);
        }
    }
}

impl Snapshot<Cut> for Ledger {
    fn create(cuts: &[Cut]) -> Self {
        Self { older: BTreeMap::new(), recent: cuts.iter().cloned().collect() }
    }

    fn merge(&mut self, later: Self) {
        // A follower that is brought up to date first folds in its own undecided cuts, which the
        // leader's may contradict. They are still whole here, and the leader's replace them.
        if let Some(first) = later.recent.front() {
            self.recent.retain(|cut| cut.number < first.number);
        }
        for (sender, (mark, number)) in later.older {
            self.fold(sender, mark, number);
        }
        self.recent.extend(later.recent);
        let mut runs: usize = self.recent.iter().map(|cut| cut.runs.len().max(1)).sum();
        while self.recent.len() > RECENT_CUTS
            && runs > RECENT_RUNS
            && let Some(cut) = self.recent.pop_front()
        {
            runs -= cut.runs.len().max(1);
            cut.runs.iter().for_each(|run| self.fold(run.sender, run.to, cut.number));
        }
    }

    fn use_snapshots() -> bool {
        true
    }
}
