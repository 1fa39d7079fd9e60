//! Causal order. A record names only its *frontier*: what its sender delivered since its previous record, less
//! what those records name themselves. The order carries the rest, so the metadata follows how many speak at once,
//! and not how many speak at all.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    fifo::Fifo,
    stage::{Facts, Stage, Step},
};
use crate::{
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
    /// Each is a stream, the index that its cursor must reach, and the stream whose next record depends on that.
    waiting: BTreeSet<(SenderId, u64, SenderId)>,
    /// Streams that have lost records, and have delivered no message since.
    after_gap: FxHashSet<SenderId>,
    /// For each stream that has lost records, the index of the last.
    lost_through: FxHashMap<SenderId, u64>,
    /// The streams whose next record follows a gap or depends on one, and lacks nothing else, with its Lamport time.
    held_after_gap: BTreeMap<SenderId, u64>,
    /// The heads that the cursors have yet to pass, of those in the first tables that this node got, and of those that it
    /// has heard of while their streams had yet to start, or lacked their first record. `None` until it has those tables.
    /// A record from before a start mark is like a lost one, but its causes are all among these.
    first_heads: Option<FxHashMap<SenderId, u64>>,
    /// What this node's next record must name: the last index of each stream.
    frontier: BTreeMap<SenderId, u64>,
}

impl Causal {
    pub fn new(me: SenderId) -> Self {
        Self {
            me,
            ready: Fifo::default(),
            waiting: BTreeSet::new(),
            after_gap: FxHashSet::default(),
            held_after_gap: BTreeMap::new(),
            lost_through: FxHashMap::default(),
            first_heads: None,
            frontier: BTreeMap::new(),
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

    /// Lost records named causes that the records after them, or depending on them, do not repeat. But every cause has
    /// an earlier Lamport time than its effect. So such a record is delivered once no stream is known to have, or to
    /// lack, a record with an earlier time.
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
    fn next(&mut self, Facts { peers, hold_back, .. }: Facts<'_>) -> Step {
        if self.first_heads.is_none() && peers.has_tables {
            self.first_heads =
                Some(hold_back.log.iter().map(|(sender, stream)| (sender, stream.head.index)).collect());
        }
        let is_near_start = self.first_heads.as_ref().is_none_or(|heads| !heads.is_empty());
        // A closed stream no longer says where it started.
        let is_before_start = |sender, index| {
            is_near_start
                && index > 0
                && hold_back.log.get(sender).is_none_or(|stream| index <= stream.start_mark().mark.index)
        };
        while let Some(Stored { record, date, .. }) = self.ready.front(hold_back) {
            let (sender, deps) = (record.header.sender, record.deps());

            let unmet = deps.iter().map(|&dep| Hint::of(dep, *date, sender)).find(|dep| {
                hold_back.delivered(dep.sender).index < dep.reached.mark.index
                    && hold_back.log.is_news(dep.sender, dep.reached)
            });
            let may_be_missed = |dep: &Head| {
                is_before_start(dep.sender, dep.mark.index)
                    || self.lost_through.get(&dep.sender).is_some_and(|&last| dep.mark.index <= last)
            };
            let follows_gap =
                self.after_gap.contains(&sender) || is_before_start(sender, record.header.after.index);
            if unmet.is_none() && !follows_gap && !deps.iter().any(may_be_missed) {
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
        self.next_after_gap(hold_back)
            .filter(|_| self.first_heads.is_some())
            .map_or(Step::Wait, Step::Deliver)
    }

    fn notice(&mut self, facts: Facts<'_>, sender: SenderId) {
        if let Some((heads, stream)) = self.first_heads.as_mut().zip(facts.hold_back.log.get(sender))
            && (!stream.is_started() || (stream.held() == stream.start_mark().mark && !stream.is_complete()))
        {
            heads.insert(sender, stream.head.index);
        }
        self.wake(facts.hold_back, sender);
    }

    fn note_taken(&mut self, hold_back: &HoldBack, stored: &Stored) {
        let Header { sender, kind, .. } = stored.record.header;
        // A control may carry the causes of the message behind it, and then stands for them as a message would.
        let deps = if sender != self.me { stored.record.deps() } else { Vec::new() };
        if sender != self.me && (kind != Kind::Control || !deps.is_empty()) {
            self.frontier.insert(sender, stored.record.index());
        }
        for dep in deps {
            if self.frontier.get(&dep.sender).is_some_and(|&index| index <= dep.mark.index) {
                self.frontier.remove(&dep.sender);
            }
        }
        self.wake(hold_back, sender);
    }

    fn note_message(&mut self, sender: SenderId) {
        self.after_gap.remove(&sender);
    }

    fn note_skip(&mut self, skip: &Skip) {
        self.after_gap.insert(skip.sender);
        self.lost_through.insert(skip.sender, skip.to.index);
    }

    /// Forgets the senders that the log has forgotten, and retries the dependencies that got no stream.
    fn sweep(&mut self, Facts { hold_back, .. }: Facts<'_>, _: &mut Monitor) {
        let is_open = |sender| hold_back.log.get(sender).is_some();
        self.after_gap.retain(|&sender| is_open(sender));
        self.waiting.retain(|&(other, _, sender)| {
            if !is_open(other) {
                self.ready.push(sender);
            }
            is_open(other)
        });
        let is_known = |&sender: &SenderId, _: &mut u64| hold_back.delivered(sender).index > 0;
        self.frontier.retain(is_known);
        self.lost_through.retain(is_known);
        self.first_heads.iter_mut().for_each(|heads| {
            heads.retain(|&sender, &mut head| is_open(sender) && hold_back.delivered(sender).index < head)
        });
    }

    fn take_deps(&mut self, clock: &Clock, hold_back: &HoldBack) -> Vec<Head> {
        let dep = |sender| {
            hold_back.cursor(sender).map(|Checkpoint { mark, date }| Head {
                sender,
                mark,
                age: clock.age(date),
            })
        };
        std::mem::take(&mut self.frontier).into_keys().filter_map(dep).collect()
    }

    fn describe_waits(&self, _: Facts<'_>, next_of: &dyn Fn(SenderId) -> String) -> Vec<String> {
        let describe =
            |&(other, _, sender)| format!("{}, which {} depends on", next_of(other), next_of(sender));
        self.waiting.iter().map(describe).collect()
    }
}
