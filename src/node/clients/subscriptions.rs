//! The subscriptions of all clients, and the writing of messages to them.

use bytes::Bytes;
use slab::Slab;

use super::{connection::Connection, muted::Muted, session::Session, sharing::Sharing};
use crate::{
    protocol::Batch,
    pubsub::{Envelope, Matcher, SubjectTree, reply, subject},
};

const MAX_SUBSCRIPTIONS: usize = 500_000;
/// Reached first only by filters that are very long or deep.
const MAX_TABLE_BYTES: usize = 512 << 20;

struct Subscription {
    connection: usize,
    sid: Box<[u8]>,
    filter: Box<[u8]>,
    with_metadata: bool,
    delivered: u64,
    limit: u64,
}

impl Subscription {
    fn cost(&self) -> usize {
        SubjectTree::<usize>::cost(&self.filter) + self.filter.len() + 2 * self.sid.len()
    }

    /// Writes a message in the form that the client asked for, and returns the bytes copied.
    #[inline]
    fn write(&mut self, session: &mut Session, envelope: &Envelope, backing: Option<&Bytes>) -> usize {
        self.delivered += 1;
        if envelope.header_bytes == 0 || session.options.headers {
            return reply::message(&mut session.output, &self.sid, envelope, backing);
        }
        let bare = Envelope { header_bytes: 0, body: envelope.payload(), ..*envelope };
        reply::message(&mut session.output, &self.sid, &bare, backing)
    }
}

#[derive(Default)]
pub(super) struct Subscriptions {
    table: Slab<Subscription>,
    table_bytes: usize,
    matcher: Matcher<usize>,
    /// Those that reached their limit, until the matcher can be changed.
    spent: Vec<usize>,
    scratch: Vec<u8>,
    pub sharing: Sharing,
    pub muted: Muted,
}

impl Subscriptions {
    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    /// Adds a subscription with a valid filter. `None` if the table is full.
    pub(super) fn add(
        &mut self,
        connection: usize,
        sid: &[u8],
        filter: &[u8],
        with_metadata: bool,
    ) -> Option<usize> {
        let new = Subscription {
            connection,
            sid: sid.into(),
            filter: filter.into(),
            with_metadata,
            delivered: 0,
            limit: u64::MAX,
        };
        if self.table.len() >= MAX_SUBSCRIPTIONS || self.table_bytes + new.cost() > MAX_TABLE_BYTES {
            return None;
        }
        self.table_bytes += new.cost();
        let key = self.table.insert(new);
        self.matcher.tree_mut().insert(filter, key);
        Some(key)
    }

    pub(super) fn remove(&mut self, key: usize) {
        let old = self.table.remove(key);
        self.table_bytes -= old.cost();
        self.matcher.tree_mut().remove(&old.filter, key);
    }

    /// Lets a subscription have `limit` messages in all. Returns whether it has had them.
    pub(super) fn limit(&mut self, key: usize, limit: u64) -> bool {
        self.table[key].limit = limit;
        self.table[key].delivered >= limit
    }

    /// Writes the messages of a batch from `*next` on, until they end or `budget` is used up.
    /// Connections that got something are added to `touched`.
    pub(super) fn deliver(
        &mut self,
        (batch, next): (&Batch, &mut usize),
        is_own: bool,
        connections: &mut Slab<Connection>,
        touched: &mut Vec<usize>,
        budget: &mut usize,
    ) {
        for message in batch.messages.iter().skip(*next) {
            if *budget == 0 {
                return;
            }
            let index = *next as u64;
            *next += 1;
            let Some(envelope) = Envelope::decode(message) else { continue };
            if !envelope.reply.is_empty() && subject::check_word(envelope.reply).is_err() {
                continue;
            }
            let backing =
                batch.messages.assembled().and_then(|whole| self.sharing.share(whole, envelope.body));
            let (mut copied, muted) =
                (0, is_own.then(|| self.muted.client(batch.first_seq + index)).flatten());
            for &key in self.matcher.lookup(envelope.subject) {
                let subscription = &mut self.table[key];
                let connection = &mut connections[subscription.connection];
                if muted == Some(connection.session.id) {
                    continue;
                }
                if !connection.admits_copy(subscription.connection, copied, touched) {
                    continue;
                }
                copied += if subscription.with_metadata {
                    let (sender, seq, time) =
                        (batch.sender, batch.first_seq + index, batch.first_time + index);
                    let lines =
                        format!("Rumord-Sender: {sender}\r\nRumord-Seq: {seq}\r\nRumord-Time: {time}\r\n");
                    subscription.write(
                        &mut connection.session,
                        &reply::with_headers(&envelope, &lines, &mut self.scratch),
                        None,
                    )
                } else {
                    subscription.write(&mut connection.session, &envelope, backing.as_ref())
                };
                if subscription.delivered == subscription.limit {
                    self.spent.push(key);
                }
            }
            *budget = budget.saturating_sub(copied);
            if !self.spent.is_empty() {
                self.remove_spent(connections);
            }
        }
    }

    /// Writes a message of the node's own making to its subscribers, or to those of one connection.
    pub(super) fn announce(
        &mut self,
        (subject, payload): (&[u8], Bytes),
        only: Option<usize>,
        connections: &mut Slab<Connection>,
        touched: &mut Vec<usize>,
    ) {
        let (mut found, backing) = (Vec::new(), self.sharing.share(&payload, &payload));
        self.matcher.tree().collect(subject, &mut found);
        let mut copied = 0;
        for key in found {
            let subscription = &mut self.table[key];
            if only.is_none_or(|only| only == subscription.connection) && !subscription.with_metadata {
                let connection = &mut connections[subscription.connection];
                if !connection.admits_copy(subscription.connection, copied, touched) {
                    continue;
                }
                copied += subscription.write(
                    &mut connection.session,
                    &Envelope::plain(subject, &payload),
                    backing.as_ref(),
                );
                self.spent.extend((subscription.delivered == subscription.limit).then_some(key));
            }
        }
        self.remove_spent(connections);
    }

    fn remove_spent(&mut self, connections: &mut Slab<Connection>) {
        while let Some(key) = self.spent.pop() {
            let subscription = &self.table[key];
            connections[subscription.connection].session.sids.remove(&subscription.sid);
            self.remove(key);
        }
    }
}
