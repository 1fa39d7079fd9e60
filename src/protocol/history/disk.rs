//! The protocol's side of the archive: the queues of writes and reads, and whether the disk keeps up with them.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind},
    mem,
    time::Duration,
};

use rustc_hash::FxHashMap;

use super::archive::{Change, Chunk, Extent, Lane, Question, Read, Write};
use crate::protocol::{
    delivery::Entry,
    log::cost,
    symptom::Symptom,
    time::{Clock, Time},
};

/// Writes begin no more often than this, so that one sync serves many entries.
const COMMIT_INTERVAL: Duration = Duration::from_millis(5);
/// Once so much waits, a write begins at once.
const COMMIT_BYTES: usize = 1 << 20;
/// A disk that takes longer over a job is taken to hang, and nothing waits for it any more.
const HANG_TIME: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// A full disk fails only now and then, since old history makes room. It stays a problem for this long after that.
const FULL_TIME: Duration = Duration::from_secs(30);
/// After a failed read, the disk counts as unreadable for this long.
const FAILED_READ_TIME: Duration = Duration::from_secs(5);
/// Beyond this, peers' requests are dropped, as a full socket would drop them.
const MAX_QUESTIONS_FOR_REPAIR: usize = 64;

pub struct Disk {
    changes: Vec<Change>,
    /// The cost of the entries that wait, and of those that are being written.
    queued_bytes: usize,
    writing_bytes: usize,
    writing_since: Option<Time>,
    next_write: Time,
    write_failure: Option<io::Error>,
    last_full: Time,

    questions: VecDeque<Question>,
    reading_since: Option<Time>,
    read_failure: Option<(io::Error, Time)>,
    /// By walk: the chunk that it has asked for, or `None` until that has been read.
    chunks: FxHashMap<u64, Option<Chunk>>,

    /// As of the last [`review`](Self::review).
    pub is_writable: bool,
    pub is_readable: bool,
    pub extent: Extent,
    /// Raised whenever the archive has changed.
    pub version: u64,
    /// Whether the archive has an unfinished backfill. Readers wait there, or they would get later messages first.
    pub is_backfilling: bool,
    /// On a real disk: the entries of the tail before this one are durable.
    pub synced_tail: Option<u64>,
}

impl Disk {
    pub fn new(extent: Extent, is_real: bool) -> Self {
        Self {
            changes: Vec::new(),
            queued_bytes: 0,
            writing_bytes: 0,
            writing_since: None,
            next_write: Time::LONG_AGO,
            write_failure: None,
            last_full: Time::LONG_AGO,
            questions: VecDeque::new(),
            reading_since: None,
            read_failure: None,
            chunks: FxHashMap::default(),
            is_writable: true,
            is_readable: true,
            extent,
            version: 0,
            is_backfilling: false,
            synced_tail: is_real.then_some(0),
        }
    }

    pub fn review(&mut self, clock: &Clock) {
        self.read_failure.take_if(|(_, at)| clock.now >= *at + FAILED_READ_TIME);
        self.is_writable = self.write_failure.is_none() && !hangs(clock, self.writing_since);
        self.is_readable = self.read_failure.is_none() && !hangs(clock, self.reading_since);
    }

    pub fn symptom(&self, clock: &Clock, dir: &str) -> Option<Symptom> {
        let dir = dir.into();
        let failure = self.write_failure.as_ref().or(self.read_failure.as_ref().map(|(error, _)| error));
        Some(if hangs(clock, self.writing_since) || hangs(clock, self.reading_since) {
            Symptom::DiskStalled { dir }
        } else if clock.now < self.last_full + FULL_TIME {
            Symptom::DiskFull { dir }
        } else {
            Symptom::DiskFailing { dir, error: failure?.to_string() }
        })
    }
}

fn hangs(clock: &Clock, since: Option<Time>) -> bool {
    since.is_some_and(|since| clock.watched(since) >= HANG_TIME)
}

/// Writing.
impl Disk {
    pub fn unwritten_bytes(&self) -> usize {
        self.queued_bytes + self.writing_bytes
    }

    pub fn is_busy(&self) -> bool {
        !self.changes.is_empty() || self.writing_since.is_some()
    }

    pub fn append(&mut self, lane: Lane, entry: Entry) {
        self.queued_bytes +=
            if let Entry::Record { record, .. } = &entry { cost(record) } else { size_of::<Entry>() };
        // The two lanes are independent between other changes, and each change costs a sync.
        let mut appends = self.changes.iter_mut().rev().map_while(|change| match change {
            Change::Append(lane, entries) => Some((*lane, entries)),
            _ => None,
        });
        match appends.find(|(other, _)| *other == lane) {
            Some((_, entries)) => entries.push(entry),
            None => self.changes.push(Change::Append(lane, vec![entry])),
        }
    }

    pub fn push(&mut self, change: Change) {
        if matches!(change, Change::SaveDurables(_)) {
            self.changes.retain(|change| !matches!(change, Change::SaveDurables(_)));
        }
        self.changes.push(change);
    }

    /// Asks for a write even if there is nothing to append, since only the end of a write moves what counts as durable.
    pub fn request_write(&mut self) {
        if self.changes.is_empty() {
            self.changes.push(Change::Append(Lane::Live, Vec::new()));
        }
    }

    /// When the next write is due.
    pub fn deadline(&self) -> Time {
        match self.queued_bytes {
            _ if self.changes.is_empty() || self.writing_since.is_some() => Time::NEVER,
            COMMIT_BYTES.. if self.write_failure.is_none() => Time::LONG_AGO,
            _ => self.next_write,
        }
    }

    pub fn begin_write(&mut self, now: Time) -> Write {
        (self.writing_since, self.next_write) = (Some(now), now + COMMIT_INTERVAL);
        self.writing_bytes += mem::take(&mut self.queued_bytes);
        Write(mem::take(&mut self.changes))
    }

    /// Returns whether all of it is done.
    pub fn end_write(
        &mut self,
        now: Time,
        failure: Option<(io::Error, Vec<Change>)>,
        extent: Extent,
    ) -> bool {
        let written_bytes = mem::take(&mut self.writing_bytes);
        (self.writing_since, self.write_failure, self.extent) = (None, None, extent);
        self.version += 1;
        let Some((error, undone)) = failure else { return true };
        if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) {
            self.last_full = now;
        }
        // What has failed goes before what was queued meanwhile, so the files keep the order of delivery.
        self.changes.splice(..0, undone);
        self.queued_bytes += written_bytes;
        (self.write_failure, self.next_write) = (Some(error), now + RETRY_PAUSE);
        false
    }
}

/// Reading.
impl Disk {
    /// Repair goes first, since live traffic waits for it.
    pub fn ask(&mut self, question: Question) {
        let repairs = self.questions.partition_point(|question| matches!(question, Question::Repair { .. }));
        match question {
            Question::Repair { .. } if repairs >= MAX_QUESTIONS_FOR_REPAIR => {}
            Question::Repair { .. } => self.questions.insert(repairs, question),
            Question::Walk { walk, .. } => {
                self.chunks.insert(walk, None);
                self.questions.push_back(question);
            }
        }
    }

    pub fn poll_read(&mut self, now: Time) -> Option<Read> {
        let question = self.reading_since.is_none().then(|| self.questions.pop_front())??;
        self.reading_since = Some(now);
        Some(Read(question))
    }

    /// Returns what was read, unless that has failed.
    pub fn end_read<T>(&mut self, now: Time, outcome: io::Result<T>) -> Option<T> {
        self.reading_since = None;
        outcome.map_err(|error| self.read_failure = Some((error, now))).ok()
    }

    pub fn keep_chunk(&mut self, walk: u64, chunk: Option<Chunk>) {
        match chunk {
            Some(chunk) => drop(self.chunks.entry(walk).and_modify(|slot| *slot = Some(chunk))),
            None => self.forget(walk),
        }
    }

    pub fn is_asked_by(&self, walk: u64) -> bool {
        self.chunks.contains_key(&walk)
    }

    pub fn take_chunk(&mut self, walk: u64) -> Option<Chunk> {
        self.chunks.get_mut(&walk)?.take().inspect(|_| drop(self.chunks.remove(&walk)))
    }

    pub fn forget(&mut self, walk: u64) {
        if self.chunks.remove(&walk).is_some() {
            self.questions
                .retain(|question| !matches!(question, Question::Walk { walk: other, .. } if *other == walk));
        }
    }
}
