//! Lets delivered records go, oldest first, when they are too old or too many.

use std::time::Duration;

use super::{Log, checkpoints::Checkpoint, stream::Stored, tombstones::End};
use crate::{
    protocol::{context::Context, output::Custody, status::Sample, time::Time},
    wire::{SenderId, Spares},
};

/// By then the copies of a record have all come in, and are counted.
const SETTLE_TIME: Duration = Duration::from_secs(1);

/// A retained record.
#[derive(Clone, Copy)]
pub(super) struct Kept {
    pub sender: SenderId,
    pub index: u64,
    pub since: Time,
}

impl Log {
    /// Evicts until the retained records fit their limit in bytes.
    pub(super) fn trim(&mut self, cx: &mut Context) {
        while self.retained_bytes > cx.settings.retain_bytes && self.evict_oldest(cx) {}
    }

    /// Evicts by age, and closes the streams that have nothing left to do. Due about once a second.
    pub fn sweep(&mut self, cx: &mut Context) {
        while let Some(kept) =
            self.kept.get(self.settled).filter(|kept| cx.now.since(kept.since) >= SETTLE_TIME)
        {
            if let Some(stored) = self.get(kept.sender).and_then(|stream| stream.get(kept.index)) {
                count_copies(cx, stored);
            }
            self.settled += 1;
        }
        // Nobody else has had a chance at what a node accepted before it found the cluster.
        let Some(met) = cx.met_cluster else { return };
        let oldest_allowed = cx.now - cx.settings.retain;
        while self.kept.front().is_some_and(|kept| kept.since.max(met) <= oldest_allowed)
            && self.evict_oldest(cx)
        {}
        self.kept.shrink_to(self.kept.len() * 4);
        cx.spares = Spares::default();

        let Self { streams, tombstones, heads, .. } = self;
        streams.retain(|&sender, stream| {
            let departed = sender != SenderId::CUTS && sender != cx.id && !cx.roster.is_live(sender);
            let done = departed && stream.is_spent() && stream.head_date <= oldest_allowed && !stream.touched;
            if done && stream.head.index > 0 {
                heads.toggle(sender, stream.head.index);
                let at = Checkpoint::at(stream.head, stream.head_date);
                tombstones.insert(sender, End { at, has_begun: stream.first_taken != u64::MAX });
            }
            !done
        });
        streams.shrink_to(streams.len() * 4);
    }

    fn evict_oldest(&mut self, cx: &mut Context) -> bool {
        let Some(kept) = self.kept.pop_front() else { return false };
        let evicted = self.streams.get_mut(&kept.sender).and_then(|stream| stream.evict());
        if let Some(stored) = evicted {
            self.retained_bytes -= stored.cost();
            if self.settled == 0 {
                count_copies(cx, &stored);
            }
            self.note_custody(|| Custody::Evicted(stored.record.clone()));
            stored.record.recycle(&mut cx.spares);
        }
        self.settled = self.settled.saturating_sub(1);
        true
    }
}

fn count_copies(cx: &mut Context, stored: &Stored) {
    let messages = stored.record.header.kind.messages();
    if messages > 0 && stored.copies > 0 {
        cx.sample(Sample::Copies { copies: stored.copies.into(), messages });
    }
}
