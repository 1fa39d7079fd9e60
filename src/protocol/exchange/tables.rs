//! All of a node's tables, whichever part owns them.

use crate::{
    protocol::{table::Table, time::Time},
    wire::{Hash, Rows, TableId},
};

pub struct Tables<'a>(pub [&'a dyn Table; TableId::ALL.len()]);

impl Tables<'_> {
    /// `None` for a table of a later release.
    pub fn get(&self, id: TableId) -> Option<&dyn Table> {
        self.0.get(id as usize).copied()
    }

    pub fn all_rows(&self, now: Time) -> Vec<Rows> {
        TableId::ALL.into_iter().zip(self.0).map(|(id, table)| table.rows(id, now, &table.keys())).collect()
    }

    pub fn summary(&self) -> Vec<Hash> {
        self.0.iter().map(|table| table.buckets().summary()).collect()
    }
}
