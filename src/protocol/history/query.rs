//! What answering a query is like wherever the records lie.
//!
//! A *place* is how far somebody has had a stream. One that wants every record counts those. An application counts only
//! messages, so its index is 0, except in the middle of a large message.

use crate::{
    protocol::{delivery::Delivered, log::cost, time::Time},
    wire::{Aim, Finding, Kind, Mark, Messages, Query, Record, Rest, Want},
};

/// Whether a filter matches a message. It may be given only the beginning of a large one, and then says yes in doubt.
pub type Sieve = fn(filter: &[u8], message: &[u8]) -> bool;

/// What places count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Messages,
    Records,
}

impl Unit {
    pub fn of(aim: &Aim) -> Self {
        if matches!(aim, Aim::Messages(_)) { Self::Messages } else { Self::Records }
    }

    /// Whether a place has had all that it wants of a stream up to `end`.
    #[inline]
    pub fn covers(self, place: Mark, end: Mark) -> bool {
        if self == Self::Records || place.index > 0 {
            end.index <= place.index
        } else {
            end.messages <= place.messages
        }
    }

    /// The place after a record.
    #[inline]
    pub fn pass(self, place: Mark, record: &Record) -> Mark {
        match record.header.kind {
            Kind::Fragment { last: false, .. } => record.end(),
            // Controls may stand between the parts of a large message.
            Kind::Control if place.index > 0 => record.end(),
            _ => self.skip(record.end()),
        }
    }

    /// The place after all that has begun up to a mark.
    pub fn skip(self, to: Mark) -> Mark {
        if self == Self::Records { to } else { Mark { index: 0, ..to } }
    }
}

/// A query, as its node understands it.
#[derive(Clone, Debug)]
pub struct Lookup {
    pub query: Query,
    /// The date that a seek asks for.
    pub since: Time,
    pub sieve: Sieve,
}

/// The reply to a query.
#[derive(Default)]
pub struct Found {
    pub findings: Vec<Finding>,
    /// In the order of their ranks.
    pub records: Vec<Delivered>,
    /// Whether a peer will send another.
    pub has_sequel: bool,
}

impl Found {
    /// A reply that says the same of every want.
    pub fn nothing(wants: &[Want], rest: Rest) -> Self {
        let findings = wants.iter().map(|want| Finding { skipped: None, reached: want.from, rest }).collect();
        Self { findings, ..Self::default() }
    }

    /// Makes the wants those of the sequel.
    pub fn move_on(findings: &[Finding], wants: &mut [Want]) {
        for (want, finding) in wants.iter_mut().zip(findings) {
            (want.from, want.may_skip) = (finding.reached, false);
        }
    }

    /// Whether the query's node has more for it, and no want needs another source.
    pub fn can_go_on(&self, Query { aim, wants, until, .. }: &Query) -> bool {
        let open = wants
            .iter()
            .zip(&self.findings)
            .filter(|(want, found)| !Unit::of(aim).covers(found.reached, want.through));
        let next =
            open.map(|(_, finding)| if let Rest::Held(next) = finding.rest { Some(next) } else { None });
        matches!(aim, Aim::Messages(_) | Aim::Records)
            && next.min().flatten().is_some_and(|next| next <= *until)
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.records.iter().map(|found| cost(&found.record)).sum()
    }
}

pub const LACKING: Rest = Rest::Lacking { resumes: None, has_expired: false };

/// A reply in the making. It is shown each want's records in their turn.
pub struct Scan<'a> {
    lookup: &'a Lookup,
    pub unit: Unit,
    pub found: Found,
    /// How many more bytes the reply may have, and how many more may be looked through.
    room: usize,
    patience: usize,
    has_moved: bool,
}

impl<'a> Scan<'a> {
    pub fn new(lookup: &'a Lookup, patience: usize) -> Self {
        let Query { aim, wants, bytes, .. } = &lookup.query;
        Self {
            lookup,
            unit: Unit::of(aim),
            found: Found::nothing(wants, LACKING),
            room: (*bytes).max(1) as usize,
            patience,
            has_moved: false,
        }
    }

    /// It is not before it has taken a record, or it might never get on.
    pub fn is_full(&self) -> bool {
        self.has_moved && (self.room == 0 || self.patience == 0)
    }

    /// Notes that a page was read, of which little may be wanted.
    pub fn note_read(&mut self, page: &std::ops::Range<u64>) {
        self.patience = self.patience.saturating_sub((page.end - page.start) as usize / 2);
    }

    #[inline]
    pub fn covers(&self, want: usize, end: Mark) -> bool {
        self.unit.covers(self.found.findings[want].reached, end)
    }

    #[inline]
    pub fn is_done(&self, want: usize) -> bool {
        self.covers(want, self.lookup.query.wants[want].through)
    }

    /// Moves a want past records that it can do without, if `to` is later.
    pub fn pass(&mut self, want: usize, to: Mark) {
        if !self.covers(want, to) {
            self.found.findings[want].reached = self.unit.skip(to);
        }
    }

    /// Whether a want can go on with records that begin after this mark. It skips to there if it must and may.
    pub fn begin_after(&mut self, want: usize, after: Mark) -> bool {
        let Want { may_skip, through, .. } = self.lookup.query.wants[want];
        if may_skip && !self.covers(want, after) {
            self.pass(want, after.min(through));
            self.found.findings[want].skipped = Some(after.min(through));
        }
        self.covers(want, after)
    }

    /// Takes a want's next record. `keep` is called if the reply is to have it.
    #[inline]
    pub fn take(&mut self, want: usize, record: &Record, keep: impl FnOnce() -> Delivered) {
        let place = &mut self.found.findings[want].reached;
        let matches = |filter: &[u8], message: &[u8]| (self.lookup.sieve)(filter, message);
        let is_wanted = match (&self.lookup.query.aim, record.header.kind) {
            (Aim::Messages(_), Kind::Control) => false,
            (Aim::Messages(filter), _) if filter.is_empty() => true,
            (Aim::Messages(filter), Kind::Messages(_)) => {
                Messages::unpack(record.body()).any(|message| matches(filter, message))
            }
            (Aim::Messages(filter), Kind::Fragment { first: true, .. }) => matches(filter, record.body()),
            _ => true,
        };
        let is_left_out = !is_wanted && record.header.kind != Kind::Control;
        *place = if is_left_out { self.unit.skip(record.end()) } else { self.unit.pass(*place, record) };
        (self.patience, self.has_moved) = (self.patience.saturating_sub(cost(record)), true);
        if is_wanted {
            self.room = self.room.saturating_sub(cost(record));
            self.found.records.push(keep());
        }
    }
}
