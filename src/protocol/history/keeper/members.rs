//! What the members tell each other of their histories.

use std::time::Duration;

use rustc_hash::FxHashSet;

use super::History;
use crate::{
    protocol::{
        delivery::{Deliverer, Entry, HoldBack},
        env::Env,
        history::handover::Handover,
        log::{Checkpoint, Tombstones},
        peers::Peers,
        time::{Clock, Time},
    },
    wire::{Extents, Head, SenderId},
};

impl History {
    pub fn watermarks(&self) -> &Tombstones {
        &self.watermarks
    }

    /// Returns whether that was news.
    pub(super) fn raise_watermark(&mut self, sender: SenderId, end: Checkpoint) -> bool {
        let is_news = sender > SenderId::CUTS
            && end.date > self.watermarks.horizon()
            && end.mark.index > self.watermarks.get(sender).map_or(0, |known| known.mark.index);
        if is_news {
            self.watermarks.insert(sender, end);
        }
        is_news
    }

    pub fn merge_watermark(
        &mut self,
        clock: &Clock,
        hold_back: &mut HoldBack,
        Head { sender, mark, age }: Head,
    ) {
        let end = Checkpoint::at(mark, clock.date(age));
        // Delivery will never bring what the log has not even heard of.
        let head =
            hold_back.log.get(sender).map_or_else(|| hold_back.delivered(sender), |stream| stream.head);
        if self.raise_watermark(sender, end) && mark.index > head.index {
            hold_back.passed.push(Entry::Hole(sender, end));
        }
    }

    /// Whether this node has what it can get of the history of a member that it has `met` then. If not, it sees to that.
    pub fn has_copied(&mut self, now: Time, met: Time) -> bool {
        let Some((_, copier)) = &mut self.archive else { return false };
        if copier.covers(now, met) {
            return !copier.is_due && !copier.is_copying();
        } else if self.ends.last_round() < met {
            self.ends.ask_again(now);
        } else {
            copier.is_due |= !copier.is_copying();
        }
        self.is_due = true;
        false
    }

    /// Begins to wait for a member that has, if this one keeps any message.
    pub fn hand_over(&mut self, env: &mut Env, timeout: Duration) {
        let has_messages = self.archive.is_some() && self.ends.with_claims().any(|(_, end)| end.messages > 0);
        self.handover = has_messages.then(|| Handover::new(env, timeout));
    }

    /// As [`Handover::advance`].
    pub fn is_handing_over(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        call: impl FnOnce(&mut Env) -> bool,
    ) -> bool {
        self.handover.take_if(|handover| !handover.advance(env, peers, call));
        self.handover.is_some()
    }

    pub fn handle_copied(&mut self, nonce: u32) {
        self.handover.take_if(|handover| handover.call.nonce == nonce);
    }

    pub fn extents(&self, clock: &Clock, deliverer: &Deliverer) -> Extents {
        self.ends.extents(clock, deliverer, !self.is_reading_ahead(deliverer))
    }

    pub fn handle_extents(
        &mut self,
        clock: &Clock,
        hold_back: &mut HoldBack,
        from: SenderId,
        nonce: u32,
        extents: &Extents,
    ) {
        let is_news = |head: &&Head| head.mark.messages > self.ends.known(head.sender).messages;
        let news = Vec::from_iter(extents.ends.iter().chain(&extents.claims).filter(is_news));
        if self.ends.handle_extents(clock, from, nonce, extents) {
            for &Head { sender, mark, age } in news {
                self.store_end(sender, Checkpoint::at(mark, clock.date(age)));
            }
            let only_on_disks = FxHashSet::from_iter(&extents.only_on_disks);
            for &head in extents.ends.iter().chain(&extents.claims) {
                if only_on_disks.contains(&head.sender) {
                    self.merge_watermark(clock, hold_back, head);
                } else if !hold_back.log.knows(head.sender) && self.watermarks.get(head.sender).is_some() {
                    self.ends.remembered.insert(head.sender);
                }
            }
            // The member's ends are closed only with these. If this node knows the sender, that is not of an earlier life.
            for &(sender, mark) in &extents.missed {
                if let Some(stream) = hold_back.log.get(sender) {
                    let end = Checkpoint::at(mark, stream.latest_date(mark.index).min(clock.now));
                    self.ends.claim(clock.now, sender, end);
                }
            }
            self.jump();
        }
    }
}
