//! This node's own requests that have had "no responders". They must not be published again for a queue group, and
//! latecomers ask for them: see `engine::refused`.

use std::collections::BTreeMap;

use crate::wire::{MAX_REFUSED_BLOCKS, Reply};

/// About 2 MiB. Beyond it the oldest are forgotten.
const MAX_BLOCKS: usize = 1 << 16;

/// A bit for each sequence number, in blocks of 64.
#[derive(Default)]
struct Seqs(BTreeMap<u64, u64>);

impl Seqs {
    fn add(&mut self, seq: u64) {
        *self.0.entry(seq / 64).or_default() |= 1 << (seq % 64);
        if self.0.len() > MAX_BLOCKS {
            self.0.pop_first();
        }
    }

    fn contains(&self, seq: u64) -> bool {
        self.0.get(&(seq / 64)).is_some_and(|bits| bits >> (seq % 64) & 1 == 1)
    }
}

/// A request is refused or copied, whichever comes first, and never both.
#[derive(Default)]
pub struct OwnRefusals {
    refused: Seqs,
    copied: Seqs,
}

impl OwnRefusals {
    /// Returns whether it may be refused.
    pub fn refuse(&mut self, seq: u64) -> bool {
        let may = !self.copied.contains(seq);
        if may {
            self.refused.add(seq);
        }
        may
    }

    pub fn is_refused(&self, seq: u64) -> bool {
        self.refused.contains(seq)
    }

    /// A group gets the message under another number, so the members' word on this one means nothing.
    pub fn note_copy(&mut self, seq: u64) {
        self.copied.add(seq);
    }

    pub fn answer(&self, first_block: u64) -> Reply {
        let blocks = self.refused.0.range(first_block..).take(MAX_REFUSED_BLOCKS);
        Reply::Refusals(blocks.map(|(&block, &bits)| (block, bits)).collect())
    }
}
