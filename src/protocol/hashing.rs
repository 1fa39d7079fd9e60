//! Hashes that every node must compute alike. They are part of the wire format.

use rand::{Rng, RngExt};

use crate::wire::{BUCKETS, SenderId};

/// The most rows in answer to one comparison.
const MAX_ROWS: usize = 512;

/// The finaliser of SplitMix64: a bijection in which every bit stirs every other.
pub fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// A table of (sender, version) rows, hashed in buckets that are kept up as rows come and go.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Buckets([u32; BUCKETS]);

impl Buckets {
    fn of(sender: SenderId) -> usize {
        (sender.0 % BUCKETS as u64) as usize
    }

    /// Adds a row, or removes it if it is there.
    pub fn toggle(&mut self, sender: SenderId, version: u64) {
        self.0[Self::of(sender)] ^= mix(mix(sender.0) ^ version) as u32;
    }

    pub fn summary(&self) -> [u8; 4] {
        self.0.iter().fold(0, |all, hash| all ^ hash).to_le_bytes()
    }

    pub fn hashes(&self) -> [[u8; 4]; BUCKETS] {
        self.0.map(u32::to_le_bytes)
    }

    /// Those of the table's `senders` whose bucket has another hash at a peer.
    ///
    /// If they are too many, it is a random range of them, mostly whole buckets: those then match, and leave the room to
    /// others next time.
    pub fn rows_that_differ(
        &self,
        rng: &mut impl Rng,
        senders: impl Iterator<Item = SenderId>,
        theirs: &[[u8; 4]; BUCKETS],
    ) -> Vec<SenderId> {
        let ours = self.hashes();
        let mut rows =
            Vec::from_iter(senders.filter(|&sender| ours[Self::of(sender)] != theirs[Self::of(sender)]));
        if rows.len() > MAX_ROWS {
            rows.sort_unstable_by_key(|&sender| (Self::of(sender), sender));
            let first = rng.random_range(0..rows.len());
            rows.rotate_left(first);
            rows.truncate(MAX_ROWS);
        }
        rows
    }
}
