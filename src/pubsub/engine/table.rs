//! The subscriptions, and the way of each message to those that match it.

use bytes::Bytes;
use slab::Slab;

use super::{muted::Muted, sharing::Sharing};
use crate::{
    protocol::Batch,
    pubsub::{envelope::Envelope, matcher::Matcher, subject, tree::SubjectTree},
    wire::SenderId,
};

const MAX_SUBSCRIPTIONS: usize = 500_000;
/// Reached first only by filters that are very long or deep.
const MAX_TABLE_BYTES: usize = 512 << 20;

/// Names a subscription until it is removed, and may then name another.
pub type SubscriptionKey = usize;

/// One connection of a NATS client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClientId {
    /// Its slot in the client port, which a later connection may get.
    pub slot: usize,
    /// Never used again.
    pub serial: u64,
}

/// Whom a subscription belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    /// A client's name for the subscription.
    pub sid: Box<[u8]>,
    /// Whether a client wants each message's sender, sequence number and time in its headers.
    pub with_metadata: bool,
}

impl Terms {
    fn cost(&self) -> usize {
        SubjectTree::<SubscriptionKey>::cost(&self.filter) + self.filter.len() + 2 * self.sid.len()
    }
}

/// A message on its way to its subscribers.
pub struct Routed<'a> {
    pub envelope: Envelope<'a>,
    /// Its batch, its index there, and its bytes. `None` for a message of the node's own making.
    pub source: Option<(&'a Batch, usize, &'a [u8])>,
    /// A handle on the body, if that is large enough to share instead of copy.
    pub shared_body: Option<Bytes>,
    /// How many bytes of it the sinks have copied so far.
    pub copied: usize,
}

/// Where the engine's messages go.
pub trait Sinks {
    /// Whether another message may be written now.
    fn has_room(&self) -> bool;

    /// Gives a message to one subscription, and returns the bytes copied.
    fn write(&mut self, to: &Terms, message: &Routed<'_>) -> usize;

    /// A subscription has had as many messages as it wanted, and is removed.
    fn note_spent(&mut self, spent: &Terms);
}

struct Subscription {
    terms: Terms,
    delivered: u64,
    limit: u64,
}

pub struct Engine {
    me: SenderId,
    table: Slab<Subscription>,
    table_bytes: usize,
    matcher: Matcher<SubscriptionKey>,
    /// Those that have reached their limit, until the matcher can be changed.
    spent: Vec<SubscriptionKey>,
    /// A batch, and the first of its messages that the sinks had no room for.
    unfinished: Option<(Batch, usize)>,
    sharing: Sharing,
    muted: Muted,
}

impl Engine {
    /// The engine of the node `me`.
    pub fn new(me: SenderId) -> Self {
        Self {
            me,
            table: Slab::new(),
            table_bytes: 0,
            matcher: Matcher::default(),
            spent: Vec::new(),
            unfinished: None,
            sharing: Sharing::default(),
            muted: Muted::default(),
        }
    }

    pub fn subscriptions(&self) -> usize {
        self.table.len()
    }

    /// The size of the shared bodies that some subscriber still waits for.
    pub fn shared_bytes(&self) -> usize {
        self.sharing.bytes()
    }

    /// Whether a client may add a subscription. The library always may: it is the node's owner.
    pub fn has_room_for(&self, terms: &Terms) -> bool {
        self.table.len() < MAX_SUBSCRIPTIONS && self.table_bytes + terms.cost() <= MAX_TABLE_BYTES
    }

    pub fn subscribe(&mut self, terms: Terms) -> SubscriptionKey {
        self.table_bytes += terms.cost();
        self.matcher.tree_mut().insert(&terms.filter, self.table.vacant_key());
        self.table.insert(Subscription { terms, delivered: 0, limit: u64::MAX })
    }

    pub fn unsubscribe(&mut self, key: SubscriptionKey) -> Terms {
        let Subscription { terms, .. } = self.table.remove(key);
        self.table_bytes -= terms.cost();
        self.matcher.tree_mut().remove(&terms.filter, key);
        terms
    }

    /// Lets a subscription have `limit` messages in all. If it has had them, removes it and returns true.
    pub fn limit(&mut self, key: SubscriptionKey, limit: u64) -> bool {
        self.table[key].limit = limit;
        let is_spent = self.table[key].delivered >= limit;
        if is_spent {
            self.unsubscribe(key);
        }
        is_spent
    }

    /// Keeps this node's message `seq` from the client that published it.
    #[inline]
    pub fn mute(&mut self, seq: u64, publisher: ClientId) {
        self.muted.add(seq, publisher.serial);
    }

    /// Notes that the core has handed out this node's own messages up to `seq`.
    pub fn note_own_delivered(&mut self, seq: u64) {
        if self.unfinished.is_none() {
            self.muted.forget_through(seq);
        }
    }

    /// Writes the messages of a batch for as long as the sinks have room. If that returns false, the rest
    /// waits for [`resume`](Self::resume), which must return true before the next batch.
    pub fn deliver(&mut self, batch: Batch, sinks: &mut impl Sinks) -> bool {
        debug_assert!(self.unfinished.is_none(), "batches are written in their order");
        self.table.is_empty() || self.deliver_from(batch, 0, sinks)
    }

    pub fn resume(&mut self, sinks: &mut impl Sinks) -> bool {
        self.unfinished.take().is_none_or(|(batch, next)| self.deliver_from(batch, next, sinks))
    }

    fn deliver_from(&mut self, batch: Batch, first: usize, sinks: &mut impl Sinks) -> bool {
        let mut next = first;
        for bytes in batch.messages.iter().skip(first) {
            if !sinks.has_room() {
                break;
            }
            self.route(&batch, next, bytes, sinks);
            next += 1;
        }
        self.unfinished = (next < batch.messages.len()).then_some((batch, next));
        self.unfinished.is_none()
    }

    #[inline]
    fn route(&mut self, batch: &Batch, index: usize, bytes: &[u8], sinks: &mut impl Sinks) {
        // One with flags of a later release is not for this one to read.
        let Some(envelope) = Envelope::decode(bytes) else { return };
        // No node publishes such a reply subject, and it could break a client's protocol.
        if !envelope.reply.is_empty() && subject::check_word(envelope.reply).is_err() {
            return;
        }
        let shared_body =
            batch.messages.assembled().and_then(|whole| self.sharing.share(whole, envelope.body));
        let mut message = Routed { envelope, source: Some((batch, index, bytes)), shared_body, copied: 0 };
        let muted =
            (batch.sender == self.me).then(|| self.muted.client(batch.first_seq + index as u64)).flatten();
        for &key in self.matcher.lookup(envelope.subject) {
            let subscription = &mut self.table[key];
            let is_muted = matches!(subscription.terms.subscriber, Subscriber::Client(client) if Some(client.serial) == muted);
            if !is_muted && subscription.take(&mut message, sinks) {
                self.spent.push(key);
            }
        }
        self.remove_spent(sinks);
    }

    /// Writes a message of the node's own making to the clients that subscribe to it, or to `only` one.
    /// It has no sender or seq, so subscriptions with metadata do not get it. It does not wait for room.
    pub fn announce(
        &mut self,
        subject: &[u8],
        payload: &Bytes,
        only: Option<ClientId>,
        sinks: &mut impl Sinks,
    ) {
        let shared_body = self.sharing.share(payload, payload);
        let mut message =
            Routed { envelope: Envelope::plain(subject, payload), source: None, shared_body, copied: 0 };
        let mut found = Vec::new();
        self.matcher.tree().collect(subject, &mut found);
        for key in found {
            let subscription = &mut self.table[key];
            let Terms { subscriber: Subscriber::Client(client), with_metadata: false, .. } =
                subscription.terms
            else {
                continue;
            };
            if only.is_none_or(|only| only == client) && subscription.take(&mut message, sinks) {
                self.spent.push(key);
            }
        }
        self.remove_spent(sinks);
    }

    #[inline]
    fn remove_spent(&mut self, sinks: &mut impl Sinks) {
        while let Some(key) = self.spent.pop() {
            sinks.note_spent(&self.unsubscribe(key));
        }
    }
}

impl Subscription {
    /// Returns whether that was its last message.
    #[inline]
    fn take(&mut self, message: &mut Routed<'_>, sinks: &mut impl Sinks) -> bool {
        message.copied += sinks.write(&self.terms, message);
        self.delivered += 1;
        self.delivered == self.limit
    }
}
