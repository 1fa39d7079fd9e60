//! Under total order: the runs that a voter knows only from its disk.
//!
//! After a restart of the whole cluster nobody has their records, and waiting for those would stop
//! delivery for the retention time. So they are passed over, unless this node has reason to think that
//! a holder is left. If the stream turns up after all, it is adrift, and ends in a gap.

use std::{collections::VecDeque, time::Duration};

use super::total::is_of_a_node;
use crate::{
    protocol::{
        Time,
        context::Context,
        membership::Peer,
        store::{Store, Stored},
    },
    wire::{Age, Control, Run, SenderId},
};

/// Time for digests to bring word of a sender.
const DIGEST_TIME: Duration = Duration::from_secs(2);
/// Time for the failure detector to tell who is left of the nodes from before.
const VERDICT_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Relics {
    /// The date of the current cut, and when it came.
    born: Time,
    arrived: Time,
    /// Whether the sequence has reached a live sender. Nothing after that is from before a restart.
    are_over: bool,
    /// The last cut that this node found on its own disk, and whether the current one is among those.
    inherited: u64,
    is_inherited: bool,
}

impl Relics {
    pub fn new(inherited: u64) -> Self {
        Self { inherited, ..Self::default() }
    }

    pub fn note_cut(&mut self, cut: &Stored) {
        (self.born, self.arrived) = (cut.born, cut.arrived);
        self.is_inherited = cut.record.index() <= self.inherited;
    }

    pub fn note_delivery(&mut self, cx: &Context, sender: SenderId) {
        self.are_over = self.are_over || cx.roster.is_live(sender);
    }

    /// Whether it is too early to say what becomes of the first of `runs`. Once it is not, a run
    /// that is to be waited for has a stream.
    pub fn hold_up(&self, cx: &mut Context, store: &mut Store, runs: &VecDeque<Run>) -> bool {
        let Some(run) = runs.front().filter(|run| is_unheard_of(store, run)) else { return false };
        if !self.are_over && store.get(run.sender).is_none() {
            let is_from_before = |peer: &Peer| {
                peer.id == run.sender || (!peer.state.is_live() && cx.settings.voters.contains(&peer.name))
            };
            let overlaps = cx.roster.iter().any(is_from_before);
            let knows_all = cx.roster_agreed >= self.arrived || cx.roster.live_count() == 1;
            if !knows_all || cx.watched(self.arrived) < if overlaps { VERDICT_TIME } else { DIGEST_TIME } {
                return true;
            }
            if overlaps && (cx.roster.is_live(run.sender) || is_anyone_missing(cx)) {
                for (run, born) in self.unheard_of(store, runs) {
                    store.note_head(cx, run.sender, run.to, born, run.sender);
                }
            } else if has_departed(cx, run.sender) && !self.is_inherited {
                // It ran in this node's time, so its messages may be owed, and need a gap. Only the live
                // members can have them, so the search ends when those have said no.
                let mut met = self.unheard_of(store, runs);
                met.retain(|(run, _)| has_departed(cx, run.sender));
                for (run, born) in met {
                    store.note_head(cx, run.sender, run.to, born, run.sender);
                    if let Some(stream) = store.get_mut(run.sender) {
                        stream.heirs = Some(0);
                    }
                }
            } else {
                return false;
            }
        }
        store.note_head(cx, run.sender, run.to, self.born, run.sender);
        false
    }

    /// All such runs that have come, with their cuts' dates. They are sought together, so that one wait serves.
    fn unheard_of(&self, store: &Store, current: &VecDeque<Run>) -> Vec<(Run, Time)> {
        let mut runs: Vec<_> = current.iter().map(|&run| (run, self.born)).collect();
        let next = store.delivered(SenderId::CUTS).index + 1;
        for cut in store.get(SenderId::CUTS).into_iter().flat_map(|cuts| cuts.held_from(next)) {
            if let Some(Control::Cut(later)) = cut.record.control() {
                runs.extend(later.into_iter().filter(is_of_a_node).map(|run| (run, cut.born)));
            }
        }
        runs.retain(|(run, _)| is_unheard_of(store, run));
        runs
    }
}

fn has_departed(cx: &Context, sender: SenderId) -> bool {
    cx.roster.get(sender).is_some_and(|peer| !peer.state.is_live())
}

fn is_unheard_of(store: &Store, run: &Run) -> bool {
    let head = || store.get(run.sender).map_or_else(|| store.delivered(run.sender), |stream| stream.head);
    run.age == Age::UNKNOWN && run.from != run.to && head() < run.to
}

/// Whether a member may be across a partition: it is silent, and has not started again.
fn is_anyone_missing(cx: &Context) -> bool {
    let has_successor = |old: &Peer| cx.roster.iter().any(|new| new.state.is_live() && new.name == old.name);
    !cx.roster.out_of_reach().into_iter().all(has_successor)
}
