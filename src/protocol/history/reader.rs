//! Gives an application the messages that follow its place, or an exact gap for them.
//!
//! A reader that is *behind* works in rounds. Each fetches all from its place to the history's ends as they were then. Once a
//! round finds nothing to fetch, the reader is *live*: its place is the ends themselves, and it is shown the batches of the
//! feed that concern it. So it costs nothing for the others.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::{
    cursor::{Cursor, Place},
    ends::{Ends, Marks},
    feed::batch_of,
    fetch::{Fetch, Fetched, Goal, Piece},
    query::Unit,
    sources::Sources,
};
use crate::{
    protocol::{
        delivery::{Assembler, Assembly, Deliverer},
        log::{Checkpoint, Tombstones},
        output::{Batch, Gap},
        time::{Clock, Time},
    },
    wire::{Mark, SenderId},
};

/// One call passes over at most so many pieces that give the application nothing.
const MAX_STEPS: usize = 256;
/// A round for more streams than this waits while the readers' memory is used up.
const FEW_STREAMS: usize = 64;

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
    /// The senders that the cluster has forgotten, sorted. It has reported that.
    forgotten: Vec<SenderId>,

    /// How to place a sender that is new to it, if not at its beginning, and the places that this has found so far.
    seek: Option<Goal>,
    sought: FxHashMap<SenderId, Mark>,
    /// It wants nothing from before this time, also by the wall clock.
    born: Option<(Time, u64)>,
    /// Whether it began in this run, and whether it did since the last restart of the whole cluster.
    is_of_this_run: bool,
    is_of_this_life: bool,
    /// Whether its places take in all that it does not want.
    is_placed: bool,

    fetch: Option<Fetch>,
    /// The version of the ends that the fetch goes up to.
    planned: u64,
    assembler: Assembler,
    pub last_poll: Time,
    /// Since when it could not begin a round, and the members whose disks that waits for.
    blocked: Option<(Time, Vec<String>)>,
    /// Since when it has waited for the members to say which senders they know.
    doubt_since: Option<Time>,
}

/// Its place.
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
            forgotten: Vec::new(),
            seek: None,
            sought: FxHashMap::default(),
            born: None,
            is_of_this_run: made.is_some() || start == Start::Now,
            is_of_this_life: true,
            is_placed: false,
            fetch: None,
            planned: 0,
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
    pub fn take_live(&mut self, batch: &Batch) -> Option<Reading> {
        assert!(self.is_live(), "a reader that is behind has yet to read what comes before the feed");
        let (sender, last) = (batch.sender, batch.first_seq + batch.messages.len() as u64 - 1);
        let had = self.own.get(&sender).map(|place| place.messages);
        if had.is_some_and(|had| had <= last) {
            self.own.remove(&sender);
            self.unfinished.retain(|&other| other != sender);
        }
        (had < Some(last)).then(|| self.reading_of(batch.clone(), had.unwrap_or(0)))
    }

    /// The application has `had` so many of the batch's sender's messages, which are left out.
    fn reading_of(&mut self, batch: Batch, had: u64) -> Reading {
        let first = had.saturating_sub(batch.first_seq - 1) as usize;
        if batch.turn < self.turn {
            return Reading::TooLate { batch, first };
        }
        self.turn = batch.turn;
        Reading::Messages { batch, first }
    }
}

fn whole(place: Mark) -> u64 {
    place.messages.saturating_sub(u64::from(place.index > 0))
}

/// Catching up.
impl Reader {
    /// The memory that it takes for that.
    pub fn bytes(&self) -> usize {
        self.fetch.as_ref().map_or(0, Fetch::bytes) + self.assembler.bytes()
    }

    pub fn is_assembling(&self) -> bool {
        self.assembler.bytes() > 0
    }

    pub fn deadline(&self, now: Time) -> Time {
        self.fetch.as_ref().map_or(Time::NEVER, |fetch| fetch.deadline(now))
    }

    /// Since when it has waited, and for whose disks.
    pub fn wait(&self) -> Option<(Time, &[String])> {
        self.fetch
            .as_ref()
            .map(Fetch::wait)
            .or(self.blocked.as_ref().map(|(since, disks)| (*since, &disks[..])))
    }

    /// Lets go of all that it can fetch again.
    pub fn shed(&mut self, sources: &mut Sources<'_>) {
        self.fetch.take().into_iter().for_each(|fetch| fetch.close(sources));
        self.sought.clear();
        self.drop_parts();
    }

    pub fn poll(&mut self, sources: &mut Sources<'_>, scene: &mut Scene<'_>) -> Option<Reading> {
        self.last_poll = sources.env.clock.now;
        for _ in 0..MAX_STEPS {
            let Some(fetch) = &mut self.fetch else {
                match self.begin_round(sources, scene) {
                    Ok(reading) if self.fetch.is_none() => return reading,
                    Ok(_) => continue,
                    Err(disks) => {
                        self.blocked =
                            Some((self.blocked.take().map_or(self.last_poll, |(since, _)| since), disks));
                        return None;
                    }
                }
            };
            match fetch.poll(sources, scene.bytes) {
                Fetched::Piece(piece) => {
                    if let Some(reading) = self.take(piece) {
                        return Some(reading);
                    }
                }
                Fetched::Yield => break,
                // The other streams go on without those that wait.
                Fetched::Wait
                    if !scene.is_linked
                        && fetch.is_parked()
                        && !fetch.is_seek()
                        && self.planned != scene.ends.version =>
                {
                    self.plan(sources, scene)
                }
                Fetched::Wait => return None,
                Fetched::Done => {
                    self.fetch = None;
                    self.own.extend(self.sought.drain());
                }
            }
        }
        Some(Reading::Yield)
    }

    /// Makes a fetch, or goes live. The error names the disks that it must wait for, if that is what it waits for.
    fn begin_round(
        &mut self,
        sources: &mut Sources<'_>,
        scene: &mut Scene<'_>,
    ) -> Result<Option<Reading>, Vec<String>> {
        if self.is_live() {
            return Ok(None);
        } else if !scene.is_closed || !(self.is_placed || scene.has_start_marks) {
            return Err(Vec::new());
        } else if self.resolve(sources, scene)? {
            return Ok(Some(Reading::UnknownGap));
        }
        // Only a wall clock dates a sender that is on nothing but disks, so the members must first say that it is.
        if self.seek.is_none()
            && scene.ends.marks().iter().any(|(&sender, end)| self.is_stale(sources, scene, sender, end))
        {
            let now = sources.env.clock.now;
            if !scene.ends.has_asked_since(now, *self.doubt_since.get_or_insert(now), std::iter::empty()) {
                return Err(Vec::new());
            }
        }
        self.doubt_since = None;
        let was_placed = self.is_placed;
        self.place_new_senders(sources, scene);
        self.blocked = None;
        if self.fetch.is_some() {
            return Ok(None);
        }
        self.is_placed = true;
        // The application can get its first cursor before its first message.
        if !was_placed && self.seek.is_some() {
            return Ok(Some(Reading::Yield));
        }

        self.plan(sources, scene);
        self.fetch.take_if(|fetch| fetch.is_empty());
        if !scene.has_room && self.fetch.take_if(|fetch| fetch.streams() > FEW_STREAMS).is_some() {
            return Err(Vec::new());
        } else if self.fetch.is_some() {
            return Ok(None);
        }
        // After a restart of the whole cluster, the voters may know of records that only an absent disk has.
        let is_known = |sender, mark| Unit::Messages.covers(self.place(sender).unwrap_or_default(), mark);
        if !self.is_of_this_life && scene.deliverer.may_have_missed_turns(is_known) {
            let disks = sources.absentees().disks;
            if !disks.is_empty() {
                return Err(disks);
            }
        }
        self.go_live(scene.ends);
        Ok(None)
    }

    /// Makes places of the cursor. Returns whether it may have missed messages that nobody can count any more.
    fn resolve(&mut self, sources: &Sources<'_>, scene: &mut Scene<'_>) -> Result<bool, Vec<String>> {
        let Some(cursor) = &self.unresolved else { return Ok(false) };
        let (now, peers, log) = (sources.env.clock.now, sources.peers, &sources.hold_back.log);
        // Only disks know the sender, if any does, and they have less than the cursor has had.
        let is_unknown = |sender, had| {
            !log.knows(sender)
                && peers.roster.get(sender).is_none()
                && scene.ends.marks().get(&sender).is_none_or(|end| end.mark.messages < had)
        };
        let unknown = cursor.unknown_senders(is_unknown);
        if cursor.has_unreported(&unknown) {
            let absentees = sources.absentees();
            if !peers.is_certain || !absentees.disks.is_empty() || absentees.is_anyone_cut_off {
                self.doubt_since = None;
                return Err(absentees.disks);
            }
            if !scene.ends.has_asked_since(now, *self.doubt_since.get_or_insert(now), unknown.iter().copied())
            {
                return Err(Vec::new());
            }
        }
        let resolved = cursor.resolve(scene.ends.marks(), log, unknown);
        self.is_of_this_life = resolved.had.keys().any(|&sender| log.knows(sender) || sender == peers.me);
        self.own = resolved
            .had
            .into_iter()
            .map(|(sender, messages)| (sender, Mark { index: 0, messages }))
            .collect();
        (self.unresolved, self.turn, self.forgotten) = (None, resolved.turn, resolved.forgotten);
        Ok(resolved.has_unknown_gap)
    }

    fn is_older(&self, end: &Checkpoint) -> bool {
        self.born.is_some_and(|(born, _)| end.date < born)
    }

    /// Whether a sender is new to it, is known only from disks, and ended before the reader began.
    fn is_stale(&self, sources: &Sources<'_>, scene: &Scene<'_>, sender: SenderId, end: &Checkpoint) -> bool {
        self.is_of_this_life
            && self.is_older(end)
            && self.place(sender).is_none()
            && scene.watermarks.get(sender).is_some()
            && !sources.hold_back.log.knows(sender)
            && sources.peers.roster.get(sender).is_none()
            && !scene.ends.remembered.contains(&sender)
    }

    /// Passes over what is older than the reader. Where that takes asking, it makes a fetch.
    fn place_new_senders(&mut self, sources: &Sources<'_>, scene: &Scene<'_>) {
        let log = &sources.hold_back.log;
        for (&sender, end) in scene.ends.marks().iter().filter(|&(&sender, _)| sender != SenderId::CUTS) {
            let place = self.place(sender);
            let old = match place {
                None if self.seek.is_some()
                    || (self.fetch.is_none() && self.is_stale(sources, scene, sender, end)) =>
                {
                    Some(*end)
                }
                _ if !self.is_of_this_run => None,
                _ => {
                    log.get(sender).map(|stream| stream.start_mark()).or_else(|| log.tombstones().get(sender))
                }
            };
            let is_new = |old: &Checkpoint| place.is_none_or(|place| !Unit::Messages.covers(place, old.mark));
            if let Some(old) = old.filter(|old| self.is_older(old) && is_new(old)) {
                self.own.insert(sender, Unit::Messages.skip(old.mark));
            } else if let Some(goal) = self.seek.as_ref().filter(|_| {
                place.is_none() && end.mark.messages > 0 && self.fetch.as_ref().is_none_or(Fetch::is_seek)
            }) {
                self.sought.insert(sender, Mark::default());
                self.fetch.get_or_insert_with(|| Fetch::new(goal.clone(), sources)).add(
                    sender,
                    Mark::default(),
                    end.mark,
                );
            }
        }
    }

    fn plan(&mut self, sources: &Sources<'_>, scene: &Scene<'_>) {
        if self.fetch.is_some() {
            self.place_new_senders(sources, scene);
        }
        let goal = || Goal::Read { filter: self.filter.clone(), is_linked: scene.is_linked };
        let mut fetch = self.fetch.take().unwrap_or_else(|| Fetch::new(goal(), sources));
        // A sender that may be older than the reader is left to the next round, which asks about it.
        for (&sender, end) in
            scene.ends.marks().iter().filter(|&(&sender, end)| !self.is_stale(sources, scene, sender, end))
        {
            fetch.add(sender, self.place(sender).unwrap_or_default(), end.mark);
        }
        (self.fetch, self.planned) = (Some(fetch), scene.ends.version);
    }

    #[inline]
    fn take(&mut self, piece: Piece) -> Option<Reading> {
        match piece {
            Piece::Passed(sender, to) if self.sought.contains_key(&sender) => {
                _ = self.sought.insert(sender, Unit::Messages.skip(to))
            }
            Piece::Passed(sender, to) => _ = self.own.insert(sender, to),
            Piece::Lost(sender, to) => {
                let (first, last) = (self.had(sender) + 1, to.messages);
                self.assembler.abandon(sender);
                return (first <= last).then(|| self.lose(Gap { sender, first, last }));
            }
            Piece::Record(found) => {
                let sender = found.record.header.sender;
                let place = self.place(sender).unwrap_or_default();
                self.own.insert(sender, Unit::Messages.pass(place, &found.record));
                return match self.assembler.add(&found.record) {
                    Assembly::Dropped(seq) => Some(self.lose(Gap { sender, first: seq, last: seq })),
                    assembly => batch_of(&found, assembly).map(|batch| self.reading_of(batch, whole(place))),
                };
            }
        }
        None
    }

    fn lose(&mut self, gap: Gap) -> Reading {
        self.own.insert(gap.sender, Mark { index: 0, messages: gap.last });
        Reading::Gap(gap)
    }
}
