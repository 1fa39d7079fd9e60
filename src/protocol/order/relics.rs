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
}

impl Relics {
    pub fn note_cut(&mut self, cut: &Stored) {
        (self.born, self.arrived) = (cut.born, cut.arrived);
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
            if !(overlaps && (cx.roster.is_live(run.sender) || is_anyone_missing(cx))) {
                return false;
            }
            self.seek_all(cx, store, runs);
        }
        store.note_head(cx, run.sender, run.to, self.born, run.sender);
        false
    }

    /// Starts the search for all the runs that have come, so that one wait serves for them all.
    fn seek_all(&self, cx: &mut Context, store: &mut Store, current: &VecDeque<Run>) {
        let mut runs: Vec<_> = current.iter().map(|&run| (run, self.born)).collect();
        let next = store.delivered(SenderId::CUTS).index + 1;
        for cut in store.get(SenderId::CUTS).into_iter().flat_map(|cuts| cuts.held_from(next)) {
            if let Some(Control::Cut(later)) = cut.record.control() {
                runs.extend(later.into_iter().filter(is_of_a_node).map(|run| (run, cut.born)));
            }
        }
        runs.retain(|(run, _)| is_unheard_of(store, run));
        for (run, born) in runs {
            store.note_head(cx, run.sender, run.to, born, run.sender);
        }
    }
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
