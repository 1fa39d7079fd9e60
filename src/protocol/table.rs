//! A set of rows that all nodes keep alike. Each row has a key and a version, and its owner knows how two versions merge.
//!
//! `exchange` does the talking, in the same way for every table.

use std::time::Duration;

use rand::{Rng, RngExt};

use super::{hashing::mix, time::Time};
use crate::wire::{BUCKETS, Hash, Rows, SenderId, TableId};

/// How often a node compares its tables with a peer's.
pub const SUMMARY_INTERVAL: Duration = Duration::from_secs(1);
/// The most rows in answer to one comparison.
const MAX_ROWS: usize = 512;

pub trait Table {
    /// The hashes of the rows' keys and versions.
    fn buckets(&self) -> &Buckets;

    fn keys(&self) -> Vec<SenderId>;

    /// A row as it is sent now.
    fn row(&self, now: Time, key: SenderId) -> Option<Vec<u8>>;

    fn rows(&self, table: TableId, now: Time, keys: &[SenderId]) -> Rows {
        let rows = keys.iter().filter_map(|&key| Some(self.row(now, key)?.into())).collect();
        Rows { table, are_rumors: false, rows }
    }
}

/// A table's hashes, which are kept up as rows come and go.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Buckets([u32; BUCKETS]);

impl Buckets {
    fn of(key: SenderId) -> usize {
        (key.0 % BUCKETS as u64) as usize
    }

    /// Adds a row, or removes it if it is there.
    pub fn toggle(&mut self, key: SenderId, version: u64) {
        self.0[Self::of(key)] ^= mix(mix(key.0) ^ version) as u32;
    }

    pub fn summary(&self) -> Hash {
        self.0.iter().fold(0, |all, hash| all ^ hash).to_le_bytes()
    }

    pub fn hashes(&self) -> [Hash; BUCKETS] {
        self.0.map(u32::to_le_bytes)
    }

    /// Those of the `keys` whose bucket has another hash at a peer.
    ///
    /// If they are too many, it is a random range of them, mostly whole buckets: those then match, and leave the room to
    /// others next time.
    pub fn keys_that_differ(
        &self,
        rng: &mut impl Rng,
        mut keys: Vec<SenderId>,
        theirs: &[Hash; BUCKETS],
    ) -> Vec<SenderId> {
        let ours = self.hashes();
        keys.retain(|&key| ours[Self::of(key)] != theirs[Self::of(key)]);
        if keys.len() > MAX_ROWS {
            keys.sort_unstable_by_key(|&key| (Self::of(key), key));
            let first = rng.random_range(0..keys.len());
            keys.rotate_left(first);
            keys.truncate(MAX_ROWS);
        }
        keys
    }
}
