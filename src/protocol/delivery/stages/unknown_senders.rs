//! Under total order: the stretches that a voter knows only from its disk.
//!
//! After a restart of the whole cluster nobody has their records, and waiting for those would stop
//! delivery for the retention time. So they are passed over, unless this node has reason to think that
//! a holder is left. If the stream turns up after all, it is adrift, and ends in a gap.

use std::{collections::VecDeque, time::Duration};

use super::total::is_of_a_node;
use crate::{
    protocol::{
        context::Context,
        log::{Log, Stored},
        peers::Peer,
        time::Time,
    },
    wire::{Age, Control, SenderId, Stretch},
};

/// Time for anti_entropy to bring word of a sender.
const DIGEST_TIME: Duration = Duration::from_secs(2);
/// Time for the failure detector to tell who is left of the nodes from before.
const VERDICT_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Relics {
    /// The date of the current cut, and when it came.
    date: Time,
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
        (self.date, self.arrived) = (cut.date, cut.arrived);
        self.is_inherited = cut.record.index() <= self.inherited;
    }

    pub fn note_delivery(&mut self, cx: &Context, sender: SenderId) {
        self.are_over = self.are_over || cx.roster.is_live(sender);
    }

    /// Whether it is too early to say what becomes of the first of `stretches`. Once it is not, a stretch
    /// that is to be waited for has a stream.
    pub fn hold_up(&self, cx: &mut Context, log: &mut Log, stretches: &VecDeque<Stretch>) -> bool {
        let Some(stretch) = stretches.front().filter(|stretch| is_unheard_of(log, stretch)) else {
            return false;
        };
        if !self.are_over && log.get(stretch.sender).is_none() {
            let is_from_before = |peer: &Peer| {
                peer.id == stretch.sender
                    || (!peer.state.is_live() && cx.settings.voters.contains(&peer.name))
            };
            let overlaps = cx.roster.iter().any(is_from_before);
            let knows_all = cx.roster_agreed >= self.arrived || cx.roster.live_count() == 1;
            if !knows_all || cx.watched(self.arrived) < if overlaps { VERDICT_TIME } else { DIGEST_TIME } {
                return true;
            }
            if overlaps && (cx.roster.is_live(stretch.sender) || is_anyone_missing(cx)) {
                for (stretch, date) in self.unheard_of(log, stretches) {
                    log.note_head(cx, stretch.sender, stretch.to, date, stretch.sender);
                }
            } else if has_departed(cx, stretch.sender) && !self.is_inherited {
                // It ran in this node's time, so its messages may be owed, and need a gap. Only the live
                // members can have them, so the search ends when those have said no.
                let mut met = self.unheard_of(log, stretches);
                met.retain(|(stretch, _)| has_departed(cx, stretch.sender));
                for (stretch, date) in met {
                    log.note_head(cx, stretch.sender, stretch.to, date, stretch.sender);
                    if let Some(stream) = log.get_mut(stretch.sender) {
                        stream.heirs = Some(0);
                    }
                }
            } else {
                return false;
            }
        }
        log.note_head(cx, stretch.sender, stretch.to, self.date, stretch.sender);
        false
    }

    /// All such stretches that have come, with their cuts' dates. They are sought together, so that one wait serves.
    fn unheard_of(&self, log: &Log, current: &VecDeque<Stretch>) -> Vec<(Stretch, Time)> {
        let mut stretches: Vec<_> = current.iter().map(|&stretch| (stretch, self.date)).collect();
        let next = log.delivered(SenderId::CUTS).index + 1;
        for cut in log.get(SenderId::CUTS).into_iter().flat_map(|cuts| cuts.records_from(next)) {
            if let Some(Control::Cut(later)) = cut.record.control() {
                stretches.extend(later.into_iter().filter(is_of_a_node).map(|stretch| (stretch, cut.date)));
            }
        }
        stretches.retain(|(stretch, _)| is_unheard_of(log, stretch));
        stretches
    }
}

fn has_departed(cx: &Context, sender: SenderId) -> bool {
    cx.roster.get(sender).is_some_and(|peer| !peer.state.is_live())
}

fn is_unheard_of(log: &Log, stretch: &Stretch) -> bool {
    let head = || log.get(stretch.sender).map_or_else(|| log.delivered(stretch.sender), |stream| stream.head);
    stretch.age == Age::UNKNOWN && stretch.from != stretch.to && head() < stretch.to
}

/// Whether a member may be across a partition: it is silent, and has not started again.
fn is_anyone_missing(cx: &Context) -> bool {
    let has_successor = |old: &Peer| cx.roster.iter().any(|new| new.state.is_live() && new.name == old.name);
    !cx.roster.out_of_reach().into_iter().all(has_successor)
}
