//! All that one client has yet to read.
//!
//! A client that keeps up has its messages copied into its [`Output`] at once. One that does not gets references to the
//! batches instead, and the copies are made as it reads. So any number of slow clients keep a batch only once.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;

use super::{
    engine::{Pinned, Routed, Source, Terms},
    envelope::Envelope,
    output::Output,
    reply,
};
use crate::protocol::Batch;

/// How much is copied at a time for a client that is behind.
const REFILL_BYTES: usize = 128 << 10;
/// With a growing queue's spare room.
const ENTRY_BYTES: usize = 2 * size_of::<Waiting>();

enum Waiting {
    Messages(Deferred),
    /// Whole operations, such as a `PONG`, that must come after the messages before them.
    Operations(Vec<u8>),
}

/// Consecutive messages of one batch for one subscription.
struct Deferred {
    batch: Arc<Pinned>,
    indices: Range<u32>,
    sid: Arc<[u8]>,
    with_metadata: bool,
    /// The size of the batch, unless the entry before this one has counted that.
    pinned_bytes: u32,
}

#[derive(Default)]
pub struct Backlog {
    /// Whether the client understands `HMSG`.
    pub takes_headers: bool,
    /// Whether its socket has left some of `front` unwritten.
    pub is_blocked: bool,
    front: Output,
    rest: VecDeque<Waiting>,
    operation_bytes: usize,
    pinned_bytes: usize,
}

impl Backlog {
    /// How far the client is behind: the memory that it keeps in use, shared or not.
    pub fn len(&self) -> usize {
        self.front.len() + self.operation_bytes + self.rest.len() * ENTRY_BYTES + self.pinned_bytes
    }

    /// The part of that which is not shared.
    pub fn own_len(&self) -> usize {
        self.copied_len() + self.rest.len() * ENTRY_BYTES
    }

    /// The bytes that have been written out for it. The answers to its own operations are among them.
    #[inline]
    pub fn copied_len(&self) -> usize {
        self.front.own_len() + self.operation_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.front.is_empty() && self.rest.is_empty()
    }

    /// Adds whole operations.
    pub fn send(&mut self, operations: &[u8]) {
        match self.rest.back_mut() {
            None => return self.front.tail().extend_from_slice(operations),
            Some(Waiting::Operations(last)) if last.len() < REFILL_BYTES => {
                last.extend_from_slice(operations)
            }
            Some(_) => self.rest.push_back(Waiting::Operations(operations.to_vec())),
        }
        self.operation_bytes += operations.len();
    }

    /// Adds an `-ERR`. The text must be one line.
    pub fn send_error(&mut self, text: &str) {
        self.send(format!("-ERR '{text}'\r\n").as_bytes());
    }

    /// Adds a message in the form that the client asked for, and returns the memory that this took.
    #[inline]
    pub fn write(&mut self, terms: &Terms, message: &Routed<'_>) -> usize {
        match &message.source {
            Some(source) if self.is_blocked || !self.rest.is_empty() => self.defer(terms, source),
            Some(source) if terms.with_metadata => {
                self.copy_with_metadata(&terms.sid, source.batch, source.index, message.envelope)
            }
            None if !self.rest.is_empty() => {
                let mut operation = Vec::new();
                reply::copy_message(&mut operation, &terms.sid, &self.as_understood(message.envelope));
                self.send(&operation);
                operation.len()
            }
            _ => self.copy(&terms.sid, message.envelope, message.shared_body.as_ref()),
        }
    }

    fn defer(&mut self, terms: &Terms, source: &Source<'_>) -> usize {
        let (batch, index) = (source.pin(), source.index as u32);
        let mut pinned_bytes = batch.bytes() as u32;
        if let Some(Waiting::Messages(last)) = self.rest.back_mut()
            && Arc::ptr_eq(&last.batch, batch)
        {
            if Arc::ptr_eq(&last.sid, &terms.sid) && last.indices.end == index {
                last.indices.end += 1;
                return 0;
            }
            pinned_bytes = 0;
        }
        self.pinned_bytes += pinned_bytes as usize;
        self.rest.push_back(Waiting::Messages(Deferred {
            batch: Arc::clone(batch),
            indices: index..index + 1,
            sid: Arc::clone(&terms.sid),
            with_metadata: terms.with_metadata,
            pinned_bytes,
        }));
        ENTRY_BYTES
    }

    #[inline]
    fn as_understood<'a>(&self, envelope: Envelope<'a>) -> Envelope<'a> {
        if self.takes_headers {
            envelope
        } else {
            Envelope { body: envelope.payload(), header_bytes: 0, ..envelope }
        }
    }

    #[inline]
    fn copy(&mut self, sid: &[u8], envelope: Envelope<'_>, shared_body: Option<&Bytes>) -> usize {
        let envelope = self.as_understood(envelope);
        reply::message(&mut self.front, sid, &envelope, shared_body)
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
                && let Some(waiting) = self.rest.pop_front()
            {
                self.unpack(waiting);
            }
        }
        &mut self.front
    }

    fn unpack(&mut self, waiting: Waiting) {
        match waiting {
            Waiting::Operations(operations) => {
                self.operation_bytes -= operations.len();
                self.front.tail().extend_from_slice(&operations);
            }
            Waiting::Messages(Deferred { batch: pinned, indices, sid, with_metadata, pinned_bytes }) => {
                self.pinned_bytes -= pinned_bytes as usize;
                let messages = pinned.batch.messages.iter().enumerate();
                for (index, bytes) in messages.skip(indices.start as usize).take(indices.len()) {
                    let envelope = Envelope::decode(bytes).expect("it was decoded when it was routed");
                    match with_metadata {
                        true => self.copy_with_metadata(&sid, &pinned.batch, index, envelope),
                        false => self.copy(&sid, envelope, pinned.share(envelope.body).as_ref()),
                    };
                }
            }
        }
    }

    /// Drops everything but the rest of an operation that is partly written.
    pub fn abandon(&mut self) {
        self.front.abandon();
        (self.rest, self.operation_bytes, self.pinned_bytes) = Default::default();
    }

    /// Gives spare memory back.
    pub fn shrink(&mut self) {
        self.front.shrink();
        self.rest.shrink_to_fit();
    }
}
