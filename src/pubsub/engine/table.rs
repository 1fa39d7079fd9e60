//! The subscriptions, and what the other nodes must know of them.

use std::mem;

use slab::Slab;

use super::{
    members::LocalMembers,
    sinks::{Routed, Sinks, Subscriber, Terms},
};
use crate::{
    pubsub::{matcher::Matcher, tree::SubjectTree},
    wire::{Interest, Purpose, Workload},
};

const MAX_SUBSCRIPTIONS: usize = 500_000;
/// Reached first only by filters that are very long or deep.
const MAX_TABLE_BYTES: usize = 512 << 20;
/// The most subscriptions that can pause their publishers at once. Any others fill their backlogs, which in the end
/// stops delivery on this node.
const MAX_PAUSING: usize = 1024;

/// Names a subscription until it is removed, and may then name another.
pub type SubscriptionKey = usize;

/// One subscription more, or one less, has an interest.
pub enum Change {
    Added(Interest),
    Removed(Interest),
}

pub(super) struct TableEntry {
    pub terms: Terms,
    delivered: u64,
    limit: u64,
    /// Whether it has its publishers paused.
    pub is_pausing: bool,
    /// Whether it reads the history, and so gets no live messages.
    pub is_replay: bool,
    /// These tell which member of a group is the least busy, and which has waited longest.
    pub load: Workload,
    pub last_turn: u64,
}

/// What writing a message has done to a subscription. It is applied once the matcher is no longer borrowed.
pub(super) enum Aftermath {
    Spent(SubscriptionKey),
    Behind(SubscriptionKey),
}

#[derive(Default)]
pub struct Table {
    pub(super) subscriptions: Slab<TableEntry>,
    /// Finds those that are in no group.
    pub(super) matcher: Matcher<SubscriptionKey>,
    pub(super) members: LocalMembers,
    pub(super) aftermath: Vec<Aftermath>,
    /// Until they are passed on to the other nodes.
    pub changes: Vec<Change>,
    /// The subscriptions to the history that have been removed, until their readers are closed.
    pub ended_replays: Vec<SubscriptionKey>,
    /// Whether messages may come that are assigned to this node.
    pub has_had_queues: bool,
    bytes: usize,
    pausing: Vec<SubscriptionKey>,
}

fn cost(terms: &Terms) -> usize {
    SubjectTree::<SubscriptionKey>::cost(&terms.filter) + terms.filter.len() + 2 * terms.sid.len()
}

fn busy_interest(terms: &Terms, load: Workload) -> Option<Interest> {
    terms.group.filter(|_| load != Workload::Free).map(|group| terms.interest(Purpose::Busy(group, load)))
}

impl Table {
    pub fn count(&self) -> usize {
        self.subscriptions.len()
    }

    pub fn terms(&self, key: SubscriptionKey) -> &Terms {
        &self.subscriptions[key].terms
    }

    pub fn has_room_for(&self, terms: &Terms) -> bool {
        self.count() < MAX_SUBSCRIPTIONS && self.bytes + cost(terms) <= MAX_TABLE_BYTES
    }

    pub fn subscribe(&mut self, terms: Terms) -> SubscriptionKey {
        self.bytes += cost(&terms);
        self.has_had_queues |= terms.group.is_some();
        self.changes.extend(terms.queue_interest().map(Change::Added));
        let (key, mut load) = (self.subscriptions.vacant_key(), Workload::Free);
        match terms.group {
            Some(group) => load = self.members.add(key, group, &terms),
            None => self.matcher.tree_mut().insert(&terms.filter, key),
        }
        self.changes.extend(busy_interest(&terms, load).map(Change::Added));
        let subscription = TableEntry {
            terms,
            delivered: 0,
            limit: u64::MAX,
            is_pausing: false,
            is_replay: false,
            load,
            last_turn: 0,
        };
        self.subscriptions.insert(subscription)
    }

    pub fn subscribe_to_history(&mut self, terms: Terms) -> SubscriptionKey {
        let key = self.subscribe(terms);
        self.subscriptions[key].is_replay = true;
        key
    }

    pub fn unsubscribe(&mut self, key: SubscriptionKey) -> Terms {
        let TableEntry { terms, is_pausing, is_replay, load, .. } = self.subscriptions.remove(key);
        self.ended_replays.extend(is_replay.then_some(key));
        self.bytes -= cost(&terms);
        self.changes.extend(terms.queue_interest().map(Change::Removed));
        self.changes.extend(busy_interest(&terms, load).map(Change::Removed));
        if is_pausing {
            self.pausing.retain(|&other| other != key);
            self.changes.push(Change::Removed(terms.interest(Purpose::Pause)));
        }
        match terms.group {
            Some(group) => self.members.remove(key, group, &terms),
            None => self.matcher.tree_mut().remove(&terms.filter, key),
        }
        terms
    }

    /// Whether a subscriber is in any queue group.
    pub fn is_worker(&self, subscriber: Subscriber) -> bool {
        self.members.workers.contains_key(&subscriber)
    }

    /// Says how busy a subscriber is, in all its groups.
    pub fn set_load(&mut self, subscriber: Subscriber, load: Workload) {
        let Some(worker) = self.members.workers.get_mut(&subscriber).filter(|worker| worker.load != load)
        else {
            return;
        };
        let before = mem::replace(&mut worker.load, load);
        for &key in &worker.keys {
            let subscription = &mut self.subscriptions[key];
            subscription.load = load;
            self.changes.extend(busy_interest(&subscription.terms, load).map(Change::Added));
            self.changes.extend(busy_interest(&subscription.terms, before).map(Change::Removed));
        }
    }

    /// Lets a subscription have `limit` messages in all. If it has had them, removes it and returns true.
    pub fn limit(&mut self, key: SubscriptionKey, limit: u64) -> bool {
        self.subscriptions[key].limit = limit;
        let is_spent = self.subscriptions[key].delivered >= limit;
        if is_spent {
            self.unsubscribe(key);
        }
        is_spent
    }

    /// Lets the publishers go on that have been paused for a subscriber.
    pub fn note_caught_up(&mut self, subscriber: Subscriber) {
        self.pausing.retain(|&key| {
            let subscription = &mut self.subscriptions[key];
            if subscription.terms.subscriber == subscriber {
                subscription.is_pausing = false;
                self.changes.push(Change::Removed(subscription.terms.interest(Purpose::Pause)));
            }
            subscription.is_pausing
        });
    }

    /// Whether the publishers to a subject are paused for this very subscriber.
    pub fn is_paused_for(&self, subscriber: Subscriber, subject: &[u8]) -> bool {
        let (mut found, mut members) = (Vec::new(), Vec::new());
        self.matcher.tree().collect(subject, &mut found);
        self.members.matcher.tree().collect(subject, &mut members);
        found.extend(members.into_iter().map(|(_, key)| key));
        let mut matching = found.into_iter().map(|key| &self.subscriptions[key]);
        matching.any(|subscription| subscription.is_pausing && subscription.terms.subscriber == subscriber)
    }

    #[inline]
    pub(super) fn settle(&mut self, sinks: &mut impl Sinks) {
        while let Some(aftermath) = self.aftermath.pop() {
            match aftermath {
                Aftermath::Spent(key) => sinks.note_spent(&self.unsubscribe(key)),
                Aftermath::Behind(key) if self.pausing.len() < MAX_PAUSING => {
                    self.pausing.push(key);
                    self.subscriptions[key].is_pausing = true;
                    self.changes.push(Change::Added(self.subscriptions[key].terms.interest(Purpose::Pause)));
                }
                Aftermath::Behind(_) => {}
            }
        }
    }
}

impl TableEntry {
    /// Gives it a message. It must get no other before the aftermath is settled.
    #[inline]
    pub fn take(
        &mut self,
        key: SubscriptionKey,
        message: &mut Routed<'_>,
        sinks: &mut impl Sinks,
        aftermath: &mut Vec<Aftermath>,
    ) {
        let written = sinks.write(&self.terms, message);
        message.copied += written.copied;
        self.delivered += 1;
        if self.delivered == self.limit {
            aftermath.push(Aftermath::Spent(key));
        } else if written.is_behind && !self.is_pausing && message.source.is_some() {
            aftermath.push(Aftermath::Behind(key));
        }
    }
}
