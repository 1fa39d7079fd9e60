//! What an incomplete stream lacks first, and what the peers have said about it so far.

use std::{collections::BTreeMap, time::Duration};

use super::candidates::Candidates;
use crate::{
    protocol::{
        log::{Checkpoint, Stream},
        peers::{Peers, Rtt},
        time::Time,
    },
    wire::{Answer, Mark, SenderId},
};

pub enum Search {
    Start(StartSearch),
    Hole(HoleSearch),
}

/// The search for where a stream stood when this node started.
pub struct StartSearch {
    pub candidates: Candidates,
    /// The stream's head when the search began.
    head: Mark,
    /// The furthest mark from a peer that lacks the record after it, and so cannot tell whether the start lies there or later.
    pub lower_bound: Option<Checkpoint>,
}

/// The search for the first record that is missing.
pub struct HoleSearch {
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
        match first_missing(stream) {
            None => Self::Start(StartSearch { candidates, head: stream.head, lower_bound: None }),
            Some(index) => Self::Hole(HoleSearch::new(candidates, index, stream.head)),
        }
    }

    /// The index that is sought, or `None` for the start.
    pub fn index(&self) -> Option<u64> {
        if let Self::Hole(hole) = self { Some(hole.index) } else { None }
    }

    /// Whether it seeks what the stream lacks first.
    pub(super) fn is_current(&self, stream: &Stream) -> bool {
        self.index() == first_missing(stream)
    }

    /// Seeks whatever the stream lacks first now. If that record was known to exist during the earlier search, the time since
    /// then counts towards giving it up.
    pub(super) fn renew(&mut self, now: Time, stream: &Stream) {
        if let Self::Hole(hole) = self
            && hole.move_on(stream)
        {
            return;
        }
        let known = match self {
            Self::Start(start) => (start.head.index, start.candidates.began),
            Self::Hole(hole) => hole.known,
        };
        *self = Self::new(self.candidates().anew(now), stream);
        if let Self::Hole(hole) = self
            && hole.index <= known.0
        {
            hole.known = known;
        }
    }

    pub fn candidates(&self) -> &Candidates {
        let (Self::Start(StartSearch { candidates, .. }) | Self::Hole(HoleSearch { candidates, .. })) = self;
        candidates
    }

    pub fn candidates_mut(&mut self) -> &mut Candidates {
        let (Self::Start(StartSearch { candidates, .. }) | Self::Hole(HoleSearch { candidates, .. })) = self;
        candidates
    }

    /// Since when what it seeks has been known to exist.
    pub fn known_since(&self) -> Time {
        match self {
            Self::Start(start) => start.candidates.began,
            Self::Hole(hole) => hole.known_since(),
        }
    }

    /// Whether a peer has given a lower bound or reported an eviction. The search ends with that unless another knows better.
    pub fn has_fallback(&self) -> bool {
        match self {
            Self::Start(start) => start.lower_bound.is_some(),
            Self::Hole(hole) => hole.expired_through.is_some(),
        }
    }

    /// Counts a try that brought nothing, and returns the pause before the next.
    pub(super) fn fail(&mut self, rtt: &Rtt, denier: Option<SenderId>) -> Duration {
        let has_fallback = self.has_fallback();
        self.candidates_mut().fail(rtt, denier, has_fallback)
    }

    /// The peer to prefer to a random one. A start is asked of the origin first, which knows its stream best. A hole is not,
    /// because every node that missed the same push would turn to it.
    pub(super) fn preferred_peer(&self, informant: Option<SenderId>) -> Option<SenderId> {
        let Candidates { origin, failures, .. } = *self.candidates();
        let is_origins_turn = match self {
            Self::Start(_) => failures.is_multiple_of(2),
            Self::Hole(_) => failures % 3 == 2,
        };
        if is_origins_turn { Some(origin) } else { informant.filter(|_| failures < 2) }
    }
}

impl StartSearch {
    /// The search for the records after a start that was only guessed. It asks every peer again, but keeps this search's
    /// beginning. Otherwise the node would wait twice for a holder that is out of reach.
    pub fn go_on_after(&self, start: Mark) -> HoleSearch {
        HoleSearch::new(self.candidates.anew(self.candidates.began), start.index + 1, self.head)
    }

    pub(super) fn note_bound(&mut self, bound: Option<Checkpoint>) {
        self.lower_bound = self.lower_bound.into_iter().chain(bound).max_by_key(|bound| bound.mark);
    }

    /// Whether this try asks for records and not for the start. If no peer knows the start, they all joined later than this
    /// node. Whatever they hold is then owed to it, and would expire if it were not fetched meanwhile.
    pub(super) fn asks_for_records(&self, peers: &Peers) -> bool {
        self.candidates.failures % 3 == 1 && self.candidates.have_enough_denied(peers)
    }
}

impl HoleSearch {
    fn new(candidates: Candidates, index: u64, head: Mark) -> Self {
        Self {
            known: (head.index, candidates.began),
            candidates,
            index,
            head,
            expired_through: None,
            resumes: None,
            lacks_through: BTreeMap::new(),
        }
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
        }
        lacks_it
    }
}

/// `None` while the stream has not started.
fn first_missing(stream: &Stream) -> Option<u64> {
    stream.is_started().then(|| stream.held().index + 1)
}
