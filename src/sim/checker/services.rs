//! What holds for queue groups and requests, whatever the faults.

use std::collections::BTreeMap;

use super::{Checker, Promise, Violation};

impl Checker<'_> {
    pub(super) fn check_services(&mut self) {
        let (history, mut taken) = (self.history, BTreeMap::new());
        for receipt in history.receipts.iter().filter(|receipt| receipt.group.is_some()) {
            if let Some(other) = taken.insert((receipt.job, receipt.group), receipt.run) {
                let detail = format!("a group has got {receipt:?} on run {other} too");
                self.verdict.violations.push(Violation { promise: Promise::OneMember, detail });
            }
        }
        // A copy may go to a member that has subscribed since.
        let asked = BTreeMap::from_iter(history.unmatched.iter().map(|(job, runs)| (job, runs)));
        for receipt in history.receipts.iter().filter(|receipt| !receipt.is_copy) {
            if asked.get(&receipt.job).is_some_and(|runs| runs.contains(&receipt.run)) {
                let detail = format!("an origin was told that nobody listens, in spite of {receipt:?}");
                self.verdict.violations.push(Violation { promise: Promise::TrueNoResponders, detail });
            }
        }
    }
}
