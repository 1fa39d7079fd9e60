//! Whether a history has run into one of the limits that docs/guarantees.md states.

use std::time::Duration;

use super::{Checker, Excuse, Message, gaps::records_of};
use crate::{
    protocol::{Order, Time},
    sim::history::{Act, CUTS, Diary, Holding, MessageId, RecordId},
};

/// How long a node may take to ask all members once more, before it gives a record up.
const LAST_ROUND: Duration = Duration::from_millis(500);

impl Checker<'_> {
    /// Why `run` had reported no gap for a message yet, when it went on to a later one.
    pub(super) fn excuse_for_skip(&self, run: usize, found: usize) -> Option<Excuse> {
        let message = self.messages[found].clone();
        if self.is_taken_for_restart(run, &message) {
            Some(Excuse::TakenForRestart)
        } else {
            self.is_last_word(run, &message).then_some(Excuse::LastWord)
        }
    }

    /// Whether, at `place` in its diary, `run` had lost a record that may have named this cause, and
    /// had neither the cause itself nor anything later from its origin.
    pub(super) fn is_unheard_cause(&self, run: usize, found: usize, (effect, place): (usize, usize)) -> bool {
        let (diary, cause) = (&self.history.diaries[run], &self.messages[found]);
        let may_have_named = |&(_, act): &(Time, Act)| {
            let Act::Gap { origin, last, .. } = act else { return false };
            self.find(MessageId { origin, seq: last })
                .is_some_and(|lost| self.messages[lost].published >= cause.published)
        };
        let tells_of_it = |(record, holding): (&RecordId, &Holding)| {
            record.origin == cause.id.origin
                && record.index >= cause.records.start
                && holding.from < diary.acts[place].0
        };
        // The record of a snapshot's marker names causes too, and its loss makes no gap.
        let effect = &self.messages[effect];
        let made_before =
            self.history.diaries[effect.id.origin as usize].holdings.iter().filter(|(record, holding)| {
                record.origin == effect.id.origin
                    && record.index < effect.records.start
                    && holding.from >= cause.published
            });
        let lost_a_record = made_before.into_iter().any(|(record, _)| !diary.holdings.contains_key(record));
        (lost_a_record || diary.acts[..place].iter().any(may_have_named))
            && !diary.holdings.iter().any(tells_of_it)
    }

    /// Whether, under Lamport order, the message's origin was replaced by its next run, and `run` went
    /// on delivering, before it had the message.
    pub(super) fn is_last_word(&self, run: usize, message: &Message) -> bool {
        let (diaries, origin) = (&self.history.diaries, message.id.origin as usize);
        let successor = diaries[origin + 1..].iter().find(|later| later.name == diaries[origin].name);
        let had = |record| diaries[run].holdings.get(&record).map_or(Time::NEVER, |holding| holding.from);
        let reached = records_of(message).map(had).max().unwrap_or(Time::NEVER);
        let went_on = |successor: &Diary| {
            diaries[run].deliveries().any(|(at, _)| (successor.started..reached).contains(&at))
        };
        self.terms.order == Order::Lamport && successor.is_some_and(went_on)
    }

    /// Whether a voter restarted after the message was sent, and before `run` had got any cut.
    pub(super) fn is_taken_for_restart(&self, run: usize, message: &Message) -> bool {
        let diaries = &self.history.diaries;
        let cuts = diaries[run].holdings.iter().filter(|(record, _)| record.origin == CUTS);
        let first_cut = cuts.map(|(_, holding)| holding.from).min().unwrap_or(Time::NEVER);
        self.terms.order == Order::Total
            && diaries
                .iter()
                .any(|voter| voter.has_voted && (message.published..first_cut).contains(&voter.started))
    }

    /// Whether by `at` the message's origin was gone, and `run` had never heard of any of the running nodes that
    /// held it. One that got it only during the search's last round does not count, since it may have been asked before.
    pub(super) fn has_unknown_holder(&self, run: usize, message: &Message, at: Time) -> bool {
        let diaries = &self.history.diaries;
        let is_running = |diary: &Diary| diary.stopped.is_none_or(|end| at < end);
        let has_no_known_holder = |record| {
            let holds = |diary: &&Diary| {
                let by = if std::ptr::eq(*diary, &diaries[run]) { at } else { at - LAST_ROUND };
                diary.holdings.get(&record).is_some_and(|held| held.from <= by)
            };
            let mut holders = diaries.iter().filter(holds).filter(|holder| is_running(holder));
            holders.all(|holder| !std::ptr::eq(holder, &diaries[run]) && diaries[run].met(holder) > at)
        };
        !is_running(&diaries[message.id.origin as usize])
            && self.is_origin_gone(message, at)
            && records_of(message).any(has_no_known_holder)
    }

    /// Whether the message's origin had said goodbye, or by `at` a later run had started on its host.
    fn is_origin_gone(&self, message: &Message, at: Time) -> bool {
        let (origin, later) =
            self.history.diaries[message.id.origin as usize..].split_first().expect("it has an origin");
        origin.has_left || later.iter().any(|next| next.host == origin.host && next.started <= at)
    }
}
