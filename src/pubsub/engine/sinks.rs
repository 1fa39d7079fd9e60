//! Who subscribes, and what the engine hands to them.

use std::{cell::OnceCell, sync::Arc};

use bytes::Bytes;

use super::sharing::{Pinned, Sharing};
use crate::{
    protocol::Batch,
    pubsub::envelope::Envelope,
    wire::{Group, Interest, Purpose},
};

/// One connection of a NATS client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ClientId {
    /// Its slot in the client port, which a later connection may get.
    pub slot: usize,
    /// Never used again.
    pub serial: u64,
}

/// Whom a subscription belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Subscriber {
    Client(ClientId),
    /// The library's subscription with this number.
    Library(u64),
}

/// What a subscriber has asked for.
pub struct Terms {
    pub subscriber: Subscriber,
    /// It must be valid.
    pub filter: Box<[u8]>,
    /// The queue group that it shares the messages with.
    pub group: Option<Group>,
    /// A client's name for the subscription.
    pub sid: Arc<[u8]>,
    /// Whether a client wants each message's sender, sequence number and time in its headers.
    pub with_metadata: bool,
}

impl Terms {
    pub(super) fn interest(&self, purpose: Purpose) -> Interest {
        Interest { filter: Bytes::copy_from_slice(&self.filter), purpose }
    }

    /// What origins must know of it, if it is in a queue group.
    pub fn queue_interest(&self) -> Option<Interest> {
        self.group.map(|group| self.interest(Purpose::Queue(group)))
    }
}

/// A message on its way to its subscribers.
pub struct Routed<'a> {
    pub envelope: Envelope<'a>,
    /// `None` for a message of the node's own making.
    pub source: Option<Source<'a>>,
    /// A handle on the body, if that is large enough to share instead of copy.
    pub shared_body: Option<Bytes>,
    /// How much memory the sinks have taken for it so far.
    pub copied: usize,
}

/// Where a delivered message lies.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub batch: &'a Batch,
    pub index: usize,
    pub bytes: &'a [u8],
    pub(super) pinned: &'a OnceCell<Arc<Pinned>>,
    pub(super) sharing: &'a Sharing,
}

impl<'a> Source<'a> {
    /// A handle on the batch, which all who keep it share.
    pub fn pin(&self) -> &'a Arc<Pinned> {
        self.pinned.get_or_init(|| self.sharing.pin(self.batch))
    }
}

/// What came of giving a message to a subscription.
#[derive(Clone, Copy, Default)]
pub struct Written {
    /// The memory that it took.
    pub copied: usize,
    /// Whether the subscriber is so far behind that the subscription's publishers must pause.
    pub is_behind: bool,
}

/// Where the engine's messages go.
pub trait Sinks {
    /// Whether another message may be written now.
    fn has_room(&self) -> bool;

    /// Gives a message to one subscription.
    fn write(&mut self, to: &Terms, message: &Routed<'_>) -> Written;

    /// A subscription has had as many messages as it wanted, and is removed.
    fn note_spent(&mut self, spent: &Terms);
}
