//! What a fetch has yet to get of one stream, and what the sources have said about its next record.

use super::query::{Found, Unit};
use crate::{
    protocol::time::Time,
    wire::{Finding, Mark, Rank, SenderId, Want},
};

pub struct Need {
    /// It has been fetched up to this place.
    pub from: Mark,
    pub through: Mark,
    /// The rank of the last record that was fetched, and the least that the next can have.
    pub last: Rank,
    pub next: Rank,
    pub search: Search,
    /// When a pass through the sources first failed to bring the next record.
    pub waiting_since: Time,
}

/// One pass through the list of sources.
#[derive(Default)]
pub struct Search {
    /// The place in that list of the source to ask.
    pub source: usize,
    /// The marks after which sources have records again, each with that source's place in the list. The earliest is last.
    pub resumes: Vec<(Mark, usize)>,
    pub has_expired: bool,
    /// Whether a source may have it after all: it has not replied, or has yet to deliver it.
    pub is_open: bool,
    pub has_unreadable_disk: bool,
    /// Whether all have said no, and the one that resumes earliest is asked to go on from there.
    pub is_skipping: bool,
    /// The best reply to that so far, while another source may do better. Its own source may have let those records go by then.
    pub offer: Option<Offer>,
}

pub struct Offer {
    pub source: usize,
    /// The mark that its records follow.
    pub skipped: Mark,
    pub found: Found,
}

impl Need {
    pub fn new(from: Mark, through: Mark) -> Self {
        Self {
            from,
            through,
            last: Rank::FIRST,
            next: Rank::FIRST,
            search: Search::default(),
            waiting_since: Time::NEVER,
        }
    }

    /// A source is asked only for what those before it in the list lack.
    pub fn want(&self, sender: SenderId) -> Want {
        let may_skip = self.search.is_skipping;
        let end = self.search.resumes.last().filter(|_| !may_skip).map(|&(mark, _)| mark);
        Want { sender, from: self.from, through: end.into_iter().fold(self.through, Mark::min), may_skip }
    }

    pub fn is_done(&self, unit: Unit) -> bool {
        unit.covers(self.from, self.through)
    }
}

impl Search {
    pub fn note_lack(&mut self, resumes: Option<Mark>, has_expired: bool) {
        self.resumes.extend(resumes.map(|mark| (mark, self.source)));
        self.resumes.sort_unstable_by_key(|&resumes| std::cmp::Reverse(resumes));
        self.has_expired |= has_expired;
    }

    /// Puts a reply aside, unless a better one has been.
    pub fn keep(&mut self, skipped: Mark, finding: Finding) {
        if self.offer.as_ref().is_none_or(|offer| skipped < offer.skipped) {
            self.note_lack(Some(skipped), false);
            let found = Found { findings: vec![finding], ..Found::default() };
            self.offer = Some(Offer { source: self.source, skipped, found });
        }
    }

    /// Whether its turn has come.
    pub fn has_offer(&self) -> bool {
        self.offer.as_ref().is_some_and(|offer| offer.source == self.source)
    }

    /// Turns to the source that resumes earliest, of those that have not been tried.
    pub fn skip(&mut self) {
        (self.source, self.is_skipping) = (self.resumes.pop().expect("a source resumes").1, true);
    }

    /// Whether one of those may have records before this mark. Under heavy traffic, the one that was tried has let more go meanwhile.
    pub fn has_better(&self, than: Mark) -> bool {
        self.resumes.last().is_some_and(|&(mark, _)| mark < than)
    }
}
