//! Gets ranges of streams from wherever they are, in the order of their ranks.
//!
//! Each stream's `need` goes through a list of sources until one has its next record, and stays there for as long as that
//! has more. The needs that are at the same source share a query. A reply says for each how early its next record can
//! rank, so what has been fetched is released once nothing can come before it.
//!
//! Records are lost only when every source has said that it lacks them, and no member that is away may have them.

mod asking;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use bytes::Bytes;

use super::{
    need::Need,
    query::Unit,
    server::MAX_REPLY_BYTES,
    sources::{Source, Sources},
};
use crate::{
    protocol::{
        delivery::Delivered,
        log::cost,
        time::{Clock, Time},
    },
    wire::{Age, Aim, Mark, Rank, SenderId, Tier, Want},
};

/// So much may be on its way, which keeps a long path busy.
pub const MAX_FETCH_BYTES: usize = 32 * MAX_REPLY_BYTES;

#[derive(Clone)]
pub enum Goal {
    /// The messages that a filter matches. With `is_linked`, a stream that must wait holds up the others.
    Read { filter: Bytes, is_linked: bool },
    /// For a reader: where the streams stood at a date.
    Since(Time),
    /// For a reader: where the oldest records begin that any member keeps.
    Oldest,
    /// For a copy: where the records begin that are younger than a date, fit so many bytes, and are to be had.
    CopyStart(Time, u64),
    /// The records that the archive lacks. Those in retention are wanted only if it is `on_disk`.
    Copy { on_disk: bool },
}

impl Goal {
    fn unit(&self) -> Unit {
        if matches!(self, Self::Read { .. }) { Unit::Messages } else { Unit::Records }
    }

    fn is_copy(&self) -> bool {
        matches!(self, Self::CopyStart(..) | Self::Copy { .. })
    }

    fn is_seek(&self) -> bool {
        !matches!(self, Self::Read { .. } | Self::Copy { .. })
    }

    fn aim(&self, clock: &Clock, is_own: bool, tier: Tier) -> Aim {
        match *self {
            Self::Read { ref filter, .. } => Aim::Messages(filter.clone()),
            Self::Since(date) => Aim::Seek(clock.age(date), u64::MAX),
            Self::Oldest => Aim::Seek(Age::of(Duration::MAX), u64::MAX),
            Self::CopyStart(date, bytes) => Aim::Seek(clock.age(date), bytes),
            Self::Copy { on_disk } if is_own && (tier == Tier::Archive || !on_disk) => Aim::Held,
            Self::Copy { .. } => Aim::Records,
        }
    }
}

pub enum Piece {
    /// With the kind of source that had it.
    Record(Delivered, Tier),
    /// Nothing that is wanted lies before this place, other than the records so far.
    Passed(SenderId, Mark),
    /// The records up to this mark are not to be had.
    Lost(SenderId, Mark),
}

impl Piece {
    fn bytes(&self) -> usize {
        if let Self::Record(found, _) = self { cost(&found.record) } else { size_of::<Self>() }
    }
}

pub enum Fetched {
    Piece(Piece),
    /// It has done some work, and wants to be polled again.
    Yield,
    Wait,
    Done,
}

struct Asked {
    number: u64,
    source: usize,
    wants: Vec<Want>,
    bytes: usize,
}

pub struct Fetch {
    goal: Goal,
    /// It begins with this node's own, and gets the peers' once those are needed.
    sources: Vec<Source>,
    /// A peer to ask before the others.
    pub first_peer: Option<SenderId>,
    needs: BTreeMap<SenderId, Need>,
    /// Each need is in one of these, with its `next` rank: being sought, or waiting for the next pass through the sources.
    active: BTreeSet<(Rank, SenderId)>,
    parked: BTreeSet<(Rank, SenderId)>,
    pub has_parked: bool,
    next_pass: Time,
    asked: Option<Asked>,
    /// What has been fetched, by rank.
    pieces: VecDeque<(Rank, Piece)>,
    piece_bytes: usize,
    offer_bytes: usize,
    began: Time,
    pub last_progress: Time,
    /// The members whose disks the parked needs wait for.
    awaited: Vec<String>,
}

impl Fetch {
    pub fn new(goal: Goal, sources: &Sources<'_>) -> Self {
        let (now, mut list) = (sources.env.clock.now, sources.list([]));
        if goal.is_copy() {
            list.reverse();
        }
        Self {
            goal,
            sources: list,
            first_peer: None,
            needs: BTreeMap::new(),
            active: BTreeSet::new(),
            parked: BTreeSet::new(),
            has_parked: false,
            next_pass: Time::NEVER,
            asked: None,
            pieces: VecDeque::new(),
            piece_bytes: 0,
            offer_bytes: 0,
            began: now,
            last_progress: now,
            awaited: Vec::new(),
        }
    }

    pub fn is_seek(&self) -> bool {
        self.goal.is_seek()
    }

    /// Adds a range, unless it is empty or its stream is being fetched already.
    pub fn add(&mut self, sender: SenderId, from: Mark, through: Mark) {
        if !self.goal.unit().covers(from, through) && !self.needs.contains_key(&sender) {
            self.needs.insert(sender, Need::new(from, through));
            self.active.insert((Rank::FIRST, sender));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.needs.is_empty() && self.pieces.is_empty()
    }

    pub fn streams(&self) -> usize {
        self.needs.len()
    }

    /// Whether all that is left waits for the next pass.
    pub fn is_parked(&self) -> bool {
        self.active.is_empty() && self.pieces.is_empty()
    }

    /// The memory that it takes, or will once its query is answered.
    pub fn bytes(&self) -> usize {
        self.piece_bytes
            + self.offer_bytes
            + self.asked.as_ref().map_or(0, |asked| asked.bytes)
            + self.needs.len() * size_of::<Need>()
    }

    /// When it wants to be polled again, apart from when a reply comes.
    pub fn deadline(&self, now: Time) -> Time {
        if self.next_pass > now { self.next_pass } else { Time::NEVER }
    }

    /// Since when a need has been in vain or no reply has come, and whose disks it waits for.
    pub fn wait(&self) -> (Time, &[String]) {
        let since = self.needs.values().map(|need| need.waiting_since).min().unwrap_or(Time::NEVER);
        (since.min(self.last_progress), if since < Time::NEVER { &self.awaited } else { &[] })
    }

    pub fn close(self, sources: &mut Sources<'_>) {
        self.asked.into_iter().for_each(|asked| sources.cancel(asked.number));
    }

    /// It may ask for so many `bytes` at once, and keeps about twice that.
    #[inline]
    pub fn poll(&mut self, sources: &mut Sources<'_>, bytes: usize) -> Fetched {
        let has_worked = self.work(sources, bytes);
        let horizon = self.horizon();
        let is_due = self.pieces.front().is_some_and(|&(rank, _)| rank <= horizon);
        match is_due.then(|| self.pieces.pop_front()).flatten() {
            Some((_, piece)) => {
                (self.piece_bytes, self.last_progress) =
                    (self.piece_bytes - piece.bytes(), sources.env.clock.now);
                Fetched::Piece(piece)
            }
            None if self.is_empty() && self.asked.is_none() => Fetched::Done,
            None if has_worked => Fetched::Yield,
            None => Fetched::Wait,
        }
    }

    /// Nothing that is yet to be fetched ranks before this.
    fn horizon(&self) -> Rank {
        let parked = self.parked.first().filter(|_| matches!(self.goal, Goal::Read { is_linked: true, .. }));
        self.active.first().into_iter().chain(parked).map(|&(rank, _)| rank).min().unwrap_or(Rank::LAST)
    }
}
