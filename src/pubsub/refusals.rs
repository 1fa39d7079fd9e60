//! This node's own requests that have had "no responders". Latecomers ask for them: see `engine::refused`.

use std::collections::BTreeMap;

use crate::wire::{MAX_REFUSED_BLOCKS, Refusals};

/// About 2 MiB. Beyond it the oldest are forgotten.
const MAX_BLOCKS: usize = 1 << 16;

#[derive(Default)]
pub struct OwnRefusals {
    /// A bit for each sequence number, in blocks of 64.
    blocks: BTreeMap<u64, u64>,
}

impl OwnRefusals {
    pub fn add(&mut self, seq: u64) {
        *self.blocks.entry(seq / 64).or_default() |= 1 << (seq % 64);
        if self.blocks.len() > MAX_BLOCKS {
            self.blocks.pop_first();
        }
    }

    pub fn contains(&self, seq: u64) -> bool {
        self.blocks.get(&(seq / 64)).is_some_and(|bits| bits >> (seq % 64) & 1 == 1)
    }

    pub fn answer(&self, nonce: u32, first_block: u64) -> Refusals {
        let blocks = self.blocks.range(first_block..).take(MAX_REFUSED_BLOCKS);
        Refusals { nonce, blocks: blocks.map(|(&block, &bits)| (block, bits)).collect() }
    }
}
