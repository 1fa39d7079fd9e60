//! Total order, as every node follows it: the cuts that the voters agree on are one more stream,
//! and name the runs of records to deliver.
//!
//! The order is causal by construction: what a node delivers is in a cut, so whatever it sends
//! afterwards can only be in a later one.

use std::{collections::VecDeque, time::Duration};

use rustc_hash::FxHashSet;

use super::relics::Relics;
use crate::{
    protocol::{
        Time,
        context::Context,
        membership::Peer,
        sequencer::MAX_RETIRED_ORDERED,
        store::{Checkpoint, Store},
    },
    wire::{Age, Control, Run, SenderId},
};

/// A stream that no cut has mentioned for this long may be behind the sequence.
const RESYNC_TIME: Duration = Duration::from_secs(2);
/// By then a member's profile has come, if it has one, or the member has been found dead.
const PROFILE_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Total {
    /// What is left of the current cut.
    runs: VecDeque<Run>,
    relics: Relics,
    /// Whether cuts after the current one are lost.
    broken: bool,
    /// Streams whose cursor is known to be in step with the cuts.
    placed: FxHashSet<SenderId>,
    /// When this node last asked the leader where the streams stand, and whether it must again.
    resynced: Time,
    resync_due: bool,
    /// The place of that request in this node's stream, or one before it.
    resync_index: u64,
}

impl Total {
    /// A voter has found the cuts up to `inherited` on its disk.
    pub fn new(inherited: u64) -> Self {
        Self { relics: Relics::new(inherited), ..Self::default() }
    }

    pub fn note_lost_cuts(&mut self) {
        self.broken = true;
    }

    /// The stream whose next record the sequence needs, be it here or not.
    pub fn awaited(&self) -> Option<SenderId> {
        self.runs.front().map(|run| run.sender)
    }

    /// The stream whose next record may be delivered.
    pub fn next(&mut self, cx: &mut Context, store: &mut Store) -> Option<SenderId> {
        // Skips are heard of in turn, and one of them may be of cuts.
        while store.skips.is_empty() {
            let Some(&run) = self.runs.front() else {
                self.open_next_cut(cx, store)?;
                continue;
            };
            if self.relics.hold_up(cx, store, &self.runs) {
                return None;
            }
            if let Some(stream) = store.get(run.sender) {
                self.placed.insert(run.sender);
                if stream.delivered().index < run.to.index {
                    pass_over_earlier(cx, store, run)?;
                    self.relics.note_delivery(cx, run.sender);
                    return Some(run.sender);
                }
            }
            self.runs.pop_front();
        }
        None
    }

    fn open_next_cut(&mut self, cx: &mut Context, store: &mut Store) -> Option<()> {
        if std::mem::take(&mut self.broken) {
            self.placed.clear();
            // The answer to the last request may have been among the lost.
            self.resync_index = 0;
        }
        let cut = store.take(cx, SenderId::CUTS)?;
        self.relics.note_cut(&cut);
        if let Some(Control::Cut(runs)) = cut.record.control() {
            self.runs = runs.into_iter().filter(is_of_a_node).collect();
        }
        Some(())
    }

    pub fn is_resync_due(&self) -> bool {
        self.resync_due
    }

    pub fn take_controls(&mut self) -> Vec<Control> {
        std::mem::take(&mut self.resync_due).then_some(Control::Resync).into_iter().collect()
    }

    pub fn sweep(&mut self, cx: &mut Context, store: &mut Store) {
        self.placed.retain(|&sender| store.get(sender).is_some());
        // One request at a time: without a leader they would pile up.
        if store.delivered(cx.id).index < self.resync_index || cx.now.since(self.resynced) < RESYNC_TIME {
            return;
        }
        let (mut is_adrift, mut forgotten) = (false, Vec::new());
        for (sender, stream) in store.iter().filter(|&(sender, _)| sender != SenderId::CUTS) {
            is_adrift |= !self.placed.contains(&sender)
                && stream.delivered() < stream.head
                && cx.now.since(stream.moved) >= RESYNC_TIME;
            // By then the voters have waited out an outage and a hole, or have retired the stream.
            let expiry = stream.moved + cx.settings.retain * 2;
            if stream.next().is_some() && !cx.roster.is_live(sender) && expiry <= cx.now {
                let was_asked = self.resync_index > 0 && expiry <= self.resynced && self.runs.is_empty();
                let was_left_out = was_asked && may_never_be_ordered(cx, store);
                is_adrift |= !was_left_out;
                forgotten.extend(was_left_out.then_some((sender, stream.head)));
            }
        }
        for (sender, end) in forgotten {
            store.skip(cx, sender, Checkpoint::at(end, cx.now));
        }
        if is_adrift {
            self.resync_index = store.get(cx.id).map_or(0, |own| own.head.index) + 1;
            (self.resynced, self.resync_due) = (cx.now, true);
        }
    }
}

/// A leader orders a retired stream when it is asked to, unless it is of the first release or has
/// retired too many since.
fn may_never_be_ordered(cx: &Context, store: &Store) -> bool {
    let is_old_voter = |peer: &Peer| {
        let is_settled = peer.state.is_live() && cx.watched(peer.since) >= PROFILE_TIME;
        is_settled && peer.profile.is_none() && cx.settings.voters.contains(&peer.name)
    };
    store.retired().count() > MAX_RETIRED_ORDERED || cx.roster.iter().any(is_old_voter)
}

pub(super) fn is_of_a_node(run: &Run) -> bool {
    run.sender > SenderId::CUTS
}

/// Records before a run were ordered by cuts that this node lost, or that came before its start.
/// Only their own dates say which, so they are fetched too. `None` until the cursor has a record of the run.
fn pass_over_earlier(cx: &mut Context, store: &mut Store, run: Run) -> Option<()> {
    loop {
        let next = store.next(run.sender)?;
        if next.record.index() > run.from.index {
            return (next.record.index() <= run.to.index).then_some(());
        }
        store.skip(cx, run.sender, next.checkpoint());
    }
}

/// A cut from `born` shows how far its senders have come, so repair can begin before it is in turn.
pub fn note_heads(cx: &mut Context, store: &mut Store, runs: &[Run], born: Time) {
    let witness = store.get(SenderId::CUTS).and_then(|cuts| cuts.witness);
    for run in runs.iter().filter(|run| is_of_a_node(run) && run.from != run.to && run.age != Age::UNKNOWN) {
        store.note_head(cx, run.sender, run.to, born - run.age.span(), witness.unwrap_or(run.sender));
    }
}
