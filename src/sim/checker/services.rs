//! What holds for queue groups and requests, whatever the faults.

use std::collections::BTreeMap;

use super::{Checker, Promise, Violation};
use crate::sim::history::Receipt;

impl Checker<'_> {
    pub(super) fn check_services(&mut self) {
        let (history, mut taken) = (self.history, BTreeMap::new());
        for receipt in history.receipts.iter().filter(|receipt| receipt.group.is_some()) {
            if let Some(other) = taken.insert((receipt.job, receipt.group), receipt.run) {
                let detail = format!("a group has got {receipt:?} on run {other} too");
                self.verdict.violations.push(Violation { promise: Promise::OneMember, detail });
            }
        }
        let asked = BTreeMap::from_iter(history.unmatched.iter().map(|(job, runs)| (job, runs)));
        for receipt in &history.receipts {
            let is_bound = |runs: &&Vec<usize>| runs.contains(&receipt.run) || self.could_ask_origin(receipt);
            if asked.get(&receipt.job).is_some_and(is_bound) {
                let detail = format!("an origin was told that nobody listens, in spite of {receipt:?}");
                self.verdict.violations.push(Violation { promise: Promise::TrueNoResponders, detail });
            }
        }
    }

    /// A run that was no member when a request was refused has only the origin to learn that from.
    fn could_ask_origin(&self, &Receipt { job, run, at, .. }: &Receipt) -> bool {
        let (origin, receiver) = (&self.history.diaries[job.origin as usize], &self.history.diaries[run]);
        let is_there = |at| {
            origin.is_awake(at) && origin.view_of(receiver).is_on(at) && receiver.view_of(origin).is_on(at)
        };
        at >= self.history.faults_ended && is_there(at)
    }
}
