//! All the readers, and the one budget of memory that those share which are behind.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{
    ends::Ends,
    fetch::MAX_FETCH_BYTES,
    reader::{Reader, Reading, Scene},
    sources::Sources,
};
use crate::protocol::{
    diagnosis::Standstill,
    log::Log,
    output::{Batch, Refusal},
    peers::Peers,
    symptom::Symptom,
    time::{Clock, Time},
};

const MAX_READERS: usize = 4096;
/// Of all readers together. Clients say what is in a cursor, so it needs a limit of its own.
const MAX_UNKNOWN_SENDERS: usize = 1 << 20;
/// For what they have fetched and not returned. Beyond it, each may still fetch a few records at a time.
const BUDGET: usize = 32 << 20;
const LEAST_FETCH: usize = 2 << 10;
/// A reader that has not been polled for so long waits for its application.
const IDLE_TIME: Duration = Duration::from_millis(1500);

/// Names a reader until it is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReaderId(u64);

/// What the feed has for the readers that have caught up.
pub enum Live {
    /// Each that it concerns must take it or decline it, before the next is asked for.
    Batch(Batch),
    /// All of them are behind now.
    Break,
}

#[derive(Default)]
pub struct Readers {
    all: BTreeMap<ReaderId, Reader>,
    opened: u64,
    /// Those that are not live, and how much memory they take.
    behind: BTreeSet<ReaderId>,
    bytes: usize,
    /// The only one that may go on with a large message while the budget is used up.
    spender: Option<ReaderId>,
    /// Whether the live ones have fallen behind, and their owner has yet to hear of it.
    pub is_broken: bool,
}

impl Readers {
    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn has_live(&self) -> bool {
        self.behind.len() < self.all.len()
    }

    pub fn has_behind(&self) -> bool {
        !self.behind.is_empty()
    }

    pub fn get(&self, id: ReaderId) -> Option<&Reader> {
        self.all.get(&id)
    }

    pub fn add(&mut self, reader: Reader) -> Result<ReaderId, Refusal> {
        let refuse = |why: String| Err(Refusal::Impossible(why));
        if self.all.len() >= MAX_READERS {
            return refuse(format!("the node has {MAX_READERS} readers of its history already"));
        }
        if self.all.values().chain([&reader]).map(Reader::senders).sum::<usize>() > MAX_UNKNOWN_SENDERS {
            return refuse(format!(
                "the cursors on this node name over {MAX_UNKNOWN_SENDERS} senders that it does not know; try again later"
            ));
        }
        self.opened += 1;
        self.all.insert(ReaderId(self.opened), reader);
        self.behind.insert(ReaderId(self.opened));
        Ok(ReaderId(self.opened))
    }

    pub fn close(&mut self, sources: &mut Sources<'_>, id: ReaderId) {
        self.shed(sources, id);
        self.all.remove(&id);
        self.behind.remove(&id);
    }

    fn shed(&mut self, sources: &mut Sources<'_>, id: ReaderId) {
        let Some(reader) = self.all.get_mut(&id) else { return };
        self.bytes -= reader.bytes();
        self.spender.take_if(|spender| *spender == id);
        reader.shed(sources);
    }

    pub fn poll(&mut self, sources: &mut Sources<'_>, mut scene: Scene<'_>, id: ReaderId) -> Option<Reading> {
        let reader = self.all.get_mut(&id)?;
        let (free, before) = (BUDGET.saturating_sub(self.bytes), reader.bytes());
        let must_wait = free == 0 && reader.is_assembling() && *self.spender.get_or_insert(id) != id;
        scene.bytes = if must_wait {
            0
        } else {
            ((free + before) / 2 / self.behind.len().max(1)).clamp(LEAST_FETCH, MAX_FETCH_BYTES)
        };
        scene.has_room = free > 0;
        let reading = reader.poll(sources, &mut scene);
        self.bytes = self.bytes - before + reader.bytes();
        self.spender.take_if(|spender| *spender == id && !reader.is_assembling());
        if reader.is_live() {
            self.behind.remove(&id);
        }
        reading
    }

    #[inline]
    pub fn take_live(&mut self, peers: &Peers, log: &Log, id: ReaderId, batch: &Batch) -> Option<Reading> {
        self.all.get_mut(&id)?.take_live(peers, log, batch)
    }

    pub fn decline(&mut self, ends: &Ends, id: ReaderId, batch: &Batch) {
        if let Some(reader) = self.all.get_mut(&id) {
            reader.fall_behind(ends, Some(batch));
            self.behind.insert(id);
        }
    }

    /// Has all that are live fall behind.
    pub fn break_off(&mut self, ends: &Ends) {
        if self.has_live() {
            self.all.values_mut().for_each(|reader| reader.fall_behind(ends, None));
            (self.behind, self.is_broken) = (self.all.keys().copied().collect(), true);
        }
    }

    fn behind(&self) -> impl Iterator<Item = &Reader> {
        self.behind.iter().map(|id| &self.all[id])
    }

    pub fn deadline(&self, now: Time) -> Time {
        self.behind().map(|reader| reader.deadline(now)).min().unwrap_or(Time::NEVER)
    }

    pub fn stall(&self, clock: &Clock) -> Option<Symptom> {
        let waits = self
            .behind()
            .filter(|reader| clock.watched(reader.last_poll) < IDLE_TIME)
            .filter_map(Reader::wait);
        let stalls = waits
            .filter(|&(since, disks)| !disks.is_empty() || Standstill { place: 0, since }.is_stall(clock));
        stalls
            .map(|(_, disks)| disks)
            .max_by_key(|disks| disks.len())
            .map(|disks| Symptom::HistoryStalled { disks: disks.to_vec() })
    }

    /// Takes the memory of those that are not getting on, if others may need it. Due about once a second.
    pub fn sweep(&mut self, sources: &mut Sources<'_>) {
        let (now, is_tight) = (sources.env.clock.now, self.bytes > BUDGET / 2);
        let is_idle = |reader: &Reader| {
            now >= reader
                .wait()
                .map_or(Time::NEVER, |(since, _)| since + IDLE_TIME * 4)
                .min(reader.last_poll + IDLE_TIME)
        };
        for id in Vec::from_iter(self.behind.iter().copied().filter(|id| is_tight && is_idle(&self.all[id])))
        {
            self.shed(sources, id);
        }
    }
}
