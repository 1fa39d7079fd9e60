//! Total order, as every node follows it: the cuts that the voters agree on are one more stream,
//! and name the stretches of records to deliver.
//!
//! The order is causal by construction: what a node delivers is in a cut, so whatever it sends
//! afterwards can only be in a later one.

use std::{collections::VecDeque, time::Duration};

use rustc_hash::FxHashSet;

use super::unknown_senders::Relics;
use crate::{
    protocol::{
        context::Context,
        log::{Checkpoint, Log},
        peers::Peer,
        time::Time,
        voters::MAX_TOMBSTONES_ORDERED,
    },
    wire::{Age, Control, SenderId, Stretch},
};

/// A stream that no cut has mentioned for this long may be behind the sequence.
const RESYNC_TIME: Duration = Duration::from_secs(2);
/// By then a member's profile has come, if it has one, or the member has been found dead.
const PROFILE_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Total {
    /// What is left of the current cut.
    stretches: VecDeque<Stretch>,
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
        self.stretches.front().map(|stretch| stretch.sender)
    }

    /// The stream whose next record may be delivered.
    pub fn next(&mut self, cx: &mut Context, log: &mut Log) -> Option<SenderId> {
        // Skips are heard of in turn, and one of them may be of cuts.
        while log.skips.is_empty() {
            let Some(&stretch) = self.stretches.front() else {
                self.open_next_cut(cx, log)?;
                continue;
            };
            if self.relics.hold_up(cx, log, &self.stretches) {
                return None;
            }
            if let Some(stream) = log.get(stretch.sender) {
                self.placed.insert(stretch.sender);
                if stream.delivered().index < stretch.to.index {
                    pass_over_earlier(cx, log, stretch)?;
                    self.relics.note_delivery(cx, stretch.sender);
                    return Some(stretch.sender);
                }
            }
            self.stretches.pop_front();
        }
        None
    }

    fn open_next_cut(&mut self, cx: &mut Context, log: &mut Log) -> Option<()> {
        if std::mem::take(&mut self.broken) {
            self.placed.clear();
            // The answer to the last request may have been among the lost.
            self.resync_index = 0;
        }
        let cut = log.take(cx, SenderId::CUTS)?;
        self.relics.note_cut(&cut);
        if let Some(Control::Cut(stretches)) = cut.record.control() {
            self.stretches = stretches.into_iter().filter(is_of_a_node).collect();
        }
        Some(())
    }

    pub fn is_resync_due(&self) -> bool {
        self.resync_due
    }

    pub fn take_controls(&mut self) -> Vec<Control> {
        std::mem::take(&mut self.resync_due).then_some(Control::Resync).into_iter().collect()
    }

    pub fn sweep(&mut self, cx: &mut Context, log: &mut Log) {
        self.placed.retain(|&sender| log.get(sender).is_some());
        // One request at a time: without a leader they would pile up.
        if log.delivered(cx.id).index < self.resync_index || cx.now.since(self.resynced) < RESYNC_TIME {
            return;
        }
        let (mut is_adrift, mut forgotten) = (false, Vec::new());
        for (sender, stream) in log.iter().filter(|&(sender, _)| sender != SenderId::CUTS) {
            is_adrift |= !self.placed.contains(&sender)
                && stream.delivered() < stream.head
                && cx.now.since(stream.moved) >= RESYNC_TIME;
            // By then the voters have waited out an outage and a hole, or have retired the stream.
            let expiry = stream.moved + cx.settings.retain * 2;
            if stream.next().is_some() && !cx.roster.is_live(sender) && expiry <= cx.now {
                let was_asked = self.resync_index > 0 && expiry <= self.resynced && self.stretches.is_empty();
                let was_left_out = was_asked && may_never_be_ordered(cx, log);
                is_adrift |= !was_left_out;
                forgotten.extend(was_left_out.then_some((sender, stream.head)));
            }
        }
        for (sender, end) in forgotten {
            log.skip(cx, sender, Checkpoint::at(end, cx.now));
        }
        if is_adrift {
            self.resync_index = log.get(cx.id).map_or(0, |own| own.head.index) + 1;
            (self.resynced, self.resync_due) = (cx.now, true);
        }
    }
}

/// A leader orders a retired stream when it is asked to, unless it is of the first release or has
/// retired too many since.
fn may_never_be_ordered(cx: &Context, log: &Log) -> bool {
    let is_old_voter = |peer: &Peer| {
        let is_settled = peer.state.is_live() && cx.watched(peer.since) >= PROFILE_TIME;
        is_settled && peer.profile.is_none() && cx.settings.voters.contains(&peer.name)
    };
    log.tombstones().count() > MAX_TOMBSTONES_ORDERED || cx.roster.iter().any(is_old_voter)
}

pub(super) fn is_of_a_node(stretch: &Stretch) -> bool {
    stretch.sender > SenderId::CUTS
}

/// Records before a stretch were ordered by cuts that this node lost, or that came before its start.
/// Only their own dates say which, so they are fetched too. `None` until the cursor has a record of the stretch.
fn pass_over_earlier(cx: &mut Context, log: &mut Log, stretch: Stretch) -> Option<()> {
    loop {
        let next = log.next(stretch.sender)?;
        if next.record.index() > stretch.from.index {
            return (next.record.index() <= stretch.to.index).then_some(());
        }
        log.skip(cx, stretch.sender, next.checkpoint());
    }
}

/// A cut from `date` shows how far its senders have come, so repair can begin before it is in turn.
pub fn note_heads(cx: &mut Context, log: &mut Log, stretches: &[Stretch], date: Time) {
    let informant = log.get(SenderId::CUTS).and_then(|cuts| cuts.informant);
    for stretch in stretches
        .iter()
        .filter(|stretch| is_of_a_node(stretch) && stretch.from != stretch.to && stretch.age != Age::UNKNOWN)
    {
        log.note_head(
            cx,
            stretch.sender,
            stretch.to,
            date - stretch.age.span(),
            informant.unwrap_or(stretch.sender),
        );
    }
}
