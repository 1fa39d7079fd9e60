//! The records beyond a hole. Stripes overtake each other all the time, so these are kept in blocks of consecutive
//! records: a search, or a walk along the holes, then costs by the blocks and not by the records.

use std::{collections::BTreeMap, ops::Range};

use super::stored::Stored;

/// The blocks by their first index. None is empty, and they may adjoin but never overlap.
#[derive(Default)]
pub struct Ahead(BTreeMap<u64, Vec<Stored>>);

impl Ahead {
    pub fn get(&self, index: u64) -> Option<&Stored> {
        let (first, block) = self.0.range(..=index).next_back()?;
        block.get(usize::try_from(index - first).ok()?)
    }

    pub fn get_mut(&mut self, index: u64) -> Option<&mut Stored> {
        let (first, block) = self.0.range_mut(..=index).next_back()?;
        block.get_mut(usize::try_from(index - first).ok()?)
    }

    /// The records from `index` on, in order.
    pub fn records_from(&self, index: u64) -> impl Iterator<Item = &Stored> {
        self.blocks_from(index).flat_map(|(_, records)| records)
    }

    /// The indexes of each block, from `index` on.
    pub fn ranges_from(&self, index: u64) -> impl Iterator<Item = Range<u64>> {
        self.blocks_from(index).map(|(first, records)| first..first + records.len() as u64)
    }

    fn blocks_from(&self, index: u64) -> impl Iterator<Item = (u64, &[Stored])> {
        let around = self.0.range(..index).next_back();
        let rest = around.and_then(|(first, block)| block.get(usize::try_from(index - first).ok()?..));
        let later = self.0.range(index..).map(|(&first, block)| (first, &block[..]));
        rest.filter(|rest| !rest.is_empty()).map(|rest| (index, rest)).into_iter().chain(later)
    }

    /// The first record after the missing one at `index`.
    pub fn after(&self, index: u64) -> Option<&Stored> {
        self.0.range(index..).next().and_then(|(_, block)| block.first())
    }

    /// Adds a record that is not here.
    pub fn insert(&mut self, stored: Stored) {
        let index = stored.record.index();
        assert!(self.get(index).is_none(), "a record is stored once");
        match self.0.range_mut(..index).next_back() {
            Some((first, block)) if first + block.len() as u64 == index => block.push(stored),
            _ => drop(self.0.insert(index, vec![stored])),
        }
    }

    /// Takes out the first block, if it begins at `index`.
    pub fn take_block(&mut self, index: u64) -> Option<Vec<Stored>> {
        self.0.first_entry().filter(|block| *block.key() == index).map(|block| block.remove())
    }

    /// Takes out the records before `index`.
    pub fn take_before(&mut self, index: u64) -> Vec<Stored> {
        let kept = self.0.split_off(&index);
        let mut taken: Vec<_> = std::mem::replace(&mut self.0, kept).into_values().flatten().collect();
        let rest = taken.split_off(taken.partition_point(|stored| stored.record.index() < index));
        self.0.extend((!rest.is_empty()).then_some((index, rest)));
        taken
    }
}
