//! Goes through this node's own history from a position: first the archive, and then the tail.
//!
//! Retention drops the tail's oldest entries all the time. The *floor* says where each stream stands just before the first
//! entry that is left. A walk enters the tail only once its position has reached the floor, and leaves it again if it falls
//! behind. So no entry is skipped unseen: what lies between the position and the floor comes from the archive or from a
//! peer, or else is handed to the caller as a hole.

use std::collections::VecDeque;

use super::{
    archive::{Key, Question},
    disk::Disk,
    position::{Position, Verdict},
    senders::Senders,
};
use crate::protocol::delivery::{Entry, Hole};

/// One call passes over at most so many entries, so that a long search does not hold up the event loop.
const MAX_STEPS: usize = 4096;

/// This node's history.
pub struct Local<'a> {
    pub senders: Senders<'a>,
    pub disk: Option<&'a mut Disk>,
}

impl Local<'_> {
    /// Whether the node has a disk that it cannot read just now. What a walk lacks may be on it.
    pub fn has_unreadable_disk(&self) -> bool {
        self.disk.as_ref().is_some_and(|disk| !disk.is_readable)
    }
}

pub enum Next {
    /// The next record, or a hole that is lost or not wanted. The caller moves its position past it.
    Entry(Entry),
    /// This node lacks what comes next, and a peer may have it. The caller fetches the holes, or gives them up.
    Lack(Lack),
    /// What comes next is being fetched into the archive.
    Backfilling,
    /// The disk has yet to finish a read or a write.
    Wait,
    /// It has worked for long enough, and wants to be called again.
    Yield,
    /// There is no more for now.
    End,
}

pub struct Lack {
    pub holes: Vec<Hole>,
    /// Whether more may be lacking than the holes show, up to the beginning of the tail.
    pub may_lack_more: bool,
    /// Whether the holes lie between the position and the floor, and not inside the archive.
    pub is_before_tail: bool,
}

enum Source {
    Undecided,
    /// The next chunk is in this file or a later one.
    Archive(Option<Key>),
    Tail,
}

pub struct Walk {
    id: u64,
    source: Source,
    /// Entries that are at hand, and come before any more from the source.
    buffer: VecDeque<Entry>,
    /// The position has had all of the tail before this entry.
    tail_at: u64,
    /// A hole that was met inside the tail. It is sought like the holes before the floor.
    tail_hole: Option<Hole>,
    /// The state of the archive when it was last asked for a chunk.
    asked_version: u64,
    was_backfilling: bool,
    /// Whether that chunk was the last, and did not bring the position to the floor. To ask again is then useless until the
    /// archive has changed.
    is_exhausted: bool,
    /// Whether something may belong between the position and the tail, though no hole shows it.
    pub may_lack_more: bool,
    /// Whether the next holes before the floor are given up without asking the peers. The floor rises while the peers
    /// are asked, so a reader that asked after every failed fetch would always find new holes, and never read.
    pub accepts_holes_once: bool,
}

impl Walk {
    pub fn new(id: u64) -> Self {
        Self {
            id,
            source: Source::Undecided,
            buffer: VecDeque::new(),
            tail_at: 0,
            tail_hole: None,
            asked_version: 0,
            was_backfilling: false,
            is_exhausted: false,
            may_lack_more: false,
            accepts_holes_once: false,
        }
    }

    /// A walk for a position that has had the tail up to this entry.
    pub fn in_tail(id: u64, tail_at: u64) -> Self {
        Self { source: Source::Tail, tail_at, ..Self::new(id) }
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    /// Whether it has been through the tail up to this entry.
    pub fn has_reached(&self, end: u64) -> bool {
        matches!(self.source, Source::Tail) && self.buffer.is_empty() && self.tail_at >= end
    }

    pub fn next(&mut self, local: &mut Local<'_>, position: &mut Position) -> Next {
        for _ in 0..MAX_STEPS {
            let next = match self.source {
                _ if !self.buffer.is_empty() => self.step_in_buffer(position),
                Source::Undecided => self.decide(local, position),
                Source::Archive(from) => self.step_in_archive(local, position, from),
                Source::Tail => self.step_in_tail(local, position),
            };
            if let Some(next) = next {
                return next;
            }
        }
        Next::Yield
    }

    fn step_in_buffer(&mut self, position: &mut Position) -> Option<Next> {
        match position.judge(self.buffer.front()?) {
            Verdict::Had => self.buffer.pop_front().inspect(|entry| position.note_had(entry)).and(None),
            Verdict::Next => self.buffer.pop_front().map(Next::Entry),
            Verdict::Lacking(hole) if !hole.is_lost => {
                // Holes that follow each other are fetched together.
                let row = self.buffer.iter().skip(1).take_while(|entry| matches!(entry, Entry::Hole(_)));
                let holes =
                    [hole].into_iter().chain(row.filter_map(|entry| open_hole(position, entry))).collect();
                Some(Next::Lack(Lack { holes, may_lack_more: false, is_before_tail: false }))
            }
            Verdict::Lacking(hole) | Verdict::Unwanted(hole) => Some(Next::Entry(Entry::Hole(hole))),
        }
    }

    /// Chooses the source: the tail if the position has reached the floor, else the archive, else the peers.
    fn decide(&mut self, local: &mut Local<'_>, position: &Position) -> Option<Next> {
        let disk = local.disk.as_deref().filter(|disk| disk.is_readable);
        let is_unchanged = self.is_exhausted && disk.is_some_and(|disk| disk.version == self.asked_version);
        // What is lacking may be on its way into the archive, so the peers are not asked for it yet.
        match disk.filter(|disk| is_unchanged && disk.is_writable) {
            Some(disk) if disk.is_backfilling => return Some(Next::Backfilling),
            Some(disk) if disk.is_busy() => return Some(Next::Wait),
            _ => self.is_exhausted = false,
        }

        let floor = local.senders.floor().chain(self.tail_hole).map(Entry::Hole);
        let floor = Vec::from_iter(floor.filter(|entry| !matches!(position.judge(entry), Verdict::Had)));
        let holes = Vec::from_iter(floor.iter().filter_map(|entry| open_hole(position, entry)));
        let is_lacking = self.may_lack_more || !holes.is_empty();
        if is_lacking && disk.is_some() && !is_unchanged {
            self.source = Source::Archive(None);
            return None;
        }
        if is_lacking && !std::mem::take(&mut self.accepts_holes_once) {
            return Some(Next::Lack(Lack {
                holes,
                may_lack_more: std::mem::take(&mut self.may_lack_more),
                is_before_tail: true,
            }));
        }
        // The holes come before the tail, so the caller reports its gaps in their place in the order.
        self.buffer
            .extend(holes.into_iter().map(|hole| Entry::Hole(Hole { is_lost: true, ..hole })).chain(floor));
        (self.source, self.tail_hole, self.accepts_holes_once) = (Source::Tail, None, false);
        self.tail_at = self.tail_at.max(local.senders.hold_back.tail.first());
        None
    }

    fn step_in_archive(
        &mut self,
        local: &mut Local<'_>,
        position: &Position,
        from: Option<Key>,
    ) -> Option<Next> {
        let Some(disk) = local.disk.as_deref_mut() else {
            unreachable!("an archive stays for the whole run")
        };
        if let Some(chunk) = disk.take_chunk(self.id) {
            self.buffer = chunk.entries.into();
            self.is_exhausted = chunk.next.is_none();
            // An archive that was read to its end has shown all that it has, unless a backfill was still adding to it.
            self.may_lack_more &= !self.is_exhausted || self.was_backfilling;
            self.source = if self.is_exhausted { Source::Undecided } else { Source::Archive(chunk.next) };
            // A position that has reached the floor needs nothing more from the archive, and must not wait for it.
            self.is_exhausted &= self.may_lack_more || self.is_before_tail(local, position);
            return None;
        }
        if !disk.is_readable {
            disk.forget(self.id);
            self.source = Source::Undecided;
            return None;
        }
        if !disk.is_asked_by(self.id) {
            (self.asked_version, self.was_backfilling) = (disk.version, disk.is_backfilling);
            disk.ask(Question::Walk { walk: self.id, position: position.clone(), from });
        }
        Some(Next::Wait)
    }

    fn is_before_tail(&self, local: &Local<'_>, position: &Position) -> bool {
        let mut floor = local.senders.floor().chain(self.tail_hole);
        floor.any(|hole| open_hole(position, &Entry::Hole(hole)).is_some())
    }

    fn step_in_tail(&mut self, local: &Local<'_>, position: &mut Position) -> Option<Next> {
        let (tail, log) = (&local.senders.hold_back.tail, &local.senders.hold_back.log);
        // With a disk that works, nobody gets an entry before it is durable. So what any reader has seen outlives a crash
        // of all nodes, and the others can still have it.
        let synced = local.disk.as_deref().filter(|disk| disk.is_writable).and_then(|disk| disk.synced_tail);
        if self.tail_at >= synced.unwrap_or(tail.end()) {
            return Some(Next::End);
        }
        // Retention has overtaken the walk if this entry is gone, and the floor decides anew where to read.
        let Some(entry) = tail.get(log, self.tail_at) else {
            assert!(self.tail_at < tail.first(), "an entry of the tail goes with its record");
            self.source = Source::Undecided;
            return None;
        };
        match position.judge(&entry) {
            Verdict::Had => position.note_had(&entry),
            Verdict::Next => {
                self.tail_at += 1;
                return Some(Next::Entry(entry));
            }
            Verdict::Lacking(hole) if !hole.is_lost => {
                (self.source, self.tail_hole) = (Source::Undecided, Some(hole));
                return None;
            }
            Verdict::Lacking(hole) | Verdict::Unwanted(hole) => return Some(Next::Entry(Entry::Hole(hole))),
        }
        self.tail_at += 1;
        None
    }
}

/// The hole that an entry is or follows, if the position minds it and a peer may be able to fill it.
fn open_hole(position: &Position, entry: &Entry) -> Option<Hole> {
    match position.judge(entry) {
        Verdict::Lacking(hole) if !hole.is_lost => Some(hole),
        _ => None,
    }
}
