//! Total order, as every node follows it: the cuts that the voters agree on are one more stream,
//! and name the runs of records to deliver.
//!
//! The order is causal by construction: what a node delivers is in a cut, so whatever it sends
//! afterwards can only be in a later one.

use std::{collections::VecDeque, time::Duration};

use rustc_hash::FxHashSet;

use crate::{
    protocol::{Time, context::Context, store::Store},
    wire::{Age, Control, Run, SenderId},
};

/// A stream that no cut has mentioned for this long may be behind the sequence.
const RESYNC_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Total {
    /// What is left of the current cut.
    runs: VecDeque<Run>,

    /// Streams whose cursor is known to be in step with the cuts.
    placed: FxHashSet<SenderId>,
    /// Whether any cut that this node was owed has been lost.
    broken: bool,
    /// When this node last asked the leader where the streams stand, and whether it must again.
    resynced: Time,
    resync_due: bool,
    /// The place of that request in this node's stream, or one before it.
    resync_index: u64,
}

impl Total {
    pub fn note_lost_cuts(&mut self) {
        // The answer to the last request may have been among them.
        (self.broken, self.resync_index) = (true, 0);
        self.placed.clear();
    }

    /// The stream whose next record the sequence needs, be it here or not.
    pub fn awaited(&self) -> Option<SenderId> {
        self.runs.front().map(|run| run.sender)
    }

    /// The stream whose next record may be delivered.
    pub fn next(&mut self, cx: &mut Context, store: &mut Store) -> Option<SenderId> {
        loop {
            // Skips are heard of in turn, and one of them may be of cuts.
            if !store.skips.is_empty() {
                return None;
            }
            let Some(&run) = self.runs.front() else {
                let cut = store.take(cx, SenderId::CUTS)?;

                if let Some(Control::Cut(runs)) = cut.record.control() {
                    self.runs = runs.into_iter().filter(|run| run.sender > SenderId::CUTS).collect();
                }
                continue;
            };
            if store.delivered(run.sender).index < run.to.index && !self.place(cx, store, run) {
                return None;
            }
            if store.delivered(run.sender).index < run.to.index && store.get(run.sender).is_some() {
                return store.next(run.sender).map(|_| run.sender);
            }
            if store.get(run.sender).is_some() {
                self.placed.insert(run.sender);
            }
            self.runs.pop_front();
        }
    }

    /// Brings a stream's cursor to the beginning of a run. False if that has to wait.
    fn place(&mut self, cx: &mut Context, store: &mut Store, run: Run) -> bool {
        let Some(stream) = store.get(run.sender) else { return true };
        if !stream.is_started() {
            return false;
        }
        // Records before the run were ordered by cuts that this node lost, or that came before its start.
        let is_young = |date: Time| date >= cx.started;
        let owed = self.broken
            || stream.next().is_some_and(|next| is_young(next.born))
            || cx.roster.get(run.sender).is_some_and(|peer| is_young(peer.born));
        self.placed.insert(run.sender);
        store.skip(cx, run.sender, run.from, owed);
        true
    }

    pub fn is_resync_due(&self) -> bool {
        self.resync_due
    }

    pub fn take_controls(&mut self) -> Vec<Control> {
        std::mem::take(&mut self.resync_due).then_some(Control::Resync).into_iter().collect()
    }

    pub fn sweep(&mut self, cx: &Context, store: &Store) {
        self.placed.retain(|&sender| store.get(sender).is_some());
        let is_adrift = store.iter().any(|(sender, stream)| {
            let unplaced = sender != SenderId::CUTS && !self.placed.contains(&sender);
            unplaced && stream.delivered() < stream.head && cx.now.since(stream.moved) >= RESYNC_TIME
        });
        // One request at a time: without a leader they would pile up.
        let answered = store.delivered(cx.id).index >= self.resync_index;
        if is_adrift && answered && cx.now.since(self.resynced) >= RESYNC_TIME {
            self.resync_index = store.get(cx.id).map_or(0, |own| own.head.index) + 1;
            (self.resynced, self.resync_due) = (cx.now, true);
        }
    }
}

/// A cut from `born` shows how far its senders have come, so repair can begin before it is in turn.
pub fn note_heads(cx: &mut Context, store: &mut Store, runs: &[Run], born: Time) {
    let witness = store.get(SenderId::CUTS).and_then(|cuts| cuts.witness);
    for run in runs.iter().filter(|run| run.from != run.to && run.sender > SenderId::CUTS) {
        let is_unknown = run.age == Age::UNKNOWN;
        let date = if is_unknown { born } else { born - run.age.span() };
        store.note_head(cx, run.sender, run.to, date, witness.unwrap_or(run.sender));
        if let Some(stream) = store.get_mut(run.sender) {
            stream.orphaned |= is_unknown;
        }
    }
}
