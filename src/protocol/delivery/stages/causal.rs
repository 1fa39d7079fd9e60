//! Causal order. A record names only what its sender delivered since its previous record: FIFO
//! order carries the rest, so the metadata follows recent activity and not the cluster's size.

use std::collections::{BTreeMap, BTreeSet};

use super::fifo::Ready;
use crate::{
    clock::VectorClock,
    protocol::{
        context::Context,
        log::{Checkpoint, Log, Stored, Stream},
    },
    wire::{Head, SenderId},
};

#[derive(Default)]
pub struct Causal {
    pub ready: Ready,
    /// A stream, the index that it must reach, and the stream that waits for that.
    waiting: BTreeSet<(SenderId, u64, SenderId)>,
    /// Streams that have had a gap, and lost dependencies in it, by their next record's time.
    cautious: BTreeMap<SenderId, u64>,
    /// The records delivered since this node's previous record.
    delivered: VectorClock<SenderId>,
}

impl Causal {
    /// The dependencies of this node's next record.
    pub fn take_deps(&mut self, cx: &Context, log: &Log) -> Vec<Head> {
        let dep = |(&sender, _): (&SenderId, u64)| {
            let open =
                log.get(sender).map(|stream| Checkpoint::at(stream.delivered(), stream.delivered_date()));
            let Checkpoint { mark, date } = open.or_else(|| log.tombstones().get(sender))?;
            Some(Head { sender, mark, age: cx.age(date) })
        };
        std::mem::take(&mut self.delivered).iter().filter_map(dep).collect()
    }

    pub fn note_delivered(&mut self, sender: SenderId, index: u64) {
        self.delivered.observe(sender, index);
    }

    /// Readies the streams that waited for `sender`'s cursor to come as far as it has.
    pub fn wake(&mut self, log: &Log, sender: SenderId) {
        if self.waiting.is_empty() {
            return;
        }
        let reached =
            (sender, 0, SenderId::ANYONE)..(sender, log.delivered(sender).index + 1, SenderId::ANYONE);
        while let Some(&entry) = self.waiting.range(reached.clone()).next() {
            self.waiting.remove(&entry);
            self.ready.push(entry.2);
        }
    }

    /// A stream whose next record may be delivered.
    pub fn next(&mut self, cx: &mut Context, log: &mut Log) -> Option<SenderId> {
        while let Some(sender) = self.ready.front(log) {
            let stream = log.get(sender)?;
            let Stored { record, date, .. } = stream.next()?;
            let (time, after_gap) = (record.header.time, stream.after_gap);
            let unmet = record.deps().into_iter().find(|dep| {
                log.delivered(dep.sender).index < dep.mark.index
                    && log.is_news(dep.sender, dep.mark.index, *date - dep.age.span())
            });
            match unmet {
                Some(Head { sender: other, mark, age }) => {
                    // The dependency may be a last record that left no hole.
                    log.note_head(cx, other, mark, *date - age.span(), sender);
                    self.waiting.insert((other, mark.index, sender));
                }
                None if after_gap => drop(self.cautious.insert(sender, time)),
                None => return Some(sender),
            }
            self.ready.drop_front();
        }
        self.next_cautious(log)
    }

    /// The records in a gap named dependencies that the later ones do not repeat. Lamport time
    /// stands in for them: such a stream goes on once nothing known and earlier is undelivered.
    fn next_cautious(&mut self, log: &Log) -> Option<SenderId> {
        let is_current = |sender: &SenderId, time: &mut u64| {
            log.next(*sender).is_some_and(|next| next.record.header.time == *time)
        };
        self.cautious.retain(is_current);
        let (&sender, &time) = self.cautious.iter().min_by_key(|&(_, time)| time)?;
        let is_earlier = |(_, stream): (SenderId, &Stream)| match stream.next() {
            Some(next) => next.record.header.time < time,
            None => !stream.is_complete() && stream.heard() < time,
        };
        (!log.iter().any(is_earlier)).then_some(sender)
    }

    /// Each stream that waits, with the stream that it waits for.
    pub fn waits(&self) -> impl Iterator<Item = (SenderId, SenderId)> {
        self.waiting.iter().map(|&(other, _, sender)| (sender, other))
    }

    /// Forgets the senders that the log has forgotten, and retries dependencies that found no room.
    pub fn sweep(&mut self, log: &Log) {
        let Self { waiting, ready, delivered, .. } = self;
        waiting.retain(|&(other, _, sender)| {
            log.get(other).is_some() || {
                ready.push(sender);
                false
            }
        });
        for (&sender, index) in
            std::mem::take(delivered).iter().filter(|&(&sender, _)| log.delivered(sender).index > 0)
        {
            delivered.observe(sender, index);
        }
    }
}
