//! What an application with a cursor must get, from whichever nodes it reads.

use std::collections::BTreeSet;

use super::{Checker, Excuse, Fate, Promise, Violation};
use crate::{
    protocol::{Order, Time},
    sim::history::{Act, Acts, Following, MessageId},
};

impl Checker<'_> {
    /// That all followers and runs agree on a common sequence is checked with the runs.
    pub(super) fn check_follower(&mut self, number: usize) {
        let following = &self.history.followings[number];
        let outcome = self.fates_of(following).and_then(|fates| {
            self.check_reached(following, &fates)?;
            self.check_place(following)?;
            self.check_gaps_of(following)?;
            self.check_causes_of(&fates)
        });
        let violation =
            |what| Violation { promise: Promise::Resumable, detail: format!("follower {number} {what}") };
        self.verdict.violations.extend(outcome.err().map(violation));
    }

    /// A gap of unknown size stands for whatever had been published by then.
    fn is_due_to(&self, following: &Following, found: usize) -> bool {
        let published = self.messages[found].published;
        following.wants(self.messages[found].id)
            && following.placed.is_some_and(|placed| published > placed)
            && following.unknown_gaps.last() < Some(&published)
    }

    /// Each sender's messages come once, intact and in their order, and none is left out.
    fn fates_of(&self, following: &Following) -> Result<Vec<Fate>, String> {
        let (mut fates, mut turns) =
            (vec![Fate::Unseen; self.messages.len()], vec![None; self.history.diaries.len()]);
        for (place, &(at, act)) in following.acts.iter().enumerate() {
            let (origin, first, last, fate) = match act {
                Act::Delivered { message: id, intact: true, .. } => {
                    (id.origin, id.seq, id.seq, Fate::Delivered(place))
                }
                Act::Gap { origin, first, last } if first <= last => (origin, first, last, Fate::Gap(place)),
                _ => return Err(format!("got {act:?} at {at}, which nobody published like that")),
            };
            let [Some(from), Some(to)] = [first, last].map(|seq| self.find(MessageId { origin, seq })) else {
                return Err(format!("got {act:?} at {at}, which was not published"));
            };
            let turn = turns[origin as usize].replace(to + 1);
            let mut left_out = turn.unwrap_or(self.offsets[origin as usize])..from;
            let is_missed = |found: usize| {
                if turn.is_some() {
                    following.wants(self.messages[found].id)
                } else {
                    self.is_due_to(following, found)
                }
            };
            if turn > Some(from) || left_out.any(is_missed) {
                return Err(format!("came to {origin}:{first} out of its sender's turn at {at}"));
            }
            fates[from..=to].fill(fate);
        }
        Ok(fates)
    }

    /// One that reads from a run that stays up comes to every message that survives, and has no gap for one that a node is
    /// known to have had for it.
    fn check_reached(&self, following: &Following, fates: &[Fate]) -> Result<(), String> {
        if following.run.is_none_or(|run| self.history.diaries[run].stopped.is_some()) {
            return Ok(());
        }
        let mut certain =
            following.certain.iter().filter(|&&id| following.wants(id)).filter_map(|&id| self.find(id));
        if let Some(missed) = certain.find(|&found| !matches!(fates[found], Fate::Delivered(_))) {
            return Err(format!("has not got {}, though it was to be had", self.messages[missed].id));
        }
        let is_missed = |&found: &usize| {
            fates[found] == Fate::Unseen && self.messages[found].survives && self.is_due_to(following, found)
        };
        let missed = (0..fates.len()).find(is_missed);
        missed
            .map_or(Ok(()), |found| Err(format!("has neither {} nor a gap for it", self.messages[found].id)))
    }

    /// One that began from now gets nothing that its node had delivered by then, nor a gap for it.
    fn check_place(&self, following: &Following) -> Result<(), String> {
        let Some((run, of_run, own)) = following.from_now else { return Ok(()) };
        // Without order, what a node delivers ahead of a hole enters its history only after that.
        let earlier = Acts(&self.history.diaries[run].acts[..of_run])
            .deliveries()
            .filter(|_| self.terms.order != Order::None);
        let earlier = BTreeSet::from_iter(earlier.map(|(_, id)| id));
        let is_earlier = |&&(_, act): &&(Time, Act)| match act {
            Act::Delivered { message, .. } => earlier.contains(&message),
            Act::Gap { origin, first, .. } => earlier.contains(&MessageId { origin, seq: first }),
            Act::Published => false,
        };
        following.acts[own..]
            .iter()
            .find(is_earlier)
            .map_or(Ok(()), |(_, act)| Err(format!("got {act:?} from before its place")))
    }

    /// Under causal order, it gets no message after one that depends on it. That holds unless a node has overtaken a
    /// cause that only lost messages named.
    fn check_causes_of(&self, fates: &[Fate]) -> Result<(), String> {
        if self.terms.order != Order::Causal || self.verdict.excuses.contains(&Excuse::UnheardCause) {
            return Ok(());
        }
        let place_of = |found: usize| {
            if let Fate::Delivered(place) = fates[found] { Some((place, found)) } else { None }
        };
        for (origin, diary) in self.history.diaries.iter().enumerate() {
            let (mut own, mut last_cause) = (self.offsets[origin]..self.offsets[origin + 1], None);
            for (_, act) in &diary.acts {
                match *act {
                    Act::Delivered { message, .. } => {
                        last_cause = last_cause.max(self.find(message).and_then(place_of))
                    }
                    Act::Published => {
                        if let Some((effect, cause)) = own
                            .next()
                            .and_then(place_of)
                            .zip(last_cause)
                            .filter(|(effect, cause)| effect < cause)
                        {
                            let [effect, cause] = [effect, cause].map(|(_, found)| self.messages[found].id);
                            return Err(format!("got {effect} before its cause {cause}"));
                        }
                    }
                    Act::Gap { .. } => {}
                }
            }
        }
        Ok(())
    }
}
