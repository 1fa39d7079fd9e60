//! What a fetch has yet to get of one stream, and what the sources have said about its next record.

use super::query::Unit;
use crate::{
    protocol::time::Time,
    wire::{Mark, Rank, SenderId, Tier, Want},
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
    /// The earliest mark after which a source has records again, and its place in the list.
    pub resumes: Option<(Mark, usize)>,
    /// The same among the archives. Retention moves on under heavy traffic, but they hardly do.
    pub archive_resumes: Option<Mark>,
    pub has_expired: bool,
    /// Whether a source may have it after all: it has not replied, or has yet to deliver it.
    pub is_open: bool,
    pub has_unreadable_disk: bool,
    /// Whether all have said no, and the one that resumes earliest is asked to go on from there.
    pub is_skipping: bool,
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
        let Search { resumes, is_skipping: may_skip, .. } = self.search;
        let end = resumes.filter(|_| !may_skip).map(|(mark, _)| mark);
        Want { sender, from: self.from, through: end.into_iter().fold(self.through, Mark::min), may_skip }
    }

    pub fn is_done(&self, unit: Unit) -> bool {
        unit.covers(self.from, self.through)
    }
}

impl Search {
    pub fn note_lack(&mut self, tier: Tier, resumes: Option<Mark>, has_expired: bool) {
        self.resumes = self.resumes.into_iter().chain(resumes.map(|mark| (mark, self.source))).min();
        if tier == Tier::Archive {
            self.archive_resumes = self.archive_resumes.into_iter().chain(resumes).min();
        }
        self.has_expired |= has_expired;
    }
}
