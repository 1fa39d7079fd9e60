//! A chain of working links is enough: for messages, and for members to count each other as live.

use super::{CHAIN_TIME, Checker, Fate, Promise, links::chained_to};

impl Checker<'_> {
    pub(super) fn check_chains(&mut self, run: usize, fates: &[Fate]) {
        let (history, diary) = (self.history, &self.history.diaries[run]);
        let Some(calm) = history.calm.clone().filter(|calm| diary.is_awake(calm.start)) else { return };
        for other in chained_to(history, run, calm.start) {
            let mut changes = diary.view_of(&history.diaries[other]).changes();
            if let Some(at) = changes.find(|at| calm.contains(at) && *at > calm.start) {
                self.report(Promise::Chained, run, format!("took run {other} for dead at {at}"));
            }
            let is_late = |&found: &usize| {
                let due = self.messages[found].published + CHAIN_TIME;
                let is_in_time = matches!(fates[found], Fate::Delivered(place) if diary.acts[place].0 <= due);
                self.messages[found].published >= calm.start && due <= calm.end && !is_in_time
            };
            if let Some(late) = (self.offsets[other]..self.offsets[other + 1]).find(is_late) {
                let id = self.messages[late].id;
                self.report(Promise::Chained, run, format!("did not deliver {id} within {CHAIN_TIME:?}"));
            }
        }
    }
}
