//! What a run must make of each sender's messages: every one that it is owed is delivered or is in
//! a gap, once, and in its turn.

use super::{Checker, Fate, Promise, gaps::records_of};
use crate::{
    protocol::Order,
    sim::history::{Act, MessageId},
};

impl Checker<'_> {
    /// Checks each delivery and gap, and returns the fate of every message at this run.
    pub(super) fn check_acts(&mut self, run: usize) -> Vec<Fate> {
        let diary = &self.history.diaries[run];
        let mut fates = vec![Fate::Unseen; self.messages.len()];
        // For each origin, the message after the latest that was delivered or in a gap.
        let mut turns = vec![None; self.history.diaries.len()];
        let mut latest_time = 0;
        for (place, &(_, act)) in diary.acts.iter().enumerate() {
            let (origin, first, last, fate) = match act {
                Act::Published => continue,
                Act::Delivered { message: id, intact, logical_time, .. } => {
                    let Some(found) = self.find(id).filter(|_| intact) else {
                        let what = format!("delivered {id}, which nobody published like that");
                        self.report(Promise::Intact, run, what);
                        continue;
                    };
                    if fates[found] != Fate::Unseen {
                        self.report(Promise::Once, run, format!("delivered {id} again, or after its gap"));
                        continue;
                    }
                    if records_of(&self.messages[found]).any(|record| self.history.given_up.contains(&record))
                    {
                        self.report(
                            Promise::Ordered,
                            run,
                            format!("delivered {id}, which the voters have given up"),
                        );
                    }
                    if self.terms.order == Order::Lamport && logical_time < latest_time {
                        self.report(
                            Promise::Ordered,
                            run,
                            format!("delivered {id} after a later Lamport time"),
                        );
                    }
                    latest_time = logical_time;
                    (id.origin, found, found, Fate::Delivered(place))
                }
                Act::Gap { origin, first, last } => {
                    let ends = [first, last].map(|seq| self.find(MessageId { origin, seq }));
                    let ([Some(from), Some(to)], true) = (ends, first <= last) else {
                        self.report(
                            Promise::NeverSilent,
                            run,
                            format!("reported {act:?}, which was not published"),
                        );
                        continue;
                    };
                    if fates[from..=to].iter().any(|&fate| fate != Fate::Unseen) {
                        self.report(
                            Promise::NeverSilent,
                            run,
                            format!("reported {act:?}, which overlaps what it had"),
                        );
                    }
                    (origin, from, to, Fate::Gap(place))
                }
            };
            if self.terms.order != Order::None && fates[first] == Fate::Unseen {
                self.check_turn(run, turns[origin as usize], first);
            }
            turns[origin as usize] = turns[origin as usize].max(Some(last + 1));
            fates[first..=last].iter_mut().filter(|old| **old == Fate::Unseen).for_each(|old| *old = fate);
        }
        fates
    }

    /// A run may begin with any message of a sender that leaves out nothing owed. From there on it
    /// leaves out nothing at all. That holds whether or not either of the two stays up.
    fn check_turn(&mut self, run: usize, turn: Option<usize>, found: usize) {
        let id = self.messages[found].id;
        let may_begin = id.seq == 1 || !self.messages[found - 1].is_owed_to(&self.history.diaries[run]);
        match turn {
            None if may_begin => {}
            Some(turn) if turn == found => {}
            _ => self.report(Promise::Ordered, run, format!("came to {id} out of its sender's turn")),
        }
    }

    /// A run that stays up must come to every message that survives, and to all that its sender
    /// had sent before one that the run has come to.
    pub(super) fn check_coverage(&mut self, run: usize, fates: &[Fate]) {
        let diary = &self.history.diaries[run];
        if diary.stopped.is_some() || !self.terms.reliable {
            return;
        }
        for origin in 0..self.history.diaries.len() {
            let own = self.offsets[origin]..self.offsets[origin + 1];
            let furthest = own.clone().rfind(|&at| fates[at] != Fate::Unseen);
            let is_missed = |&at: &usize| {
                let message = &self.messages[at];
                fates[at] == Fate::Unseen
                    && message.is_owed_to(diary)
                    && (message.survives || Some(at) < furthest)
            };
            if let Some(id) = own.into_iter().find(is_missed).map(|at| self.messages[at].id) {
                let promise = if self.terms.gaps_allowed { Promise::NeverSilent } else { Promise::Reliable };
                self.report(promise, run, format!("has neither {id} nor a gap for it"));
            }
        }
    }
}
