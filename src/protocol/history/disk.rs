//! The protocol's side of the archive: the queues of writes and reads, and whether the disk keeps up with them.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind},
    mem,
    time::Duration,
};

use super::archive::{Change, Extent, Lane, Question, Read, Write};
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
/// A job takes a turn of the event loop, which visits every reader that is behind. So it serves many of them.
const QUESTIONS_PER_JOB: usize = 64;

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
    /// When the first read began of those that have not succeeded.
    unread_since: Option<Time>,
    /// How many writes have begun, and how many had when the last that succeeded did.
    begun: u64,
    done: u64,
    /// As of the last [`review`](Self::review).
    pub is_writable: bool,
    pub is_readable: bool,
    pub extent: Extent,
}

impl Disk {
    pub fn new(extent: Extent) -> Self {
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
            unread_since: None,
            begun: 0,
            done: 0,
            is_writable: true,
            is_readable: true,
            extent,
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
            if let Entry::Record(delivered) = &entry { cost(&delivered.record) } else { size_of::<Entry>() };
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

    /// It takes the place of an earlier one of its kind.
    pub fn push(&mut self, change: Change) {
        self.changes.retain(|earlier| mem::discriminant(earlier) != mem::discriminant(&change));
        self.changes.push(change);
    }

    /// A number for [`has_passed`](Self::has_passed), which says when all the changes so far are durable.
    pub fn barrier(&self) -> u64 {
        self.begun + u64::from(!self.changes.is_empty() || self.write_failure.is_some())
    }

    pub fn has_passed(&self, barrier: u64) -> bool {
        self.done >= barrier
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
        self.begun += 1;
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
        let Some((error, undone)) = failure else {
            self.done = self.begun;
            return true;
        };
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
            Question::Query(..) => self.questions.push_back(question),
        }
    }

    pub fn poll_read(&mut self, now: Time) -> Option<Read> {
        (self.reading_since.is_none() && !self.questions.is_empty()).then_some(())?;
        self.reading_since = Some(now);
        Some(Read(self.questions.drain(..self.questions.len().min(QUESTIONS_PER_JOB)).collect()))
    }

    /// Takes back the questions that a job has left. They keep their place.
    pub fn ask_again(&mut self, left: Vec<Question>) {
        if !left.is_empty() {
            left.into_iter().chain(mem::take(&mut self.questions)).for_each(|question| self.ask(question));
        }
    }

    /// Returns what was read for each question, unless that has failed.
    pub fn end_read<T>(
        &mut self,
        now: Time,
        replies: Vec<(Question, io::Result<T>)>,
    ) -> Vec<(Question, Option<T>)> {
        let has_failed = replies.iter().any(|(_, found)| found.is_err());
        self.unread_since = self.unread_since.or(self.reading_since.take()).filter(|_| has_failed);
        let note = |(question, found): (_, io::Result<T>)| {
            (question, found.map_err(|error| self.read_failure = Some((error, now))).ok())
        };
        replies.into_iter().map(note).collect()
    }

    /// Whether it has been unreadable for so long.
    pub fn is_given_up(&self, clock: &Clock, patience: Duration) -> bool {
        self.unread_since.or(self.reading_since).is_some_and(|since| clock.watched(since) >= patience)
    }

    pub fn forget(&mut self, query: u64) {
        self.questions.retain(|question| !matches!(question, Question::Query(number, _) if *number == query));
    }
}
