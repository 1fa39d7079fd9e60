//! Which recent requests have matched a subscription here. Their origins ask, before they tell a client that nobody
//! listens. What is forgotten counts as matched, so the answer errs only towards a time-out.

use std::{mem, time::Duration};

use rustc_hash::FxHashMap;

use crate::{protocol::Time, wire::SenderId};

/// A request is remembered for one or two of these. Its origin stops asking sooner.
const GENERATION: Duration = Duration::from_secs(3);
const MAX_BLOCKS: usize = 1 << 16;

/// A bit for each sequence number, in blocks of 64.
type Blocks = FxHashMap<(SenderId, u64), u64>;

#[derive(Default)]
pub struct Matched {
    current: Blocks,
    previous: Blocks,
    next_generation: Time,
    /// For each origin, the latest of its matched requests that has been forgotten.
    forgotten: FxHashMap<SenderId, u64>,
}

impl Matched {
    pub fn note(&mut self, sender: SenderId, seq: u64) {
        if self.current.len() >= MAX_BLOCKS {
            self.forget_previous();
        }
        *self.current.entry((sender, seq / 64)).or_default() |= 1 << (seq % 64);
    }

    /// Has all of an origin's requests up to `seq` count as matched.
    pub fn doubt(&mut self, sender: SenderId, seq: u64) {
        self.forgotten.entry(sender).and_modify(|last| *last = seq.max(*last)).or_insert(seq);
    }

    pub fn block(&self, sender: SenderId, block: u64) -> u64 {
        let forgotten = self.forgotten.get(&sender).and_then(|seq| seq.checked_sub(block.checked_mul(64)?));
        let doubtful = forgotten.map_or(0, |last| u64::MAX >> (63 - last.min(63)));
        let known =
            [&self.current, &self.previous].into_iter().filter_map(|blocks| blocks.get(&(sender, block)));
        known.fold(doubtful, |all, bits| all | bits)
    }

    /// Due about once a second.
    pub fn sweep(&mut self, now: Time, is_member: impl Fn(SenderId) -> bool) {
        if now >= self.next_generation {
            self.next_generation = now + GENERATION;
            self.forget_previous();
            self.forgotten.retain(|&sender, _| is_member(sender));
        }
    }

    fn forget_previous(&mut self) {
        for ((sender, block), bits) in mem::replace(&mut self.previous, mem::take(&mut self.current)) {
            self.doubt(sender, block * 64 + u64::from(bits.ilog2()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_forgotten_counts_as_matched_and_what_follows_does_not() {
        let (mut matched, sender) = (Matched::default(), SenderId(9));
        matched.note(sender, 66);
        let blocks = |matched: &Matched| [0, 1, 2, u64::MAX].map(|block| matched.block(sender, block));
        assert_eq!(blocks(&matched), [0, 0b100, 0, 0]);
        matched.sweep(Time(0), |_| true);
        assert_eq!(blocks(&matched), [0, 0b100, 0, 0]);
        matched.sweep(Time(0) + GENERATION, |_| true);
        assert_eq!(blocks(&matched), [u64::MAX, 0b111, 0, 0]);
    }
}
