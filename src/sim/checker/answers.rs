//! What holds for a confirmation and for a gap, whatever the faults.

use std::{collections::BTreeSet, time::Duration};

use super::{Checker, Promise};
use crate::{
    protocol::{Needed, Time},
    sim::history::{Act, Confirmation, Diary, MessageId, RecordId},
};

/// Problems are gathered once a second.
const TELLING_TIME: Duration = Duration::from_millis(1100);
const PROBLEM_TIME: Duration = Duration::from_secs(240);

impl Checker<'_> {
    pub(super) fn check_confirmations(&mut self, run: usize) {
        let (history, diary) = (self.history, &self.history.diaries[run]);
        for &Confirmation { at, seq, needed, holders } in &diary.confirmations {
            let id = MessageId { origin: run as u32, seq };
            let Some(message) = self.find(id).map(|found| &self.messages[found]) else { continue };
            let has_had = |other: &&Diary| {
                let came =
                    |index| other.holdings.get(&RecordId { origin: id.origin, index }).map(|held| held.from);
                message.is_sent
                    && message.records.clone().all(|index| came(index).is_some_and(|from| from <= at))
            };
            let real = Vec::from_iter(history.diaries.iter().filter(has_had));
            let voters = BTreeSet::from_iter(
                real.iter().map(|real| &real.name).filter(|name| diary.voters.contains(name)),
            );
            let fault = match needed {
                _ if real.len() < holders => format!("{holders} holders, though there were {}", real.len()),
                _ if diary.has_other_seeds.is_on(at)
                    && diary.peers.changes().next().is_none_or(|met| met > at) =>
                {
                    "no member met".into()
                }
                Needed::Copies(least) if holders < least => format!("{holders} of {least} holders"),
                Needed::Majority if !diary.voters.is_empty() && voters.len() * 2 <= diary.voters.len() => {
                    format!("only the voters {voters:?}")
                }
                _ => continue,
            };
            self.report(Promise::TrueConfirmation, run, format!("confirmed {id} at {at} with {fault}"));
        }
    }

    /// The operator hears of each gap at once and for minutes, and so does a client, if there is one.
    pub(super) fn check_gaps_are_told(&mut self, run: usize) {
        let diary = &self.history.diaries[run];
        let Some(told) = &diary.gaps_told else { return };
        let end = diary.stopped.unwrap_or(self.history.end);
        let is_undisturbed = |at: Time| {
            at + TELLING_TIME < end
                && !diary.frozen.changes().any(|change| (at..at + TELLING_TIME).contains(&change))
        };
        let is_told = |at: Time| {
            let is_named =
                [at + TELLING_TIME, end.min(at + PROBLEM_TIME)].into_iter().all(|at| told.problem.is_on(at));
            let is_soon = |warned: &Time| (at..at + TELLING_TIME).contains(warned);
            is_named && told.warnings.as_ref().is_none_or(|warnings| warnings.iter().any(is_soon))
        };
        let mut gaps = diary.acts.iter().filter(|(_, act)| matches!(act, Act::Gap { .. })).map(|&(at, _)| at);
        if let Some(at) = gaps.find(|&at| is_undisturbed(at) && !is_told(at)) {
            self.report(Promise::NeverSilent, run, format!("took a gap at {at}, and did not tell everyone"));
        }
    }
}
