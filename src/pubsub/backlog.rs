//! All that one client has yet to read.
//!
//! A client that keeps up has its messages copied into its [`Output`] at once. For one that does not, they wait in its
//! [`Unread`] queue, and the copies are made as it reads.
//!
//! It also knows which of the messages are *jobs* of queue groups, until they are written, so that they can be taken back.

use std::{collections::VecDeque, mem, sync::Arc};

use bytes::Bytes;

use super::{
    engine::{Pinned, Routed, Source, Terms},
    envelope::Envelope,
    headers,
    output::Output,
    reply,
    unread::{BatchHandle, Queued, Selection, Unread},
};
use crate::{protocol::Batch, wire::Group};

/// How much is copied at a time for a client that is behind.
const REFILL_BYTES: usize = 128 << 10;

/// A batch that waits for one subscription.
struct DeferredBatch {
    pinned: Arc<Pinned>,
    sid: Arc<[u8]>,
    with_metadata: bool,
}

impl BatchHandle for DeferredBatch {
    fn batch(&self) -> &Batch {
        &self.pinned.batch
    }

    fn bytes(&self) -> usize {
        self.pinned.bytes()
    }
}

struct UnwrittenJob {
    group: Group,
    batch: Arc<Pinned>,
    index: u32,
}

fn message_at(pinned: &Pinned, index: u32) -> Envelope<'_> {
    let bytes = pinned.batch.messages.iter().nth(index as usize);
    bytes.and_then(Envelope::decode).expect("it was decoded when it was routed")
}

#[derive(Default)]
pub struct Backlog {
    /// Whether the client understands `HMSG`.
    pub takes_headers: bool,
    /// Whether it fails on headers that are not printable ASCII.
    pub needs_plain_headers: bool,
    /// Whether its socket has left some of `front` unwritten.
    pub is_blocked: bool,
    front: Output,
    /// Its notes are whole operations, such as a `PONG`, that must come after the messages before them.
    rest: Unread<DeferredBatch, Vec<u8>>,
    /// The jobs in `front`, each with the place in the output at which it begins, and those that have been dropped unwritten.
    front_jobs: VecDeque<(u64, UnwrittenJob)>,
    dropped_jobs: Vec<UnwrittenJob>,
    /// How many jobs have left `front_jobs` by being written.
    written_jobs: u64,
}

impl Backlog {
    /// How far the client is behind: the memory that it keeps in use, shared or not.
    pub fn len(&self) -> usize {
        self.front.len() + self.rest.bytes()
    }

    /// The part of that which is not shared.
    pub fn own_len(&self) -> usize {
        self.front.own_len() + self.rest.own_bytes()
    }

    /// The bytes that have been written out for it. The answers to its own operations are among them.
    #[inline]
    pub fn copied_len(&self) -> usize {
        self.front.own_len() + self.rest.note_bytes()
    }

    pub fn is_empty(&self) -> bool {
        self.front.is_empty() && self.rest.is_empty()
    }

    /// Adds whole operations.
    pub fn send(&mut self, operations: &[u8]) {
        if self.rest.is_empty() {
            self.front.tail().extend_from_slice(operations);
        } else if let Some(last) = self.rest.grow_last_note(operations.len(), REFILL_BYTES) {
            last.extend_from_slice(operations);
        } else {
            self.rest.push_note(operations.to_vec(), operations.len());
        }
    }

    /// Adds an `-ERR`. The text must be one line.
    pub fn send_error(&mut self, text: &str) {
        self.send(format!("-ERR '{text}'\r\n").as_bytes());
    }

    /// Adds a message in the form that the client asked for, and returns the memory that this took.
    #[inline]
    pub fn write(&mut self, terms: &Terms, message: &Routed<'_>) -> usize {
        match &message.source {
            Some(source) if self.is_blocked || !self.rest.is_empty() => return self.defer(terms, source),
            Some(source) => {
                if let Some(group) = terms.group {
                    self.begin_job(UnwrittenJob {
                        group,
                        batch: Arc::clone(source.pin()),
                        index: source.index as u32,
                    });
                }
                if terms.with_metadata {
                    return self.copy_with_metadata(&terms.sid, source.batch, source.index, message.envelope);
                }
            }
            None if !self.rest.is_empty() => {
                let (mut operation, mut body) = (Vec::new(), Vec::new());
                reply::copy_message(
                    &mut operation,
                    &terms.sid,
                    &self.as_understood(message.envelope, &mut body),
                );
                self.send(&operation);
                return operation.len();
            }
            None => {}
        }
        self.copy(&terms.sid, message.envelope, message.shared_body.as_ref())
    }

    fn defer(&mut self, terms: &Terms, source: &Source<'_>) -> usize {
        let Terms { sid, with_metadata, group, .. } = terms;
        let hold = || DeferredBatch {
            pinned: Arc::clone(source.pin()),
            sid: Arc::clone(sid),
            with_metadata: *with_metadata,
        };
        self.rest.push_message((source.batch, source.index), *group, |last| Arc::ptr_eq(&last.sid, sid), hold)
    }

    /// If that takes a new body, it is built in `body`.
    #[inline]
    fn as_understood<'a>(&self, envelope: Envelope<'a>, body: &'a mut Vec<u8>) -> Envelope<'a> {
        if !self.takes_headers {
            Envelope { body: envelope.payload(), header_bytes: 0, ..envelope }
        } else if self.needs_plain_headers && !headers::are_plain(envelope.headers()) {
            headers::encoded(&envelope, body)
        } else {
            envelope
        }
    }

    #[inline]
    fn copy(&mut self, sid: &[u8], envelope: Envelope<'_>, shared_body: Option<&Bytes>) -> usize {
        let mut body = Vec::new();
        let understood = self.as_understood(envelope, &mut body);
        let is_rebuilt = understood.body.as_ptr_range().end != envelope.body.as_ptr_range().end;
        reply::message(&mut self.front, sid, &understood, shared_body.filter(|_| !is_rebuilt))
    }

    fn copy_with_metadata(
        &mut self,
        sid: &[u8],
        batch: &Batch,
        index: usize,
        envelope: Envelope<'_>,
    ) -> usize {
        let mut lines = Vec::with_capacity(96);
        reply::put_metadata(&mut lines, batch, index);
        self.copy(sid, reply::with_headers(&envelope, &lines, &mut Vec::new()), None)
    }

    /// The bytes to write next.
    pub fn output(&mut self) -> &mut Output {
        if self.front.is_empty() {
            while self.front.len() < REFILL_BYTES
                && let Some(entry) = self.rest.pop()
            {
                match entry {
                    Queued::Messages(selection) => self.unpack(&selection),
                    Queued::Note(operations, _) => self.front.tail().extend_from_slice(&operations),
                }
            }
        }
        &mut self.front
    }

    fn unpack(&mut self, selection: &Selection<DeferredBatch>) {
        let DeferredBatch { pinned, sid, with_metadata } = &selection.handle;
        selection.for_each(|index, _, envelope| {
            if let Some(group) = selection.group {
                self.begin_job(UnwrittenJob { group, batch: Arc::clone(pinned), index: index as u32 });
            }
            match with_metadata {
                true => self.copy_with_metadata(sid, &pinned.batch, index, envelope),
                false => self.copy(sid, envelope, pinned.share(envelope.body).as_ref()),
            };
        });
    }

    /// Drops everything but the rest of an operation that is partly written.
    pub fn abandon(&mut self) {
        self.front.abandon();
        self.drop_rest();
    }

    /// Drops that too.
    pub fn clear(&mut self) {
        self.forget_written_jobs();
        (self.front, self.is_blocked) = (Output::default(), false);
        self.dropped_jobs.extend(self.front_jobs.drain(..).map(|(_, job)| job));
        self.drop_rest();
    }

    fn drop_rest(&mut self) {
        let kept = self.front_jobs.partition_point(|&(start, _)| start < self.front.end());
        self.dropped_jobs.extend(self.front_jobs.drain(kept..).map(|(_, job)| job));
        let mut rest = mem::take(&mut self.rest);
        while let Some(entry) = rest.pop() {
            if let Queued::Messages(jobs @ Selection { group: Some(group), .. }) = entry {
                let job = |index: usize| UnwrittenJob {
                    group,
                    batch: Arc::clone(&jobs.handle.pinned),
                    index: index as u32,
                };
                jobs.for_each(|index, _, _| self.dropped_jobs.push(job(index)));
            }
        }
    }

    /// Gives spare memory back.
    pub fn shrink(&mut self) {
        self.front.shrink();
        self.rest.shrink();
        self.front_jobs.shrink_to_fit();
    }
}

/// Jobs.
impl Backlog {
    #[inline]
    fn begin_job(&mut self, job: UnwrittenJob) {
        self.forget_written_jobs();
        self.front_jobs.push_back((self.front.end(), job));
    }

    /// One that is partly written counts as written.
    #[inline]
    fn forget_written_jobs(&mut self) {
        while self.front_jobs.front().is_some_and(|&(start, _)| start < self.front.written) {
            self.front_jobs.pop_front();
            self.written_jobs += 1;
        }
    }

    /// How many jobs have ever been written.
    pub fn written_jobs(&mut self) -> u64 {
        self.forget_written_jobs();
        self.written_jobs
    }

    /// Whether any job is unwritten.
    pub fn has_jobs(&mut self) -> bool {
        self.forget_written_jobs();
        self.front_jobs.len() + self.rest.jobs() > 0
    }

    /// How many jobs [`recall`](Self::recall) can offer. Those that have been copied for writing are beyond it.
    pub fn waiting_jobs(&self) -> usize {
        self.rest.jobs()
    }

    /// Offers the `most` oldest jobs to `takes`, and forgets those that it has taken.
    pub fn recall(&mut self, most: usize, takes: impl FnMut(Group, Envelope<'_>) -> bool) {
        self.rest.recall(most, takes);
    }

    /// Hands out the jobs that were dropped before any of their bytes had been written.
    pub fn drain_dropped_jobs(&mut self, mut take: impl FnMut(Group, Envelope<'_>)) {
        mem::take(&mut self.dropped_jobs)
            .iter()
            .for_each(|job| take(job.group, message_at(&job.batch, job.index)));
    }
}
