//! A follower's gap breaks a promise if the message was to be had from any history: that of its own node or of a member
//! that this counted as live, or a disk that it knew to be away.

use std::{ops::Range, time::Duration};

use super::{Checker, Message, gaps::records_of};
use crate::{
    protocol::Time,
    sim::history::{Act, Diary, Following, Holding, MessageId, RecordId, Store, Switch},
};

/// One pass through the members takes no longer, so whoever has had a record for so long had it when it was asked.
const PASS_TIME: Duration = Duration::from_secs(10);
/// A reader asks every member with a disk, and so many others.
const ASKED: usize = 12;

/// When and where a follower has come to a gap.
struct Visit<'a> {
    run: &'a Diary,
    asking: Range<Time>,
}

fn lasts(holding: &Holding, during: &Range<Time>) -> bool {
    holding.from <= during.start && holding.until > during.end
}

fn stays(switch: &Switch, is_on: bool, during: &Range<Time>) -> bool {
    switch
        .changes()
        .filter(|at| during.contains(at))
        .chain([during.start, during.end])
        .all(|at| switch.is_on(at) == is_on)
}

impl Checker<'_> {
    pub(super) fn check_gaps_of(&self, following: &Following) -> Result<(), String> {
        if self.terms.gaps_allowed {
            return Ok(());
        }
        for (place, &(at, act)) in following.acts.iter().enumerate() {
            let (Act::Gap { origin, first, last }, Some((run, visit))) =
                (act, self.visit(following, at, place))
            else {
                continue;
            };
            let ids = (first..=last).map(|seq| MessageId { origin, seq }).filter(|&id| following.wants(id));
            for message in ids.filter_map(|id| Some(&self.messages[self.find(id)?])) {
                if let Some(source) =
                    self.source_of(message, &visit).filter(|_| !self.is_last_word(run, message))
                {
                    return Err(format!(
                        "gave up on {} at {at} on run {run}, though {source} had it",
                        message.id
                    ));
                }
            }
        }
        let needless =
            following.unknown_gaps.iter().find_map(|&at| Some((at, self.who_knows_all(following, at)?)));
        needless.map_or(Ok(()), |(at, run)| {
            Err(format!("had a gap of unknown size at {at}, though run {run} knew every sender"))
        })
    }

    /// It can visit several runs in one moment, so the `place` of its act counts too.
    fn visit(&self, following: &Following, at: Time, place: usize) -> Option<(usize, Visit<'_>)> {
        let &(came, run, _) =
            following.visits.iter().rfind(|&&(came, _, acts)| came <= at && acts <= place)?;
        let diary = &self.history.diaries[run];
        // What it had found out before a pause or a freeze may be reported after it.
        let is_steady =
            stays(&following.paused, false, &(came..at)) && stays(&diary.frozen, false, &(came..at));
        Some((run, Visit { run: diary, asking: if is_steady { came.max(at - PASS_TIME) } else { came }..at }))
    }

    /// Who could have supplied the last of a message's records, if each was to be had.
    fn source_of(&self, message: &Message, Visit { run, asking }: &Visit<'_>) -> Option<String> {
        let diaries = &self.history.diaries;
        let delivered = |diary: &Diary| {
            diary.deliveries().find(|&(_, id)| id == message.id).map_or(Time::NEVER, |(at, _)| at)
        };
        let during = asking.start.max(message.first_delivered).min(asking.end)..asking.end;
        let is_there = |other: &Diary| {
            std::ptr::eq(other, *run)
                || (other.stopped.is_none_or(|end| end > during.end)
                    && stays(run.view_of(other), true, &during))
        };
        let store_of = |diary: &Diary| diary.store.map(|store| &self.history.stores[store]);
        let keeps = |store: &Store, record| {
            store.holdings.get(&record).is_some_and(|all| all.iter().any(|held| lasts(held, &during)))
        };
        let source = |record: RecordId| {
            let retains = |other: &Diary| {
                other.holdings.get(&record).is_some_and(|held| lasts(held, &during))
                    && self.is_in_history(other, message, delivered(other), during.start)
            };
            let stores = |other: &Diary| {
                store_of(other).is_some_and(|store| {
                    keeps(store, record)
                        && stays(&store.is_unreadable, false, &(during.start - PASS_TIME..during.end))
                })
            };
            let holds = |other: &Diary| is_there(other) && (retains(other) || stores(other));
            let others =
                diaries.iter().filter(|other| run.view_of(other).is_on(during.end) && !holds(other)).count();
            let is_asked = |other: &Diary| {
                others < ASKED
                    || std::ptr::eq(other, *run)
                    || store_of(other).is_some_and(|store| store.is_disk)
            };
            let live = diaries
                .iter()
                .position(|other| holds(other) && is_asked(other))
                .map(|other| format!("run {other}"));
            let is_away = |other: &Diary| {
                store_of(other).is_some_and(|store| store.is_disk && keeps(store, record))
                    && self.is_awaited(run, other, &during)
            };
            live.or_else(|| {
                diaries.iter().position(is_away).map(|other| format!("the absent disk of run {other}"))
            })
        };
        (message.is_sent && message.first_delivered < Time::NEVER)
            .then(|| records_of(message).map(source).collect::<Option<Vec<_>>>()?.pop())?
    }

    /// Whether a run had delivered a message by a time, and was through with all of that sender's before it.
    fn is_in_history(&self, run: &Diary, message: &Message, delivered: Time, by: Time) -> bool {
        let is_earlier = |&&(_, act): &&(Time, Act)| match act {
            Act::Delivered { message: id, .. } => id.origin == message.id.origin && id.seq < message.id.seq,
            Act::Gap { origin, first, .. } => origin == message.id.origin && first < message.id.seq,
            Act::Published => false,
        };
        delivered <= by && run.acts.iter().rfind(is_earlier).is_none_or(|&(at, _)| at <= by)
    }

    /// Whether a run had known the last run of a name for a while, and nobody has had that forgotten.
    fn is_awaited(&self, run: &Diary, other: &Diary, during: &Range<Time>) -> bool {
        let is_later = |later: &Diary| {
            (later.name == other.name || later.store == other.store)
                && later.started > other.started
                && later.started <= during.end
        };
        let met = run.met(other);
        let shares_seat = met < during.start
            && stays(run.view_of(other), true, &(met..met + PASS_TIME))
            && other.is_awake(met + PASS_TIME);
        // Another member may have missed it earlier, and have had its seat given up.
        let is_patient = |any: &Diary| {
            any.view_of(other).changes().nth(1).is_none_or(|missed| during.end < missed + run.disk_search)
        };
        shares_seat
            && !run.view_of(other).is_on(during.end)
            && self.history.diaries.iter().all(is_patient)
            && !self.history.diaries.iter().any(is_later)
            && self.history.forgettings.iter().all(|&at| at > during.end)
    }

    /// A member in reach that has had a record of every sender that the follower's cursor can name.
    fn who_knows_all(&self, following: &Following, at: Time) -> Option<usize> {
        let (diaries, (_, Visit { run, asking })) =
            (&self.history.diaries, self.visit(following, at, usize::MAX)?);
        let origins = |diary: &Diary, by| {
            Vec::from_iter(
                diary.holdings.iter().filter(|(_, held)| held.from <= by).map(|(record, _)| record.origin),
            )
        };
        let first = following
            .visits
            .iter()
            .take_while(|&&(came, ..)| Some(came) <= following.placed)
            .map(|&(_, run, _)| run as u32);
        let named = std::collections::BTreeSet::from_iter(
            diaries.iter().flat_map(|diary| origins(diary, at)).chain(first),
        );
        diaries.iter().position(|other| {
            let is_there = std::ptr::eq(other, run)
                || (other.is_awake(at) && stays(run.view_of(other), true, &(at - PASS_TIME..at)));
            is_there && named.is_subset(&origins(other, asking.start).into_iter().collect())
        })
    }
}
