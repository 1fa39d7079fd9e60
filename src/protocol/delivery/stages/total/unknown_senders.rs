//! Decides whether to wait for records that a cut names, and that this node has never heard of. A voter publishes a
//! stretch with an unknown age if it knows that stretch only from its disk.
//!
//! After a restart of the whole cluster nobody has their records, and a search for them would stop delivery for
//! the whole search time. After a restart of only the voters, somebody may have them, and they may be owed. A node
//! that has not heard of the records tells the two apart by the first of these rules that applies:
//!
//! 1. If it has a stream of the sender, or has delivered from a live sender already, it seeks them as usual.
//! 2. It waits until a peer has confirmed its roster, and anti-entropy has had time to bring word of the sender.
//! 3. If its roster has the sender or a departed voter, its time overlaps with theirs. It then waits for the
//!    failure detector too. If the sender is live or any member is out of reach, it seeks them as usual.
//! 4. If it has met the sender, and the cut is not from its own disk, it seeks them, but gives up as soon as
//!    the live members have denied.
//! 5. Otherwise they are from before its start, and it goes on without them and without a gap. Should the
//!    stream turn up after all, a resync finds that its turn was missed, and that makes a gap.

use std::time::Duration;

use rustc_hash::FxHashSet;

use super::cut::OpenCut;
use crate::{
    protocol::{
        delivery::{hold_back::HoldBack, stages::stage::Facts, start::Hint},
        log::{Checkpoint, Log},
        peers::{Peer, Roster},
        table::SUMMARY_INTERVAL,
    },
    wire::{Age, SenderId, Stretch},
};

/// Time for anti-entropy to bring word of a sender, even if one summary is lost.
const NEWS_TIME: Duration = SUMMARY_INTERVAL.saturating_mul(2);
/// Time for the failure detector to tell who is left of the nodes from before.
const VERDICT_TIME: Duration = Duration::from_secs(10);

/// What to do about the first stretch of the current cut.
pub enum Ruling {
    TooEarly,
    /// Open streams for these, so that the order waits for them.
    Seek(Vec<Hint>),
    /// Deliver it if its sender has a stream, and otherwise leave it out.
    GoOn,
}

pub struct UnknownSenders {
    /// The last cut that this node found on its own disk.
    inherited: u64,
    /// Whether a live sender's record has been delivered. The cuts after that were decided in this life of the cluster.
    has_reached_the_present: bool,
    /// Whether repair has been asked for the cut's first stretch. It is asked only once: if that opened no stream, the
    /// log has no room for one, and the stretch is left out.
    has_sought: bool,
    /// The senders under rule 4.
    met: FxHashSet<SenderId>,
}

impl UnknownSenders {
    pub fn new(inherited: u64) -> Self {
        Self { inherited, has_reached_the_present: false, has_sought: false, met: FxHashSet::default() }
    }

    pub fn note_delivery(&mut self, roster: &Roster, sender: SenderId) {
        self.has_reached_the_present = self.has_reached_the_present || roster.is_live(sender);
    }

    pub fn note_stretch_done(&mut self) {
        self.has_sought = false;
    }

    /// Under rule 4 no member is out of reach, so the search ends once the live ones have said that they lack the
    /// records.
    pub fn denials_needed(&self, sender: SenderId) -> Option<usize> {
        self.met.contains(&sender).then_some(0)
    }

    pub fn rule(
        &mut self,
        Facts { clock, peers, hold_back }: Facts<'_>,
        voters: &[String],
        cut: &OpenCut,
    ) -> Ruling {
        let Some(first) =
            cut.stretches.front().filter(|first| !self.has_sought && is_unheard_of(hold_back, first))
        else {
            return Ruling::GoOn;
        };
        let (roster, mut hints) = (&peers.roster, Vec::new());
        if !self.has_reached_the_present && hold_back.log.get(first.sender).is_none() {
            let is_departed_voter = |peer: &Peer| !peer.state.is_live() && voters.contains(&peer.name);
            let overlaps = roster.get(first.sender).is_some() || roster.iter().any(is_departed_voter);
            let knows_all = peers.roster_agreed >= cut.arrived || roster.live_count() == 1;
            if !knows_all || clock.watched(cut.arrived) < if overlaps { VERDICT_TIME } else { NEWS_TIME } {
                return Ruling::TooEarly;
            }
            let has_departed = |sender| roster.get(sender).is_some_and(|peer| !peer.state.is_live());
            if overlaps && (roster.is_live(first.sender) || roster.is_anyone_missing()) {
                hints = all_unheard_of(hold_back, cut);
            } else if has_departed(first.sender) && cut.number > self.inherited {
                hints = all_unheard_of(hold_back, cut);
                hints.retain(|hint| has_departed(hint.sender));
                self.met.extend(hints.iter().map(|hint| hint.sender));
            } else {
                return Ruling::GoOn;
            }
        }
        self.has_sought = true;
        hints.push(hint(first, cut));
        Ruling::Seek(hints)
    }

    pub fn sweep(&mut self, log: &Log) {
        self.met.retain(|&sender| log.get(sender).is_some());
    }
}

/// All such stretches in the cuts that have come. They are sought together, so that one wait serves for all.
fn all_unheard_of(hold_back: &HoldBack, current: &OpenCut) -> Vec<Hint> {
    let next = hold_back.delivered(SenderId::CUTS).index + 1;
    let later = hold_back.log.get(SenderId::CUTS).into_iter().flat_map(|cuts| cuts.records_from(next));
    let unheard_of = |cut: &OpenCut| -> Vec<_> {
        cut.stretches
            .iter()
            .filter(|stretch| is_unheard_of(hold_back, stretch))
            .map(|stretch| hint(stretch, cut))
            .collect()
    };
    unheard_of(current).into_iter().chain(later.flat_map(|cut| unheard_of(&OpenCut::new(cut)))).collect()
}

fn is_unheard_of(hold_back: &HoldBack, stretch: &Stretch) -> bool {
    let head = || {
        hold_back
            .log
            .get(stretch.sender)
            .map_or_else(|| hold_back.delivered(stretch.sender), |stream| stream.head)
    };
    stretch.age == Age::UNKNOWN && stretch.from != stretch.to && head() < stretch.to
}

/// The records are at least as old as their cut.
fn hint(stretch: &Stretch, cut: &OpenCut) -> Hint {
    Hint { sender: stretch.sender, reached: Checkpoint::at(stretch.to, cut.date), informant: stretch.sender }
}
