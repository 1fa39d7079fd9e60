//! The voters' log of cuts, folded up: how far each stream is ordered, and the latest cuts.

use std::collections::{BTreeMap, VecDeque};

use omnipaxos::storage::{Entry, Snapshot};
use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use crate::wire::{MAX_COUNTER, Mark, SenderId, Stretch};

/// Cuts kept whole, for a new leader to publish if the old one did not.
const RECENT_CUTS: usize = 16;
/// More are kept while they have at most this many stretches together.
const RECENT_STRETCHES: usize = 256;
/// Beyond this the senders that were silent longest are dropped. One that speaks again is ordered from its
/// beginning, and readers ignore what is behind their cursors.
const MAX_SENDERS: usize = 4096;

/// A random number that the voters agree on once, and that tells their log from any other cluster's.
///
/// It stands in the log as an empty stretch of a sender that does not exist. So it is decided like any cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage(pub u64);

impl Lineage {
    const SENDER: SenderId = SenderId::ANYONE;

    /// The stretch that proposes a new one.
    pub fn draw(rng: &mut impl Rng) -> Stretch {
        let mark = Mark { index: rng.random_range(1..=MAX_COUNTER), messages: 0 };
        Stretch { sender: Self::SENDER, from: mark, to: mark, is_lost: false }
    }
}

/// One entry of the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cut {
    /// Its position in the log, from 1, and its index in the stream of cuts.
    pub number: u64,
    pub stretches: Vec<Stretch>,
}

impl Entry for Cut {
    type Snapshot = Ledger;
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    /// The end of each sender's last stretch before the recent cuts, and the number of its cut.
    pub(super) older: BTreeMap<SenderId, (Mark, u64)>,
    pub(super) recent: VecDeque<Cut>,
}

impl Ledger {
    /// The number of the last cut.
    pub fn last(&self) -> u64 {
        self.recent.back().map_or(0, |cut| cut.number)
    }

    pub fn recent(&self) -> impl Iterator<Item = &Cut> {
        self.recent.iter()
    }

    pub fn lineage(&self) -> Option<Lineage> {
        let recent = || {
            self.recent
                .iter()
                .flat_map(|cut| &cut.stretches)
                .find(|stretch| stretch.sender == Lineage::SENDER)
        };
        let mark = self.older.get(&Lineage::SENDER).map(|&(mark, _)| mark).or_else(|| Some(recent()?.to))?;
        Some(Lineage(mark.index))
    }

    /// How far each sender's stream is ordered.
    pub fn ordered(&self) -> BTreeMap<SenderId, Mark> {
        let older = self.older.iter().map(|(&sender, &(mark, _))| (sender, mark));
        let mut ordered: BTreeMap<_, _> = older.collect();
        for stretch in self.recent.iter().flat_map(|cut| &cut.stretches) {
            let mark = ordered.entry(stretch.sender).or_default();
            *mark = stretch.to.max(*mark);
        }
        ordered.remove(&Lineage::SENDER);
        ordered
    }

    fn fold(&mut self, sender: SenderId, mark: Mark, number: u64) {
        let known = self.older.entry(sender).or_default();
        if mark > known.0 {
            *known = (mark, number);
        }
        if self.older.len() > MAX_SENDERS
            && let Some((&silent, _)) =
                self.older.range(SenderId::CUTS..).min_by_key(|(_, (_, number))| number)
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
        let mut stretches: usize = self.recent.iter().map(|cut| cut.stretches.len().max(1)).sum();
        while self.recent.len() > RECENT_CUTS
            && stretches > RECENT_STRETCHES
            && let Some(cut) = self.recent.pop_front()
        {
            stretches -= cut.stretches.len().max(1);
            cut.stretches.iter().for_each(|stretch| self.fold(stretch.sender, stretch.to, cut.number));
        }
    }

    fn use_snapshots() -> bool {
        true
    }
}
