//! The search for the first record that a stream lacks, and what the peers have said about it so far.

use std::{collections::BTreeMap, time::Duration};

use super::candidates::Candidates;
use crate::{
    protocol::{
        log::{Checkpoint, Stream},
        peers::Rtt,
        time::Time,
    },
    wire::{Answer, Mark, SenderId},
};

pub struct Search {
    pub candidates: Candidates,
    pub index: u64,
    /// The stream's head when the search began. Later records have not been waited for as long.
    pub head: Mark,
    /// The records up to this index have been known to exist since this time.
    known: (u64, Time),
    /// If peers have evicted the record: where the shortest of their evicted ranges ends. Later records may still be had.
    pub expired_through: Option<Checkpoint>,
    /// The earliest mark after which some peer has records again. A gap must not go beyond it.
    pub resumes: Option<Mark>,
    /// For each peer that has denied the record, the index up to which it can fill none of this node's holes either.
    lacks_through: BTreeMap<SenderId, u64>,
}

impl Search {
    pub(super) fn new(candidates: Candidates, stream: &Stream) -> Self {
        Self {
            known: (stream.head.index, candidates.began),
            candidates,
            index: stream.held().index + 1,
            head: stream.head,
            expired_through: None,
            resumes: None,
            lacks_through: BTreeMap::new(),
        }
    }

    /// Whether it seeks what the stream lacks first.
    pub(super) fn is_current(&self, stream: &Stream) -> bool {
        self.index == stream.held().index + 1
    }

    /// Seeks whatever the stream lacks first now. If that record was known to exist during the earlier search, the time since
    /// then counts towards giving it up.
    pub(super) fn renew(&mut self, now: Time, stream: &Stream) {
        if !self.move_on(stream) {
            let known = self.known;
            *self = Self::new(self.candidates.anew(now), stream);
            self.known = if self.index <= known.0 { known } else { self.known };
        }
    }

    /// Counts a try that brought nothing, and returns the pause before the next.
    pub(super) fn fail(&mut self, rtt: &Rtt, denier: Option<SenderId>) -> Duration {
        self.candidates.fail(rtt, denier, self.expired_through.is_some())
    }

    /// The peer to prefer to a random one. The origin is not the first, because every node that missed the same push would
    /// turn to it.
    pub(super) fn preferred_peer(&self, informant: Option<SenderId>) -> Option<SenderId> {
        let Candidates { origin, failures, .. } = self.candidates;
        if failures % 3 == 2 { Some(origin) } else { informant.filter(|_| failures < 2) }
    }

    /// Since when the record has been known to exist. That can be long before its turn came to be sought.
    pub fn known_since(&self) -> Time {
        self.known.1
    }

    /// Goes on to the next hole once this one has been given up, and keeps the denials of the peers that lack that hole too.
    /// Returns false if none does. An origin that dies under load leaves many small holes, and to ask every peer about each
    /// would take minutes.
    fn move_on(&mut self, stream: &Stream) -> bool {
        let (index, last) = (stream.held().index + 1, stream.hole_end().index);
        if stream.get(self.index).is_some() || last > self.head.index {
            return false;
        }
        self.lacks_through.retain(|_, through| *through >= last);
        self.candidates.move_on(|peer| self.lacks_through.contains_key(peer));
        (self.index, self.resumes) = (index, None);
        self.expired_through = self.expired_through.filter(|expired| expired.mark.index >= index);
        self.candidates.was_denied()
    }

    /// Takes in `peer`'s answer to a NACK that named every hole up to the index `asked_through`, and did not fill the
    /// first. Returns whether the peer lacks the record: if it has it, the record was only lost on its way.
    pub(super) fn note_answer(
        &mut self,
        now: Time,
        peer: SenderId,
        answer: Answer,
        asked_through: u64,
    ) -> bool {
        let expired = answer.expired.filter(|(mark, _)| mark.index >= self.index);
        let ends = expired.map(|(mark, age)| Checkpoint::at(mark, now - age.span())).into_iter();
        self.expired_through = ends.chain(self.expired_through).min_by_key(|end| (end.mark, end.date));
        let lacks_it = answer.holds_after.is_none_or(|after| after.index >= self.index);
        if lacks_it {
            self.resumes = self.resumes.into_iter().chain(answer.holds_after).min();
            let next_held = answer.holds_after.map_or(self.head.index, |after| after.index);
            self.lacks_through.retain(|peer, _| self.candidates.has_denied(*peer));
            self.lacks_through.insert(peer, next_held.max(if answer.sent == 0 { asked_through } else { 0 }));
        } else {
            self.candidates.take_back_denial(peer);
        }
        lacks_it
    }
}
