//! Causal order. A record names only what its sender delivered since its previous record: FIFO
//! order carries the rest, so the metadata follows recent activity and not the cluster's size.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashSet;

use super::{
    fifo::Fifo,
    stage::{Facts, PassOver, Stage, Step},
};
use crate::{
    clock::VectorClock,
    protocol::{
        delivery::{hold_back::HoldBack, loss::Skip, start::Hint},
        log::{Checkpoint, Stored, Stream},
        monitor::Monitor,
        time::Clock,
    },
    wire::{Head, Header, Kind, SenderId},
};

pub struct Causal {
    me: SenderId,
    ready: Fifo,
    /// A stream, the index that it must reach, and the stream that waits for that.
    waiting: BTreeSet<(SenderId, u64, SenderId)>,
    /// Streams that have lost records, and have delivered no message since.
    after_gap: FxHashSet<SenderId>,
    /// Those of them whose next record has all the dependencies that it names, with its Lamport time.
    held_after_gap: BTreeMap<SenderId, u64>,
    /// The records delivered since this node's previous record.
    delivered: VectorClock<SenderId>,
}

impl Causal {
    pub fn new(me: SenderId) -> Self {
        Self {
            me,
            ready: Fifo::default(),
            waiting: BTreeSet::new(),
            after_gap: FxHashSet::default(),
            held_after_gap: BTreeMap::new(),
            delivered: VectorClock::default(),
        }
    }

    /// Looks again at a stream whose cursor may have moved, and at those that waited for that.
    fn wake(&mut self, hold_back: &HoldBack, sender: SenderId) {
        self.ready.push(sender);
        if self.waiting.is_empty() {
            return;
        }
        let reached =
            (sender, 0, SenderId::ANYONE)..(sender, hold_back.delivered(sender).index + 1, SenderId::ANYONE);
        while let Some(&entry) = self.waiting.range(reached.clone()).next() {
            self.waiting.remove(&entry);
            self.ready.push(entry.2);
        }
    }

    /// The records in a gap named dependencies that the later ones do not repeat, so a later one could overtake
    /// its causes. Lamport time stands in for them: such a stream goes on once nothing earlier is known to wait.
    fn next_after_gap(&mut self, hold_back: &HoldBack) -> Option<SenderId> {
        let next_time = |sender| hold_back.next(sender).map(|next| next.record.header.time);
        self.held_after_gap.retain(|&sender, &mut time| next_time(sender) == Some(time));
        let (&sender, &time) = self.held_after_gap.iter().min_by_key(|&(_, time)| time)?;
        let is_earlier = |(other, stream): (SenderId, &Stream)| match next_time(other) {
            Some(next) => next < time,
            None => !stream.is_complete() && hold_back.heard(other) < time,
        };
        (!hold_back.log.iter().any(is_earlier)).then_some(sender)
    }
}

impl Stage for Causal {
    fn next(&mut self, Facts { hold_back, .. }: Facts<'_>) -> Step {
        while let Some(Stored { record, date, .. }) = self.ready.front(hold_back) {
            let sender = record.header.sender;
            let unmet = record.deps().into_iter().map(|dep| Hint::of(dep, *date, sender)).find(|dep| {
                hold_back.delivered(dep.sender).index < dep.reached.mark.index
                    && hold_back.log.is_news(dep.sender, dep.reached)
            });
            if unmet.is_none() && !self.after_gap.contains(&sender) {
                return Step::Deliver(sender);
            }
            self.ready.drop_front();
            if let Some(dep) = unmet {
                self.waiting.insert((dep.sender, dep.reached.mark.index, sender));
                // It may be its sender's last record, which leaves no hole for repair to find.
                return Step::Need(vec![dep]);
            }
            self.held_after_gap.insert(sender, record.header.time);
        }
        self.next_after_gap(hold_back).map_or(Step::Wait, Step::Deliver)
    }

    fn notice(&mut self, facts: Facts<'_>, sender: SenderId) {
        self.wake(facts.hold_back, sender);
    }

    fn note_taken(&mut self, hold_back: &HoldBack, stored: &Stored) {
        let Header { sender, kind, .. } = stored.record.header;
        if sender != self.me && kind != Kind::Control {
            self.delivered.observe(sender, stored.record.index());
        }
        self.wake(hold_back, sender);
    }

    fn note_message(&mut self, sender: SenderId) {
        self.after_gap.remove(&sender);
    }

    fn note_skip(&mut self, skip: &Skip) {
        if skip.is_recent {
            self.after_gap.insert(skip.sender);
        }
    }

    /// Forgets the senders that the log has forgotten, and retries the dependencies that got no stream.
    fn sweep(&mut self, Facts { hold_back, .. }: Facts<'_>, _: &mut Monitor) -> Vec<PassOver> {
        let is_open = |sender| hold_back.log.get(sender).is_some();
        self.after_gap.retain(|&sender| is_open(sender));
        self.waiting.retain(|&(other, _, sender)| {
            if !is_open(other) {
                self.ready.push(sender);
            }
            is_open(other)
        });
        for (&sender, index) in std::mem::take(&mut self.delivered).iter() {
            if hold_back.delivered(sender).index > 0 {
                self.delivered.observe(sender, index);
            }
        }
        Vec::new()
    }

    fn take_deps(&mut self, clock: &Clock, hold_back: &HoldBack) -> Vec<Head> {
        let dep = |(&sender, _): (&SenderId, u64)| {
            hold_back.cursor(sender).map(|Checkpoint { mark, date }| Head {
                sender,
                mark,
                age: clock.age(date),
            })
        };
        std::mem::take(&mut self.delivered).iter().filter_map(dep).collect()
    }

    fn describe_waits(&self, _: Facts<'_>, next_of: &dyn Fn(SenderId) -> String) -> Vec<String> {
        let describe =
            |&(other, _, sender)| format!("{}, which {} depends on", next_of(other), next_of(sender));
        self.waiting.iter().map(describe).collect()
    }
}
