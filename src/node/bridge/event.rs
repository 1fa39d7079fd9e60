//! What a subscription yields.

use std::{fmt, panic::RefUnwindSafe, sync::Arc};

use bytes::Bytes;

use crate::{
    clock::LamportTime,
    node::base::Error,
    protocol::{Batch, Gap, Member, SnapshotId},
    pubsub::{BatchHandle, Envelope},
    wire::SenderId,
};

const MAX_STATE_BYTES: usize = 1 << 20;

/// The next thing that a subscriber should know.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A message that matches the filter, in the cluster's order.
    Message(Message),
    /// Messages that can no longer be had. Their subjects are unknown, so every subscription is told.
    Gap(Gap),
    /// Another member appeared or changed its state.
    Member(Member),
    /// A snapshot is taken at this point in the deliveries. See [`Node::subscribe_with_snapshots`](crate::Node::subscribe_with_snapshots).
    Snapshot(SnapshotRequest),
    /// Only after a cursor: messages may be missing, but the cluster has forgotten their senders, so nobody can say which.
    /// That happens when all nodes have restarted without a disk, or after a very long partition.
    UnknownGap,
}

/// A delivered message.
///
/// It shares one buffer of about a kilobyte with the small messages that came with it, and cloning it copies nothing. That buffer
/// lives for as long as any of them does.
#[derive(Clone)]
pub struct Message {
    /// This has a reference count of its own, so that the application does not contend with the node's thread for
    /// that of the buffer.
    pub(crate) delivered: Arc<Delivered>,
    pub(crate) span: MessageSpan,
}

/// A batch, with what the node knew of its sender.
#[derive(Clone)]
pub(crate) struct Delivered {
    pub batch: Batch,
    pub sender_name: Option<Arc<str>>,
}

impl BatchHandle for Delivered {
    #[inline]
    fn batch(&self) -> &Batch {
        &self.batch
    }

    fn bytes(&self) -> usize {
        self.batch.messages.bytes().len()
    }
}

/// Where a message lies in its batch.
#[derive(Clone, Copy)]
pub(crate) struct MessageSpan {
    index: u32,
    start: u32,
    payload: u32,
    end: u32,
}

impl MessageSpan {
    /// `message` must be the one at `index` of the batch, and `envelope` what it decodes to.
    #[inline]
    pub(crate) fn new(batch: &Batch, index: usize, message: &[u8], envelope: &Envelope) -> Self {
        let start = message.as_ptr().addr() - batch.messages.bytes().as_ptr().addr();
        let end = start + message.len();
        let payload = end - envelope.payload().len();
        Self { index: index as u32, start: start as u32, payload: payload as u32, end: end as u32 }
    }

    pub(crate) fn index(self) -> usize {
        self.index as usize
    }
}

impl Message {
    #[inline]
    fn bytes_from(&self, start: u32) -> &[u8] {
        &self.delivered.batch.messages.bytes()[start as usize..self.span.end as usize]
    }

    fn envelope(&self) -> Envelope<'_> {
        Envelope::decode(self.bytes_from(self.span.start)).unwrap_or_default()
    }

    /// Where it was published.
    pub fn subject(&self) -> &str {
        str::from_utf8(self.envelope().subject).unwrap_or_default()
    }

    /// The bytes that were published.
    #[inline]
    pub fn payload(&self) -> &[u8] {
        self.bytes_from(self.span.payload)
    }

    /// The payload as `Bytes`, which keep the message's buffer alive in place of a copy.
    pub fn into_payload(self) -> Bytes {
        struct Payload(Message);
        impl AsRef<[u8]> for Payload {
            fn as_ref(&self) -> &[u8] {
                self.0.payload()
            }
        }
        Bytes::from_owner(Payload(self))
    }

    /// For a request: where the answer is to be published. [`Node::reply`](crate::Node::reply) does that.
    pub fn reply(&self) -> Option<&str> {
        str::from_utf8(self.envelope().reply).ok().filter(|reply| !reply.is_empty())
    }

    /// The whole block of headers, in the form of the NATS protocol.
    pub fn headers(&self) -> Option<&[u8]> {
        Some(self.envelope().headers()).filter(|headers| !headers.is_empty())
    }

    /// The value of the first header of this name. As in NATS, letter case matters.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.header_pairs().find_map(|(found, value)| (found == name).then_some(value))
    }

    /// The name and the value of each header, in their order. Lines that are not UTF-8 are left out.
    pub fn header_pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        let lines = self.headers().unwrap_or_default().split(|&byte| byte == b'\n').skip(1);
        lines
            .filter_map(|line| str::from_utf8(line).ok()?.split_once(':'))
            .map(|(name, value)| (name, value.trim()))
    }

    /// The name of the node that published it. `None` if that has long left the cluster, or has joined so lately that its
    /// message came first.
    pub fn sender_name(&self) -> Option<&str> {
        self.delivered.sender_name.as_deref()
    }

    /// The id of the node that published it. A node gets a new one at every start.
    #[inline]
    pub fn sender(&self) -> SenderId {
        self.delivered.batch.sender
    }

    /// Its number among all messages of its sender, from 1.
    #[inline]
    pub fn seq(&self) -> u64 {
        self.delivered.batch.first_seq + u64::from(self.span.index)
    }

    /// Its logical time: later than that of all that its sender had sent or delivered before.
    pub fn time(&self) -> LamportTime {
        LamportTime(self.delivered.batch.first_time + u64::from(self.span.index))
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Message")
            .field("subject", &self.subject())
            .field("sender", &self.sender())
            .field("seq", &self.seq())
            .field("payload_bytes", &self.payload().len())
            .finish()
    }
}

/// Where an application's state goes.
pub(crate) trait StateSink: Send + Sync + RefUnwindSafe {
    fn record(&self, id: SnapshotId, state: Option<Bytes>);
}

/// Asks the application for its state. Dropped unanswered, it records none.
pub struct SnapshotRequest {
    id: SnapshotId,
    state: Option<Bytes>,
    sink: Arc<dyn StateSink>,
}

impl SnapshotRequest {
    pub(crate) fn new(id: SnapshotId, sink: Arc<dyn StateSink>) -> Self {
        Self { id, state: None, sink }
    }

    /// Records up to 1 MiB of state. It must reflect exactly the messages that were received
    /// before this request, and those published before this call.
    pub fn record(mut self, state: impl Into<Vec<u8>>) -> Result<(), Error> {
        let state = state.into();
        if state.len() > MAX_STATE_BYTES {
            return Err(Error::Invalid(format!(
                "a state of {} bytes is above the limit of 1 MiB",
                state.len()
            )));
        }
        self.state = Some(state.into());
        Ok(())
    }
}

impl Drop for SnapshotRequest {
    fn drop(&mut self) {
        self.sink.record(self.id, self.state.take());
    }
}

impl fmt::Debug for SnapshotRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SnapshotRequest").field(&self.id).finish()
    }
}
