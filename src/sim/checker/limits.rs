//! Whether a history has run into one of the limits that docs/guarantees.md states.

use std::ops::Range;

use super::{Checker, Excuse, Message, gaps::records_of};
use crate::{
    protocol::{Order, Time},
    sim::history::{Act, Diary, Holding, MessageId, RecordId},
};

impl Checker<'_> {
    /// Why `run` had reported no gap for a message yet, when at `at` it went on to a later one.
    pub(super) fn excuse_for_skip(&mut self, run: usize, found: usize, at: Time) -> Option<Excuse> {
        let message = self.messages[found].clone();
        if self.is_taken_for_restart(run, &message) {
            Some(Excuse::TakenForRestart)
        } else if self.cuts_of(&message).into_iter().any(|cut| self.chances.excuse(run, cut, at).is_ok()) {
            Some(Excuse::LostCut)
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

    /// How `run` could have dated a message by `at`, if it could. The date travels with its records.
    /// Its origin knows it roughly for longer, which is enough to keep a gap from lying wholly before the start.
    pub(super) fn dating_of(
        &mut self,
        run: usize,
        found: usize,
        ends_the_gap: bool,
        at: Time,
    ) -> Option<String> {
        let message = self.messages[found].clone();
        let (diary, origin) = (&self.history.diaries[run], &self.history.diaries[message.id.origin as usize]);
        if ends_the_gap && origin.stopped.is_none() && diary.view_of(origin).is_on(at) {
            return Some("its origin was in reach".into());
        }
        let last = records_of(&message).next_back().filter(|_| !self.terms.gaps_allowed)?;
        self.chances.excuse(run, last, at).err()
    }

    /// Whether a late datagram may have misdated the first message that `run` delivered of this one's origin, and
    /// this is that one or follows it. From there on a run leaves nothing out in silence.
    pub(super) fn follows_a_misdated_one(&self, run: usize, found: usize, at: Time) -> bool {
        let id = self.messages[found].id;
        let delivered = self.history.diaries[run].deliveries().map(|(_, other)| other);
        let first = delivered.filter(|other| other.origin == id.origin && other.seq <= id.seq).min();
        let first = first.and_then(|first| self.find(first));
        first.is_some_and(|first| self.had_late_datagrams(self.messages[first].published..at))
    }

    /// Whether, under total order, the message may have come to `run` in a late datagram. It then seems owed, and
    /// becomes a gap if its turn has passed.
    pub(super) fn is_misdated_and_past_its_turn(&self, run: usize, found: usize) -> bool {
        let message = &self.messages[found];
        let holding =
            records_of(message).next_back().and_then(|last| self.history.diaries[run].holdings.get(&last));
        self.terms.order == Order::Total
            && holding.is_some_and(|holding| self.had_late_datagrams(message.published..holding.from))
    }

    fn had_late_datagrams(&self, span: Range<Time>) -> bool {
        let weather = &self.history.weather;
        let changes = weather.changes().filter(|change| span.contains(change));
        changes
            .chain([span.start])
            .any(|time| weather.at(time).is_some_and(|weather| weather.stragglers > 0.0))
    }

    /// Whether a voter restarted after the message was ordered, and before `run` had met its origin
    /// or had any of its records.
    pub(super) fn is_taken_for_restart(&self, run: usize, message: &Message) -> bool {
        let diaries = &self.history.diaries;
        let own = diaries[run].holdings.iter().filter(|(record, _)| record.origin == message.id.origin);
        let met = own
            .map(|(_, holding)| holding.from)
            .fold(diaries[run].met(&diaries[message.id.origin as usize]), Time::min);
        self.has_voter_restarted(message, met)
    }

    /// Whether by `at` the message's origin had stopped, and `run` had never heard of any of the running nodes that
    /// held it.
    pub(super) fn is_held_only_by_strangers(&self, run: usize, message: &Message, at: Time) -> bool {
        let diaries = &self.history.diaries;
        let is_running = |diary: &Diary| diary.stopped.is_none_or(|end| at < end);
        let has_no_known_holder = |record| {
            let holds = |diary: &&Diary| diary.holdings.get(&record).is_some_and(|held| held.from <= at);
            let mut holders = diaries.iter().filter(holds).filter(|holder| is_running(holder));
            holders.all(|holder| !std::ptr::eq(holder, &diaries[run]) && diaries[run].met(holder) > at)
        };
        !is_running(&diaries[message.id.origin as usize]) && records_of(message).any(has_no_known_holder)
    }

    /// Whether the message's origin had said goodbye, or by `at` a later run had started on its host.
    pub(super) fn is_origin_gone(&self, message: &Message, at: Time) -> bool {
        let (origin, later) =
            self.history.diaries[message.id.origin as usize..].split_first().expect("it has an origin");
        origin.has_left || later.iter().any(|next| next.host == origin.host && next.started <= at)
    }

    /// Whether, under total order, a voter restarted between the ordering of the message and `until`.
    pub(super) fn has_voter_restarted(&self, message: &Message, until: Time) -> bool {
        let diaries = &self.history.diaries;
        let made =
            |cut: &RecordId| diaries.iter().filter_map(|diary| Some(diary.holdings.get(cut)?.from)).min();
        let Some(ordered) = self.cuts_of(message).first().and_then(made) else { return false };
        self.terms.order == Order::Total
            && diaries.iter().any(|voter| voter.has_voted && (ordered..until).contains(&voter.started))
    }
}
