//! All the streams, and the accounts of their bytes.
//!
//! A record *waits* from its insertion until it is released. From then on it is *retained*, and is evicted
//! once it is too old or the retained records are too many.

use std::{collections::VecDeque, time::Duration};

use rustc_hash::FxHashMap;

use super::{
    checkpoints::{Checkpoint, Checkpoints},
    retention::{Kept, Retention},
    stored::Stored,
    stream::Stream,
    tombstones::Tombstones,
};
use crate::{
    protocol::{
        output::Custody,
        samples::{Sample, Samples},
        table::{Buckets, Table},
        time::Time,
    },
    wire::{self, Age, Head, Mark, Record, SenderId, Spares},
};

/// Of so many closed streams, the latest, the log can still say where they stood before their end.
const MAX_DATED_CLOSED: usize = 256;

/// Counts of records since the start, over all streams.
#[derive(Clone, Copy, Default)]
pub struct Intake {
    /// Those that have become known to exist, and those that have come.
    pub known: u64,
    pub stored: u64,
}

pub struct Log {
    pub intake: Intake,
    streams: FxHashMap<SenderId, Box<Stream>>,
    tombstones: Tombstones,
    /// For a node that has been cut off ever since its start. Newest last.
    closed: VecDeque<(SenderId, Checkpoints)>,
    /// Over the heads of the open streams.
    heads: Buckets,
    /// Streams whose start, head or `held` has moved, each once.
    changed: Vec<SenderId>,
    retention: Retention,
    retention_time: Duration,
    max_retained_bytes: usize,
    retained_bytes: usize,
    /// The cost of all the records that were ever retained.
    released_bytes: u64,
    waiting_bytes: usize,
    pub spares: Spares,
    /// How many copies came of each record.
    pub samples: Samples,
    /// If asked for: the records that have come and gone.
    pub custody: Option<Vec<Custody>>,
}

impl Log {
    pub fn new(retention_time: Duration, max_retained_bytes: usize) -> Self {
        Self {
            intake: Intake::default(),
            streams: FxHashMap::default(),
            tombstones: Tombstones::default(),
            closed: VecDeque::new(),
            heads: Buckets::default(),
            changed: Vec::new(),
            retention: Retention::default(),
            retention_time,
            max_retained_bytes,
            retained_bytes: 0,
            released_bytes: 0,
            waiting_bytes: 0,
            spares: Spares::default(),
            samples: Samples::default(),
            custody: None,
        }
    }

    pub fn get(&self, sender: SenderId) -> Option<&Stream> {
        self.streams.get(&sender).map(Box::as_ref)
    }

    pub fn record_mut(&mut self, sender: SenderId, index: u64) -> Option<&mut Stored> {
        self.streams.get_mut(&sender)?.get_mut(index)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (SenderId, &Stream)> {
        self.streams.iter().map(|(&sender, stream)| (sender, stream.as_ref()))
    }

    pub fn tombstones(&self) -> &Tombstones {
        &self.tombstones
    }

    pub fn retained_bytes(&self) -> usize {
        self.retained_bytes
    }

    /// For how long the oldest retained record has been kept.
    pub fn retained_for(&self, now: Time) -> Duration {
        self.retention.oldest().map_or(Duration::ZERO, |kept| now.since(kept.since))
    }

    /// How far a record that came at `arrived` has gone through retention, by bytes or by time: at 1 it is evicted.
    pub fn depth(&self, now: Time, arrived: Time) -> f64 {
        let behind_it =
            self.retention.first_since(arrived).map_or(0, |kept| self.released_bytes - kept.offset);
        let by_time = now.since(arrived).div_duration_f64(self.retention_time);
        by_time.max(behind_it as f64 / self.max_retained_bytes as f64)
    }

    /// How many origins have published in the last `span`, and at least one.
    pub fn active_origins(&self, now: Time, span: Duration) -> usize {
        self.iter().filter(|(_, stream)| now < stream.head_date + span).count().max(1)
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    /// The head of a sender's stream, as it is told to others.
    pub fn head(&self, now: Time, sender: SenderId) -> Option<Head> {
        self.get(sender).map(|stream| Head {
            sender,
            mark: stream.head,
            age: Age::of(now.since(stream.head_date)),
        })
    }

    /// Whether it has a sender's stream or tombstone.
    pub fn knows(&self, sender: SenderId) -> bool {
        self.streams.contains_key(&sender) || self.tombstones.get(sender).is_some()
    }

    /// Dates a record from an archive. A stored date may rest on a wall clock, even a peer's, and must not make the record
    /// seem older than a node.
    pub fn date_anew(&self, now: Time, record: Record) -> Stored {
        let (sender, index) = (record.header.sender, record.index());
        let date = match self.get(sender) {
            Some(stream) => stream.latest_date(index),
            None => self
                .tombstones()
                .get(sender)
                .filter(|end| index <= end.mark.index)
                .map_or(now, |end| end.date),
        };
        Stored::new(record, date.min(now), now)
    }

    /// The last record of a sender that is known to have been published by `date`.
    pub fn past(&self, sender: SenderId, date: Time) -> Checkpoint {
        let end = || self.tombstones.get(sender).filter(|end| end.date <= date);
        let earlier = || self.closed.iter().rfind(|&&(id, _)| id == sender)?.1.at(date);
        self.get(sender)
            .map(|stream| stream.past(date))
            .or_else(end)
            .or_else(earlier)
            .unwrap_or(Checkpoint::BEGINNING)
    }

    /// Whether word of a record is worth a stream. It is not if the sender's tombstone covers it, or if it is
    /// as old as a tombstone that had to make room: it may then have been delivered already.
    pub fn is_news(&self, sender: SenderId, record: Checkpoint) -> bool {
        self.streams.contains_key(&sender)
            || match self.tombstones.get(sender) {
                Some(end) => record.mark.index > end.mark.index,
                None => record.mark.index > 0 && record.date > self.tombstones.horizon(),
            }
    }

    pub fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    pub fn poll_changed(&mut self) -> Option<SenderId> {
        let sender = self.changed.pop()?;
        if let Some(stream) = self.streams.get_mut(&sender) {
            stream.is_changed = false;
        }
        Some(sender)
    }

    pub fn mark_changed(&mut self, sender: SenderId) {
        if let Some(stream) = self.streams.get_mut(&sender)
            && !std::mem::replace(&mut stream.is_changed, true)
        {
            self.changed.push(sender);
        }
    }

    /// Gives a sender a stream, which has not started. Returns the tombstone that this replaces.
    pub fn open(&mut self, now: Time, sender: SenderId) -> Option<Checkpoint> {
        self.streams.entry(sender).or_insert(Box::new(Stream::new(now)));
        self.tombstones.remove(sender)
    }

    /// Notes where a stream ended that is not open here.
    pub fn set_tombstone(&mut self, sender: SenderId, end: Checkpoint) {
        assert!(self.get(sender).is_none(), "a sender has a stream or a tombstone, never both");
        self.tombstones.insert(sender, end);
    }

    /// Learns that a stream has come at least as far as `to`.
    pub fn raise_head(&mut self, now: Time, sender: SenderId, to: Checkpoint, informant: Option<SenderId>) {
        let Some(stream) = self.streams.get_mut(&sender) else { return };
        if to.mark.index == stream.head.index {
            // Every estimate of a date errs on the late side, so the earliest is the best.
            stream.head_date = stream.head_date.min(to.date);
        } else if to.mark.index > stream.head.index {
            for index in [stream.head.index, to.mark.index].into_iter().filter(|&index| index > 0) {
                self.heads.toggle(sender, index);
            }
            self.intake.known = self.intake.known.saturating_add(to.mark.index - stream.head.index);
            if stream.is_complete() {
                stream.moved = now;
            }
            (stream.head, stream.head_date, stream.informant) = (to.mark, to.date, informant);
            self.mark_changed(sender);
        }
    }

    /// Moves a stream's start mark on. The records up to there are dropped.
    pub fn raise_start(&mut self, now: Time, sender: SenderId, to: Checkpoint) {
        self.raise_head(now, sender, to, None);
        self.drop_records(now, sender, |stream| stream.raise_start(to));
    }

    /// Settles a stream's start mark.
    pub fn start(&mut self, now: Time, sender: SenderId) {
        if let Some(stream) = self.streams.get_mut(&sender) {
            stream.start();
            stream.moved = now;
        }
        self.mark_changed(sender);
    }

    /// Adds a record that its stream has not seen, and whose head has reached it.
    pub fn insert(&mut self, now: Time, stored: Stored) -> Option<&mut Stored> {
        let (sender, index) = (stored.record.header.sender, stored.record.index());
        self.mark_changed(sender);
        let stream = self.streams.get_mut(&sender)?;
        assert!(
            !stream.has_seen(index) && index <= stream.head.index,
            "a record is new, and no later than the head"
        );
        self.waiting_bytes += stored.cost();
        self.intake.stored += 1;
        if let Some(custody) = &mut self.custody {
            custody.push(Custody::Stored(stored.record.clone()));
        }
        let before = stream.held();
        stream.insert(stored);
        if stream.held() != before {
            stream.moved = now;
        }
        stream.get_mut(index)
    }

    /// Stops missing anything up to `to`. The records up to there that were beyond a hole are dropped.
    pub fn jump(&mut self, now: Time, sender: SenderId, to: Mark) {
        self.drop_records(now, sender, |stream| stream.jump(to));
    }

    fn drop_records(&mut self, now: Time, sender: SenderId, take: impl FnOnce(&mut Stream) -> Vec<Stored>) {
        let Some(stream) = self.streams.get_mut(&sender) else { return };
        stream.moved = now;
        for stored in take(stream) {
            self.waiting_bytes -= stored.cost();
            if let Some(custody) = &mut self.custody {
                custody.push(Custody::Discarded(stored.record));
            }
        }
        assert!(stream.held().index <= stream.head.index, "`held` never passes the head");
        self.mark_changed(sender);
    }

    /// Notes a range that this node will never have. A peer that asks for it is told so, and need not wait.
    pub fn write_off(&mut self, sender: SenderId, from: Mark, to: Checkpoint) {
        if let Some(stream) = self.streams.get_mut(&sender) {
            stream.write_off(from, to);
        }
    }

    /// Notes a record that has been delivered ahead of its stream's cursor.
    pub fn note_early(&mut self, stored: &Stored) {
        if let Some(stream) = self.streams.get_mut(&stored.record.header.sender) {
            stream.furthest_early = stream.furthest_early.max(stored.record.index());
        }
    }

    /// Dates a stream's records `now`, as if they had just been published.
    pub fn redate(&mut self, now: Time, sender: SenderId) {
        if let Some(stream) = self.streams.get_mut(&sender) {
            stream.redate(now);
        }
        self.mark_changed(sender);
    }

    /// Has a waiting record retained instead. A stream's records must be released in their order.
    pub fn release(&mut self, now: Time, stored: &Stored) {
        self.waiting_bytes -= stored.cost();
        self.retained_bytes += stored.cost();
        self.retention.push(Kept {
            sender: stored.record.header.sender,
            index: stored.record.index(),
            since: now,
            offset: self.released_bytes,
        });
        self.released_bytes += stored.cost() as u64;
        while self.retained_bytes > self.max_retained_bytes {
            self.evict_oldest();
        }
    }

    /// Counts the copies of the records that have been retained for a moment.
    pub fn count_copies(&mut self, now: Time) {
        while let Some(kept) = self.retention.poll_settled(now) {
            if let Some(stored) = self.streams.get(&kept.sender).and_then(|stream| stream.get(kept.index)) {
                count_copies(&mut self.samples, stored);
            }
        }
    }

    /// Evicts by age. The retention time counts from `earliest` at the earliest.
    pub fn expire(&mut self, now: Time, earliest: Time) {
        while self
            .retention
            .oldest()
            .is_some_and(|kept| kept.since.max(earliest) + self.retention_time <= now)
        {
            self.evict_oldest();
        }
        self.retention.shrink();
        self.spares = Spares::default();
    }

    fn evict_oldest(&mut self) {
        let (kept, is_counted) =
            self.retention.pop().expect("every retained byte belongs to a retained record");
        let stored = self.streams.get_mut(&kept.sender).and_then(|stream| stream.evict());
        let stored = stored.expect("a stream stays open while it has records");
        assert_eq!(stored.record.index(), kept.index, "records are released in their order");
        self.retained_bytes -= stored.cost();
        if !is_counted {
            count_copies(&mut self.samples, &stored);
        }
        if let Some(custody) = &mut self.custody {
            custody.push(Custody::Evicted(stored.record.clone()));
        }
        stored.record.recycle(&mut self.spares);
    }

    /// Replaces with tombstones the streams of departed senders that have had nothing new for the retention
    /// time, and have no records left. Returns those senders.
    pub fn close_spent(&mut self, now: Time, has_departed: impl Fn(SenderId) -> bool) -> Vec<SenderId> {
        let Self { streams, tombstones, heads, retention_time, .. } = self;
        let is_over = |&sender: &_, stream: &mut Box<Stream>| {
            let is_quiet = stream.head_date + *retention_time <= now && !stream.is_changed;
            is_quiet && stream.is_spent() && has_departed(sender)
        };
        let mut closed = Vec::new();
        for (sender, stream) in streams.extract_if(is_over) {
            if stream.head.index > 0 {
                heads.toggle(sender, stream.head.index);
                tombstones.insert(sender, Checkpoint::at(stream.head, stream.head_date));
                self.closed.push_back((sender, stream.into_checkpoints()));
            }
            closed.push(sender);
        }
        self.closed.drain(..self.closed.len().saturating_sub(MAX_DATED_CLOSED));
        streams.shrink_to(streams.len() * 4);
        closed
    }
}

/// The heads of the open streams.
impl Table for Log {
    fn buckets(&self) -> &Buckets {
        &self.heads
    }

    fn keys(&self) -> Vec<SenderId> {
        self.streams.keys().copied().collect()
    }

    fn row(&self, now: Time, sender: SenderId) -> Option<Vec<u8>> {
        Some(wire::encode(&self.head(now, sender)?))
    }
}

fn count_copies(samples: &mut Samples, stored: &Stored) {
    let messages = stored.record.header.kind.messages();
    if messages > 0 && stored.copies > 0 {
        samples.push(Sample::Copies { copies: stored.copies.into(), messages });
    }
}
