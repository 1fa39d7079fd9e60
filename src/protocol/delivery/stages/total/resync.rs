//! Finds the streams whose turn this node may have missed.
//!
//! Records may have been ordered by a cut that this node lost, or that came before its start. If their sender says
//! no more, no later cut names it, and they would wait for ever. So the node publishes a *resync* request, and the
//! leader answers with a cut that says where every stream stands.

use std::time::Duration;

use rustc_hash::FxHashSet;

use crate::{
    protocol::{
        delivery::{
            loss::Cause,
            stages::stage::{Facts, PassOver},
        },
        log::Checkpoint,
        settings::Settings,
        time::Time,
    },
    wire::SenderId,
};

/// How many of the latest closed streams the leader looks at for a resync. Its ledger remembers twice as many
/// senders, or it would order them again and again.
pub const MAX_TOMBSTONES_ORDERED: usize = 2048;
/// A stream that no cut has named for this long may have missed its turn.
const RESYNC_TIME: Duration = Duration::from_secs(2);

pub struct Resync {
    /// How long a departed sender's records wait for a cut. The voters may first wait for a majority to hold them, and
    /// then search for a hole among them. After both, they have ordered the records or closed the stream.
    patience: Duration,
    /// Streams whose cursor is known to be in step with the cuts.
    in_step: FxHashSet<SenderId>,
    /// Whether a request is to be published.
    pub is_due: bool,
    /// When the last request was made.
    asked: Time,
    /// The index of the last request in this node's stream, or a lower one if other records went first. The leader
    /// orders a request like any record, so its delivery shows that the leader has seen it.
    request_index: u64,
}

impl Resync {
    pub fn new(settings: &Settings) -> Self {
        Self {
            patience: settings.retain * 2,
            in_step: FxHashSet::default(),
            is_due: false,
            asked: Time::default(),
            request_index: 0,
        }
    }

    pub fn note_in_step(&mut self, sender: SenderId) {
        self.in_step.insert(sender);
    }

    /// Any stream may have had a turn in the lost cuts, and the answer to the last request may have been there.
    pub fn note_lost_cuts(&mut self) {
        self.in_step.clear();
        self.request_index = 0;
    }

    /// Makes a request if one is needed, and returns the records that no request can help. The order waits for
    /// the stream `awaited`.
    pub fn sweep(&mut self, facts: Facts<'_>, awaited: Option<SenderId>) -> Vec<PassOver> {
        let (Facts { peers, hold_back, .. }, now) = (facts, facts.clock.now);
        self.in_step.retain(|&sender| hold_back.log.get(sender).is_some());
        // One request at a time: without a leader they would pile up.
        if hold_back.delivered(peers.me).index < self.request_index || now.since(self.asked) < RESYNC_TIME {
            return Vec::new();
        }
        let (mut is_needed, mut hopeless) = (false, Vec::new());
        for (sender, stream) in hold_back.log.iter().filter(|&(sender, _)| sender != SenderId::CUTS) {
            let is_in_step = self.in_step.contains(&sender) || awaited == Some(sender);
            is_needed |= !is_in_step
                && hold_back.delivered(sender) < stream.head
                && now.since(stream.moved) >= RESYNC_TIME;
            // The voters may have closed a departed sender's stream with these records unordered.
            let deadline = stream.moved + self.patience;
            if hold_back.next(sender).is_some() && !peers.roster.is_live(sender) && deadline <= now {
                let was_answered = self.request_index > 0 && deadline <= self.asked && awaited.is_none();
                // A leader orders a closed stream when it is asked to, unless it has closed too many since. Only then may a
                // node give such records up by itself; otherwise others could deliver them later.
                if was_answered && hold_back.log.tombstones().count() > MAX_TOMBSTONES_ORDERED {
                    let through = Checkpoint::at(stream.head, now);
                    hopeless.push(PassOver { sender, through, cause: Cause::NeverOrdered });
                } else {
                    is_needed = true;
                }
            }
        }
        if is_needed {
            self.request_index = hold_back.log.get(peers.me).map_or(0, |own| own.head.index) + 1;
            (self.asked, self.is_due) = (now, true);
        }
        hopeless
    }
}
