//! The way of each message to the subscriptions that match it.

use std::cell::OnceCell;

use bytes::Bytes;
use rustc_hash::FxHashSet;

use super::{
    correspondents::Correspondents,
    matched::Matched,
    muted::Muted,
    refused::Refused,
    sharing::Sharing,
    sinks::{ClientId, Routed, Sinks, Source, Subscriber, Terms},
    table::{SubscriptionKey, Table, TableEntry},
};
use crate::{
    protocol::Batch,
    pubsub::{envelope::Envelope, matcher::Matcher, subject, unassigned::Owed},
    wire::{Group, SenderId},
};

/// The status with which a stock server answers a request that no subscription matches.
const NO_RESPONDERS: &[u8] = b"NATS/1.0 503\r\n\r\n";

pub struct Engine {
    pub table: Table,
    pub matched: Matched,
    pub refused: Refused,
    /// The filters of the durable subscriptions, if there are any. They get a request even if their readers are away.
    pub durables: Option<Matcher<()>>,
    pub correspondents: Correspondents,
    /// Messages that were assigned to this node for a group that no longer has a member here, until they are reassigned.
    pub unserved: Vec<(Owed, Vec<u8>)>,
    /// How many of those had no member left anywhere, until they are counted.
    pub orphans: u64,
    me: SenderId,
    /// A batch, and the first of its messages that the sinks had no room for.
    unfinished: Option<(Batch, usize)>,
    sharing: Sharing,
    muted: Muted,
    /// How many messages have gone to members of groups.
    turns: u64,
}

impl Engine {
    /// The engine of the node `me`.
    pub fn new(me: SenderId) -> Self {
        Self {
            table: Table::default(),
            matched: Matched::default(),
            refused: Refused::default(),
            durables: None,
            correspondents: Correspondents::default(),
            unserved: Vec::new(),
            orphans: 0,
            me,
            unfinished: None,
            sharing: Sharing::default(),
            muted: Muted::default(),
            turns: 0,
        }
    }

    /// The size of the shared bodies and batches that some client still waits for.
    pub fn shared_bytes(&self) -> usize {
        self.sharing.bytes()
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

    /// How many of a sender's messages have been routed, if the core has handed out so many.
    pub fn routed(&self, sender: SenderId, delivered: u64) -> u64 {
        let unfinished = self.unfinished.as_ref().filter(|(batch, _)| batch.sender == sender);
        unfinished.map_or(delivered, |(batch, next)| delivered.min(batch.first_seq + *next as u64 - 1))
    }

    /// Writes the messages of a batch for as long as the sinks have room. If that returns false, the rest
    /// waits for [`resume`](Self::resume), which must return true before the next batch.
    ///
    /// `is_group` knows the queue groups of the whole cluster.
    pub fn deliver(
        &mut self,
        batch: Batch,
        is_group: impl Fn(Group) -> bool,
        sinks: &mut impl Sinks,
    ) -> bool {
        assert!(self.unfinished.is_none(), "batches are written in their order");
        (self.table.count() == 0 && !self.table.has_had_queues && self.durables.is_none())
            || self.deliver_from(batch, 0, is_group, sinks)
    }

    pub fn resume(&mut self, is_group: impl Fn(Group) -> bool, sinks: &mut impl Sinks) -> bool {
        self.unfinished.take().is_none_or(|(batch, next)| self.deliver_from(batch, next, is_group, sinks))
    }

    fn deliver_from(
        &mut self,
        batch: Batch,
        first: usize,
        is_group: impl Fn(Group) -> bool,
        sinks: &mut impl Sinks,
    ) -> bool {
        let (mut next, pinned, sharing) = (first, OnceCell::new(), self.sharing.clone());
        for bytes in batch.messages.iter().skip(first) {
            if !sinks.has_room() || self.refused.holds_up(&batch, batch.first_seq + next as u64, bytes) {
                break;
            }
            let source = Source { batch: &batch, index: next, bytes, pinned: &pinned, sharing: &sharing };
            self.route(source, &is_group, sinks);
            next += 1;
        }
        self.unfinished = (next < batch.messages.len()).then_some((batch, next));
        self.unfinished.is_none()
    }

    #[inline]
    fn route(&mut self, source: Source<'_>, is_group: impl Fn(Group) -> bool, sinks: &mut impl Sinks) {
        // It may have a part that only a later release understands.
        let Some((envelope, assignments)) = Envelope::decode_assigned(source.bytes) else { return };
        // No node publishes such a reply subject, and it could break a client's protocol.
        if !envelope.reply.is_empty() && subject::check_word(envelope.reply).is_err() {
            return;
        }
        let (sender, seq) = (source.batch.sender, source.batch.first_seq + source.index as u64);
        if !envelope.reply.is_empty() {
            if self.refused.contains(sender, seq) {
                return;
            }
            if self.durables.as_mut().is_some_and(|durables| !durables.lookup(envelope.subject).is_empty()) {
                self.matched.note(sender, seq);
            }
        }
        let shared_body =
            source.batch.messages.assembled().and_then(|whole| self.sharing.share(whole, envelope.body));
        let mut message = Routed { envelope, source: Some(source), shared_body, copied: 0 };
        let muted = (sender == self.me).then(|| self.muted.client(seq)).flatten();
        let mut is_matched = false;
        let Table { subscriptions, matcher, aftermath, .. } = &mut self.table;
        for &key in matcher.lookup(envelope.subject) {
            let subscription = &mut subscriptions[key];
            if !is_muted(&subscription.terms, muted) {
                is_matched = true;
                if !assignments.is_copy && !subscription.is_replay {
                    subscription.take(key, &mut message, sinks, aftermath);
                }
            }
        }
        self.table.settle(sinks);
        if self.table.has_had_queues {
            // A member that is passed over for another node's is still a responder.
            if !envelope.reply.is_empty() {
                let Table { subscriptions, members, .. } = &mut self.table;
                let mut members = members.matcher.lookup_groups(envelope.subject).iter();
                is_matched |= members.any(|&(_, key)| !is_muted(&subscriptions[key].terms, muted));
            }
            for assignment in assignments.iter() {
                let group = assignment.group_for(self.me);
                if is_group(group) {
                    self.serve_group(group, &mut message, muted, sinks);
                    is_matched = true;
                } else {
                    // Nobody will get it, so the asker of a request can be told.
                    self.orphans += u64::from(self.table.members.has_had(group));
                }
            }
        }
        if is_matched {
            self.correspondents.note_matched(sender, &envelope);
            if !envelope.reply.is_empty() {
                self.matched.note(sender, seq);
            }
        }
    }

    /// Gives a message to the member that has waited longest, of those that are the least busy.
    fn serve_group(
        &mut self,
        group: Group,
        message: &mut Routed<'_>,
        muted: Option<u64>,
        sinks: &mut impl Sinks,
    ) {
        let Table { subscriptions, members, aftermath, .. } = &mut self.table;
        let members = members.find(message.envelope.subject, group);
        let keys =
            members.iter().map(|&(_, key)| key).filter(|&key| !is_muted(&subscriptions[key].terms, muted));
        let Some(key) = keys.min_by_key(|&key| (subscriptions[key].load, subscriptions[key].last_turn))
        else {
            let owed = if members.is_empty() { Owed::Group(group) } else { Owed::Elsewhere(group) };
            return self.unserved.push((owed, message.envelope.to_bytes()));
        };
        self.turns += 1;
        subscriptions[key].last_turn = self.turns;
        subscriptions[key].take(key, message, sinks, aftermath);
        self.table.settle(sinks);
    }

    /// Writes a message of the node's own making to the clients that subscribe to it, or to `only` one. It has no
    /// sender or seq, so subscriptions with metadata do not get it, nor do groups. It does not wait for room.
    pub fn announce(
        &mut self,
        subject: &[u8],
        payload: &Bytes,
        only: Option<ClientId>,
        sinks: &mut impl Sinks,
    ) {
        let shared_body = self.sharing.share(payload, payload);
        let message =
            Routed { envelope: Envelope::plain(subject, payload), source: None, shared_body, copied: 0 };
        self.write_own(message, only.map(Subscriber::Client), usize::MAX, sinks);
    }

    /// The clients that subscribe to live messages, and that [`announce`](Self::announce) would not tell of a gap.
    pub fn clients_deaf_to_gaps(&self) -> Vec<ClientId> {
        let Table { subscriptions, matcher, .. } = &self.table;
        let client_of = |subscription: &TableEntry| match subscription.terms.subscriber {
            Subscriber::Client(client) if !subscription.is_replay => Some(client),
            _ => None,
        };
        let mut listening = Vec::new();
        matcher.tree().collect(subject::GAPS.as_bytes(), &mut listening);
        let listening =
            listening.into_iter().map(|key| &subscriptions[key]).filter(|one| !one.terms.with_metadata);
        let mut seen = FxHashSet::from_iter(listening.filter_map(client_of).map(|client| client.serial));
        let live =
            subscriptions.iter().map(|(_, one)| one).filter(|one| !subject::is_system(&one.terms.filter));
        live.filter_map(client_of).filter(|client| seen.insert(client.serial)).collect()
    }

    /// Gives a message from the history to one subscription of the library.
    #[inline]
    pub fn replay(
        &mut self,
        key: SubscriptionKey,
        batch: &Batch,
        index: usize,
        bytes: &[u8],
        envelope: Envelope<'_>,
        sinks: &mut impl Sinks,
    ) {
        let source = Source { batch, index, bytes, pinned: &OnceCell::new(), sharing: &self.sharing };
        sinks.write(
            self.table.terms(key),
            &Routed { envelope, source: Some(source), shared_body: None, copied: 0 },
        );
    }

    /// Writes a message to one subscription of a client. Returns whether that was the last that it wanted.
    #[inline]
    pub fn write_to(&mut self, key: SubscriptionKey, envelope: Envelope<'_>, sinks: &mut impl Sinks) -> bool {
        let Table { subscriptions, aftermath, .. } = &mut self.table;
        subscriptions[key].take(
            key,
            &mut Routed { envelope, source: None, shared_body: None, copied: 0 },
            sinks,
            aftermath,
        );
        let is_spent = !aftermath.is_empty();
        self.table.settle(sinks);
        is_spent
    }

    /// Tells the asker that no subscription has matched its request with this reply subject.
    pub fn answer_no_responders(&mut self, asker: Subscriber, reply: &[u8], sinks: &mut impl Sinks) {
        let envelope =
            Envelope { header_bytes: NO_RESPONDERS.len(), ..Envelope::plain(reply, NO_RESPONDERS) };
        self.write_own(
            Routed { envelope, source: None, shared_body: None, copied: 0 },
            Some(asker),
            1,
            sinks,
        );
    }

    fn write_own(
        &mut self,
        mut message: Routed<'_>,
        only: Option<Subscriber>,
        most: usize,
        sinks: &mut impl Sinks,
    ) {
        let Table { subscriptions, matcher, aftermath, .. } = &mut self.table;
        let mut found = Vec::new();
        matcher.tree().collect(message.envelope.subject, &mut found);
        found.retain(|&key| match subscriptions[key].terms {
            // The library's subscriptions have events for what the node tells all.
            Terms { subscriber, with_metadata: false, .. } => {
                only.map_or(matches!(subscriber, Subscriber::Client(_)), |only| only == subscriber)
                    && !subscriptions[key].is_replay
            }
            _ => false,
        });
        for key in found.into_iter().take(most) {
            subscriptions[key].take(key, &mut message, sinks, aftermath);
        }
        self.table.settle(sinks);
    }
}

/// `muted` is the serial number of the client that must not get the message.
#[inline]
fn is_muted(terms: &Terms, muted: Option<u64>) -> bool {
    matches!(terms.subscriber, Subscriber::Client(client) if Some(client.serial) == muted)
}
