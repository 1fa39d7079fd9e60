//! Goes through this node's own history from a position: in the archive for as long as the tail begins too late, and then
//! in the tail.

use std::collections::VecDeque;

use super::{
    archive::{Key, Question},
    disk::Disk,
    position::{Position, Verdict},
    senders::Senders,
};
use crate::protocol::delivery::{Entry, Hole};

/// Entries passed over in one call.
const MAX_STEPS: usize = 4096;

/// This node's history.
pub struct Local<'a> {
    pub senders: Senders<'a>,
    pub disk: Option<&'a mut Disk>,
}

impl Local<'_> {
    /// Whether a disk may have what the walks find lacking.
    pub fn has_unreadable_disk(&self) -> bool {
        self.disk.as_ref().is_some_and(|disk| !disk.is_readable)
    }
}

pub enum Next {
    /// The next record, or a hole that the position must take. The caller moves past it.
    Entry(Entry),
    /// This node lacks what comes next, and a peer may have it. The caller moves past these one way or the other.
    Lack(Lack),
    /// What comes next is being fetched into the archive.
    Backfilling,
    /// For the disk.
    Wait,
    /// It has worked for long enough, and wants to be called again.
    Yield,
    /// There is no more for now.
    End,
}

pub struct Lack {
    pub holes: Vec<Hole>,
    /// Whether more may be lacking than the holes show, up to the beginning of the tail.
    pub is_vague: bool,
    /// Whether it is the tail that begins too late.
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
    /// A hole in the tail, which counts as part of its floor.
    tail_hole: Option<Hole>,
    /// The archive's version when it was last asked, whether it was backfilling then, and whether it had no more.
    asked: (u64, bool),
    is_exhausted: bool,
    /// Whether something may belong between the position and the tail, though no hole shows it.
    pub is_vague: bool,
    /// Whether the tail's floor is to be taken once as it is. It moves on while the peers are asked, so a reader that
    /// asked each time would never get to read.
    pub takes_floor: bool,
}

impl Walk {
    pub fn new(id: u64) -> Self {
        Self {
            id,
            source: Source::Undecided,
            buffer: VecDeque::new(),
            tail_at: 0,
            tail_hole: None,
            asked: (0, false),
            is_exhausted: false,
            is_vague: false,
            takes_floor: false,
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
                let row = self.buffer.iter().skip(1).take_while(|entry| matches!(entry, Entry::Hole(_)));
                let holes =
                    [hole].into_iter().chain(row.filter_map(|entry| open_hole(position, entry))).collect();
                Some(Next::Lack(Lack { holes, is_vague: false, is_before_tail: false }))
            }
            Verdict::Lacking(hole) | Verdict::Unwanted(hole) => Some(Next::Entry(Entry::Hole(hole))),
        }
    }

    fn decide(&mut self, local: &mut Local<'_>, position: &Position) -> Option<Next> {
        let disk = local.disk.as_deref().filter(|disk| disk.is_readable);
        let is_unchanged = self.is_exhausted && disk.is_some_and(|disk| disk.version == self.asked.0);
        match disk.filter(|disk| is_unchanged && disk.is_writable) {
            Some(disk) if disk.is_backfilling => return Some(Next::Backfilling),
            Some(disk) if disk.is_busy() => return Some(Next::Wait),
            _ => self.is_exhausted = false,
        }

        let floor = local.senders.floor().chain(self.tail_hole).map(Entry::Hole);
        let floor = Vec::from_iter(floor.filter(|entry| !matches!(position.judge(entry), Verdict::Had)));
        let holes = Vec::from_iter(floor.iter().filter_map(|entry| open_hole(position, entry)));
        let is_lacking = self.is_vague || !holes.is_empty();
        if is_lacking && disk.is_some() && !is_unchanged {
            self.source = Source::Archive(None);
            return None;
        }
        if is_lacking && !std::mem::take(&mut self.takes_floor) {
            return Some(Next::Lack(Lack {
                holes,
                is_vague: std::mem::take(&mut self.is_vague),
                is_before_tail: true,
            }));
        }
        self.buffer
            .extend(holes.into_iter().map(|hole| Entry::Hole(Hole { is_lost: true, ..hole })).chain(floor));
        (self.source, self.tail_hole, self.takes_floor) = (Source::Tail, None, false);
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
            self.is_vague &= !self.is_exhausted || self.asked.1;
            self.source = if self.is_exhausted { Source::Undecided } else { Source::Archive(chunk.next) };
            // It may have caught up with the tail, and must not wait for the archive then.
            self.is_exhausted &= self.is_vague || self.is_before_tail(local, position);
            return None;
        }
        if !disk.is_readable {
            disk.forget(self.id);
            self.source = Source::Undecided;
            return None;
        }
        if !disk.is_asked_by(self.id) {
            self.asked = (disk.version, disk.is_backfilling);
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
