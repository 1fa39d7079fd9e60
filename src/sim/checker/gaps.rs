//! A gap breaks a promise, unless the history shows why each message in it could not be had.

use super::{Checker, Excuse, Message, Promise};
use crate::{
    protocol::Time,
    sim::history::{Act, MessageId, RecordId},
};

impl Checker<'_> {
    pub(super) fn check_gaps(&mut self, run: usize) {
        let diary = &self.history.diaries[run];
        for &(at, act) in &diary.acts {
            let Act::Gap { origin, first, last } = act else { continue };
            let Some((from, to)) =
                self.find(MessageId { origin, seq: first }).zip(self.find(MessageId { origin, seq: last }))
            else {
                continue;
            };
            for found in from..=to {
                let message = self.messages[found].clone();
                if self.terms.gaps_allowed || !message.is_owed_to(diary) {
                    continue;
                }
                match self.excuse_for_loss(run, &message, at) {
                    Ok(excuse) => drop(self.verdict.excuses.insert(excuse)),
                    Err(how) => {
                        self.report(
                            Promise::Reliable,
                            run,
                            format!("gave up on {} at {at}, though {how}", message.id),
                        );
                        break;
                    }
                }
            }
        }
    }

    /// Why `run` could not deliver `message` by `at`, or else how it could have.
    fn excuse_for_loss(&mut self, run: usize, message: &Message, at: Time) -> Result<Excuse, String> {
        let has_died = self.history.diaries[message.id.origin as usize].stopped.is_some_and(|end| end <= at);
        if has_died && !message.is_sent {
            return Ok(Excuse::HoldersDied);
        }
        if self.was_left_unfinished(run, message, at) {
            return Ok(Excuse::Expired);
        }
        if let Some(lost) = records_of(message).find(|record| self.history.given_up.contains(record)) {
            return self.excuse_for_voters(message, lost);
        }
        let mut ways = Vec::new();
        for record in records_of(message).chain(self.cuts_of(message)) {
            match self.chances.excuse(run, record, at) {
                Ok(excuse) => return Ok(excuse),
                Err(how) => ways.push(how),
            }
        }
        // A large message has too many records to name.
        ways.truncate(2);
        match () {
            () if self.is_taken_for_restart(run, message) => Ok(Excuse::TakenForRestart),
            () if self.is_last_word(run, message) => Ok(Excuse::LastWord),
            () if self.has_unknown_holder(run, message, at) => Ok(Excuse::UnknownHolder),
            () => Err(ways.join(", and ")),
        }
    }

    /// Why the voters have given a record up, for every node. One of them must have had no chance to get it.
    fn excuse_for_voters(&mut self, message: &Message, lost: RecordId) -> Result<Excuse, String> {
        let (diaries, cut) = (&self.history.diaries, self.history.cuts[&lost]);
        let decided = diaries
            .iter()
            .filter_map(|diary| Some(diary.holdings.get(&cut)?.from))
            .min()
            .expect("a run had the cut");
        let voters =
            (0..diaries.len()).filter(|&run| diaries[run].has_written && diaries[run].started < decided);
        let (mut ways, mut is_orphan) = (Vec::new(), false);
        for voter in voters {
            let at = decided.min(diaries[voter].stopped.unwrap_or(Time::NEVER));
            match self.chances.excuse(voter, lost, at) {
                Ok(excuse) => return Ok(excuse),
                Err(how) => ways.push(format!("for the voter of run {voter} {how}")),
            }
            is_orphan |= self.has_unknown_holder(voter, message, at);
        }
        if is_orphan { Ok(Excuse::UnknownHolder) } else { Err(ways.join(", and ")) }
    }

    /// Whether `run` had part of a large message, had got no more of it for the retention time, and
    /// counted its origin as dead.
    fn was_left_unfinished(&self, run: usize, message: &Message, at: Time) -> bool {
        let (diary, origin) = (&self.history.diaries[run], &self.history.diaries[message.id.origin as usize]);
        let had = |record: &RecordId| diary.holdings.get(record).is_some_and(|holding| holding.from <= at);
        let Some(latest) = records_of(message).rfind(had) else { return false };
        let is_unfinished = !message.is_sent || latest.index + 1 < message.records.end;
        let has_paused = at.since(origin.holdings[&latest].from) >= diary.retain;
        is_unfinished && has_paused && !diary.view_of(origin).is_on(at)
    }

    /// Under total order, the cuts that a node needs to know the message's place.
    pub(super) fn cuts_of(&self, message: &Message) -> Vec<RecordId> {
        let mut cuts: Vec<_> =
            records_of(message).filter_map(|record| self.history.cuts.get(&record).copied()).collect();
        cuts.dedup();
        cuts
    }
}

pub(super) fn records_of(message: &Message) -> impl DoubleEndedIterator<Item = RecordId> + use<> {
    let origin = message.id.origin;
    message.records.clone().map(move |index| RecordId { origin, index })
}
