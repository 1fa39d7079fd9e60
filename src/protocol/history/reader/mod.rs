//! Gives an application the messages that follow its place, or an exact gap for them.
//!
//! A reader that is *behind* works in rounds. Each fetches all from its place to the history's ends as they were then. Once a
//! round finds nothing to fetch, the reader is *live*: its place is the ends themselves, and it is shown the batches of the
//! feed that concern it. So it costs nothing for the others.

mod rounds;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::{
    cursor::{Cursor, Place},
    ends::{Ends, Marks},
    fetch::{Fetch, Goal},
    query::Unit,
};
use crate::{
    protocol::{
        delivery::{Assembler, Deliverer},
        log::{Log, Tombstones},
        output::{Batch, Gap},
        peers::Peers,
        time::{Clock, Time},
    },
    wire::{Mark, SenderId},
};

/// Where a subscription to the history begins.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// With what the node delivers next.
    Now,
    /// With what was published that long ago.
    Since(Duration),
    /// With the oldest message that any member keeps.
    All,
    /// With what follows a cursor.
    After(Cursor),
}

/// How a reader begins.
pub struct Opening {
    pub start: Start,
    /// It need not be given the messages that this does not match.
    pub filter: Bytes,
    /// If this run has made the cursor from now: when that was.
    pub made: Option<Time>,
}

pub enum Reading {
    /// The messages of the batch from `first` on.
    Messages {
        batch: Batch,
        first: usize,
    },
    /// The same, but they have turned up after later ones of the common sequence. To deliver them would break the order.
    TooLate {
        batch: Batch,
        first: usize,
    },
    Gap(Gap),
    /// Messages may be missing, of senders that the cluster has forgotten.
    UnknownGap,
    /// Nothing yet, and the reader wants to be polled again.
    Yield,
}

/// What a reader goes by, besides its sources.
pub struct Scene<'a> {
    pub ends: &'a mut Ends,
    pub watermarks: &'a Tombstones,
    pub deliverer: &'a Deliverer,
    pub is_linked: bool,
    /// Whether the ends are fit to be read up to, and whether they take in all that is older than this node.
    pub is_closed: bool,
    pub has_start_marks: bool,
    /// How much it may fetch at once, and whether the readers have memory to spare.
    pub bytes: usize,
    pub has_room: bool,
}

pub struct Reader {
    filter: Bytes,
    /// The cursor to start from, until this node knows enough of the cluster's senders to make places of it.
    unresolved: Option<Cursor>,
    /// Its places are those in `own`, and else those in `base`. A live reader has the present ends for that.
    own: FxHashMap<SenderId, Mark>,
    base: Option<Arc<Marks>>,
    /// The senders whose ends lie within a large message that it has not had, while it is live.
    unfinished: Vec<SenderId>,
    /// The turn of the last message that it has returned. A message with an earlier one is too late.
    turn: u64,
    /// Whether no run from then is left. The new ones go on from the last turn that they know of, which may be earlier.
    is_turn_old: bool,
    /// The senders that the cluster has forgotten, sorted. It has reported that.
    forgotten: Vec<SenderId>,

    /// The latest senders that only a wall clock has made it pass over, and how far. That is undone if a member turns out to know better.
    passed_over: VecDeque<(SenderId, u64)>,

    /// How to place a sender that is new to it, if not at its beginning, and the places that this has found so far.
    seek: Option<Goal>,
    sought: FxHashMap<SenderId, Mark>,
    /// It wants nothing from before this time, also by the wall clock.
    born: Option<(Time, u64)>,
    /// Whether it began in this run, and whether it did since the last restart of the whole cluster.
    is_of_this_run: bool,
    is_of_this_life: bool,
    /// Whether it has had no message since that restart, and older ones may yet turn up. It reads nothing newer meanwhile.
    may_lack_turns: bool,
    /// Whether its places take in all that it does not want.
    is_placed: bool,

    fetch: Option<Fetch>,
    /// The version of the ends that the fetch goes up to.
    planned: u64,
    /// How many surprises the ends had had by then.
    surprises: u64,
    assembler: Assembler,
    pub last_poll: Time,
    /// Since when it could not begin a round, and the members whose disks that waits for.
    blocked: Option<(Time, Vec<String>)>,
    /// Since when it has waited for the members to say which senders they know.
    doubt_since: Option<Time>,
}

impl Reader {
    /// A reader from now starts after the messages that are `delivered`.
    pub fn new(
        clock: &Clock,
        Opening { start, filter, made }: Opening,
        ends: &Ends,
        delivered: impl Iterator<Item = (SenderId, u64)>,
    ) -> Self {
        let ago = |span: Duration| {
            (
                clock.now - span,
                clock.wall_micros.saturating_sub(span.as_micros().try_into().unwrap_or(u64::MAX)),
            )
        };
        let mut reader = Self {
            filter,
            unresolved: None,
            own: FxHashMap::default(),
            base: Some(Arc::default()),
            unfinished: Vec::new(),
            turn: 0,
            is_turn_old: false,
            forgotten: Vec::new(),
            passed_over: VecDeque::new(),
            seek: None,
            sought: FxHashMap::default(),
            born: None,
            is_of_this_run: made.is_some() || start == Start::Now,
            is_of_this_life: true,
            may_lack_turns: false,
            is_placed: false,
            fetch: None,
            planned: 0,
            surprises: 0,
            assembler: Assembler::default(),
            last_poll: clock.now,
            blocked: None,
            doubt_since: None,
        };
        match start {
            Start::Now => {
                let is_news =
                    |&(sender, had): &_| ends.marks().get(&sender).is_none_or(|end| had > end.mark.messages);
                reader.own.extend(
                    delivered.filter(is_news).map(|(sender, messages)| (sender, Mark { index: 0, messages })),
                );
                (reader.base, reader.born) = (Some(Arc::clone(ends.marks())), Some(ago(Duration::ZERO)));
            }
            Start::Since(span) => {
                (reader.seek, reader.born) = (Some(Goal::Since(clock.now - span)), Some(ago(span)))
            }
            Start::All => reader.seek = Some(Goal::Oldest),
            Start::After(cursor) => {
                let by_wall =
                    |wall: u64| clock.now - Duration::from_micros(clock.wall_micros.saturating_sub(wall));
                reader.born = cursor.born().map(|wall| (made.unwrap_or_else(|| by_wall(wall)), wall));
                (reader.unresolved, reader.is_placed) = (Some(cursor), true);
            }
        }
        reader
    }

    pub fn is_live(&self) -> bool {
        self.base.is_none()
    }

    /// How many senders it keeps places of its own for.
    pub fn senders(&self) -> usize {
        self.unresolved.as_ref().map_or(self.forgotten.len(), Cursor::senders)
    }

    fn place(&self, sender: SenderId) -> Option<Mark> {
        self.own
            .get(&sender)
            .copied()
            .or_else(|| Some(Unit::Messages.skip(self.base.as_ref()?.get(&sender)?.mark)))
    }

    /// How many of a sender's messages it has had whole.
    fn had(&self, sender: SenderId) -> u64 {
        self.place(sender).map_or(0, whole)
    }

    /// The place after all that it has returned, once it has one.
    pub fn cursor_place(&self, ends: &Ends) -> Option<Place<'_>> {
        (self.is_placed && self.unresolved.is_none() && self.sought.is_empty()).then_some(())?;
        let base = self.base.as_ref().unwrap_or(ends.marks());
        let mut had = FxHashMap::from_iter(base.iter().map(|(&sender, end)| (sender, end.mark.messages)));
        for (&sender, &place) in &self.own {
            let shared = had.entry(sender).or_default();
            *shared = if self.is_live() && !self.unfinished.contains(&sender) {
                whole(place).max(*shared)
            } else {
                whole(place)
            };
        }
        had.remove(&SenderId::CUTS);
        Some(Place {
            had,
            turn: self.turn,
            forgotten: &self.forgotten,
            passed_over: &self.passed_over,
            born: self.born.map(|(_, wall)| wall),
        })
    }

    /// Makes a live reader one that is behind: at the ends, or just before the last batch if it `declines` that.
    pub fn fall_behind(&mut self, ends: &Ends, declines: Option<&Batch>) {
        if !self.is_live() {
            return;
        }
        let before = declines.map(|batch| {
            (
                batch.sender,
                self.own.get(&batch.sender).map_or(0, |place| place.messages).max(batch.first_seq - 1),
            )
        });
        let unfinished = std::mem::take(&mut self.unfinished);
        let is_own = |sender: &SenderId, place: &mut Mark| {
            unfinished.contains(sender)
                || ends.marks().get(sender).is_none_or(|end| place.messages > end.mark.messages)
        };
        self.own.retain(is_own);
        self.own.extend(before.map(|(sender, messages)| (sender, Mark { index: 0, messages })));
        self.base = Some(Arc::clone(ends.marks()));
    }

    fn go_live(&mut self, ends: &Ends) {
        self.unfinished =
            self.own.iter().filter(|(_, place)| place.index > 0).map(|(&sender, _)| sender).collect();
        self.own.retain(|sender, place| {
            place.index > 0 || ends.marks().get(sender).is_none_or(|end| place.messages > end.mark.messages)
        });
        self.own.shrink_to_fit();
        self.drop_parts();
        self.base = None;
    }

    /// Goes back to before the large messages that it has only begun.
    fn drop_parts(&mut self) {
        self.own.values_mut().for_each(|place| *place = Mark { index: 0, messages: whole(*place) });
        self.assembler = Assembler::default();
    }

    /// What a live reader makes of a batch of the feed.
    #[inline]
    pub fn take_live(&mut self, peers: &Peers, log: &Log, batch: &Batch) -> Option<Reading> {
        assert!(self.is_live(), "a reader that is behind has yet to read what comes before the feed");
        let (sender, last) = (batch.sender, batch.first_seq + batch.messages.len() as u64 - 1);
        let had = self.own.get(&sender).map(|place| place.messages);
        if had.is_some_and(|had| had <= last) {
            self.own.remove(&sender);
            self.unfinished.retain(|&other| other != sender);
        }
        (had < Some(last)).then(|| self.reading_of(peers, log, batch.clone(), had.unwrap_or(0)))
    }

    /// The application has `had` so many of the batch's sender's messages, which are left out.
    fn reading_of(&mut self, peers: &Peers, log: &Log, batch: Batch, had: u64) -> Reading {
        let is_new = self.is_turn_old
            && (peers.roster.is_live(batch.sender) || (!self.is_of_this_life && log.knows(batch.sender)));
        let first = had.saturating_sub(batch.first_seq - 1) as usize;
        if batch.turn < self.turn && !is_new {
            return Reading::TooLate { batch, first };
        }
        (self.turn, self.is_turn_old) = (batch.turn, self.is_turn_old && !is_new);
        Reading::Messages { batch, first }
    }
}

fn whole(place: Mark) -> u64 {
    place.messages.saturating_sub(u64::from(place.index > 0))
}
