//! What every part of the protocol shares: the time, the roster and the ways out.

use std::{collections::VecDeque, time::Duration};

use rand::rngs::Xoshiro256PlusPlus;

use super::{
    outbox::Outbox,
    output::Event,
    peers::{Roster, Rtt},
    settings::{DEFAULT_MTU, Settings},
    status::{Counters, Sample},
    time::Time,
    warnings::{Subject, Warnings},
};
use crate::{
    clock::LamportClock,
    wire::{self, Age, Frame, SenderId, Spares},
};

/// Events and samples that a caller has not taken; beyond this the oldest go.
const MAX_UNREAD: usize = 1 << 16;
/// A node takes what was published this long before its start as well, because ages are not exact.
const START_MARGIN: Duration = Duration::from_millis(500);
const DATING_ERROR: Duration = Duration::from_millis(200);

pub struct Context {
    pub id: SenderId,
    pub settings: Settings,
    pub started: Time,
    pub now: Time,
    pub wall_micros: u64,
    /// When the datagram at hand reached the socket, which round trips end at and the ages in it count from.
    pub arrival: Time,
    /// When the process last came back from being frozen. Nobody is blamed for silence before it.
    pub woke: Time,
    /// When the node met its first peer, or its start if it was given no seeds to look for.
    pub met_cluster: Option<Time>,
    /// When a peer last showed that it counts the same members as live.
    pub roster_agreed: Time,
    pub rng: Xoshiro256PlusPlus,
    pub clock: LamportClock,
    pub roster: Roster,
    pub rtt: Rtt,
    pub outbox: Outbox,
    pub spares: Spares,
    pub counters: Counters,
    pub events: VecDeque<Event>,
    pub samples: VecDeque<Sample>,
    pub warnings: Warnings,
}

impl Context {
    /// Queues a frame for a member. One that is not in the roster gets nothing.
    pub fn send(&mut self, to: SenderId, frame: &Frame) {
        if let Some(path) = self.roster.path(to) {
            self.outbox.send(path, frame);
        }
    }

    /// Queues `items` in as many frames as it takes to keep each within a datagram.
    pub fn send_list<T: serde::Serialize>(
        &mut self,
        to: SenderId,
        items: Vec<T>,
        frame: fn(Vec<T>) -> Frame,
    ) {
        for part in split_to_fit(items, self.frame_room() - wire::MAX_LIST_FRAME_BYTES) {
            self.send(to, &frame(part));
        }
    }

    /// The largest frame. Beyond the default size a datagram takes more frames, not larger ones,
    /// so that any node can relay any record.
    pub fn frame_room(&self) -> usize {
        self.settings.mtu.min(DEFAULT_MTU) - wire::MAX_OVERHEAD
    }

    pub fn record_limit(&self) -> usize {
        self.frame_room() - wire::MAX_CARRIER_BYTES
    }

    /// The room in a record for its dependencies and its body.
    pub fn body_room(&self) -> usize {
        self.record_limit() - wire::MAX_HEADER_BYTES
    }

    pub fn emit(&mut self, event: Event) {
        push_bounded(&mut self.events, event);
    }

    pub fn sample(&mut self, sample: Sample) {
        if !self.samples.back_mut().is_some_and(|last| last.absorb(sample)) {
            push_bounded(&mut self.samples, sample);
        }
    }

    /// Tells the operator, unless the same subject came up a moment ago.
    pub fn warn(&mut self, subject: Subject, text: impl FnOnce() -> String) {
        if let Some(text) = self.warnings.admit(self.now, subject, text) {
            self.emit(Event::Warning(text));
        }
    }

    pub fn age(&self, date: Time) -> Age {
        Age::of(self.now.since(date))
    }

    pub fn date(&self, age: Age) -> Time {
        self.arrival - age.span()
    }

    /// What was published before this is none of this node's business.
    pub fn owed_since(&self) -> Time {
        self.started - START_MARGIN
    }

    /// What was published before this need not even be fetched. It is earlier than `owed_since`, so that
    /// the causes of a skipped message are too old to be delivered after its effects.
    pub fn skippable_before(&self) -> Time {
        self.owed_since() - DATING_ERROR
    }

    /// How long this node has watched since `since`, leaving out time for which it was frozen.
    pub fn watched(&self, since: Time) -> Duration {
        self.now.since(since.max(self.woke))
    }

    /// How long a push may still be on its way after something has hinted at it.
    pub fn push_time(&self) -> Duration {
        let hops = self.roster.live_count().max(1).ilog(3) + 2;
        self.rtt.smoothed() * hops / 2 + Duration::from_millis(1)
    }

    /// Senders that share a shuffle share datagrams. Clocks that disagree cost only that.
    pub fn shuffle(&self) -> u32 {
        (u128::from(self.wall_micros) / self.settings.ring_period.as_micros().max(1)) as u32
    }

    pub fn random_peers(&mut self, count: usize) -> Vec<SenderId> {
        self.roster.sample(&mut self.rng, count, self.id)
    }

    pub fn random_peer(&mut self) -> Option<SenderId> {
        self.random_peers(1).pop()
    }

    /// The other live members.
    pub fn peers(&self) -> impl Iterator<Item = SenderId> {
        self.roster.live().iter().copied().filter(|&id| id != self.id)
    }

    /// A member's name if it is known, or else its id. Safe to print.
    pub fn name_of(&self, id: SenderId) -> String {
        self.roster.get(id).map_or_else(|| id.to_string(), |peer| peer.name.clone())
    }
}

fn push_bounded<T>(queue: &mut VecDeque<T>, item: T) {
    if queue.len() == MAX_UNREAD {
        queue.pop_front();
    }
    queue.push_back(item);
}

/// Cuts a list into parts whose items encode to at most `room` bytes.
pub fn split_to_fit<T: serde::Serialize>(items: impl IntoIterator<Item = T>, room: usize) -> Vec<Vec<T>> {
    let mut parts: Vec<Vec<T>> = Vec::new();
    let mut left = 0;
    for item in items {
        let size = wire::encoded_len(&item);
        match parts.last_mut() {
            Some(part) if size <= left => part.push(item),
            _ => {
                parts.push(vec![item]);
                left = room;
            }
        }
        left = left.saturating_sub(size);
    }
    parts
}
