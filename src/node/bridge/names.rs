//! The senders' names in a form that messages can share, so that no batch needs a copy.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::{protocol::Core, wire::SenderId};

/// At this size the cache is cleared, which drops the names of departed senders.
const MAX_NAMES: usize = 4096;

#[derive(Default)]
pub struct SenderNames(FxHashMap<SenderId, Arc<str>>);

impl SenderNames {
    pub fn of(&mut self, core: &Core, sender: SenderId) -> Option<Arc<str>> {
        if let Some(name) = self.0.get(&sender) {
            return Some(Arc::clone(name));
        }
        let name = Arc::from(core.name_of(sender)?);
        if self.0.len() >= MAX_NAMES {
            self.0.clear();
        }
        Some(Arc::clone(self.0.entry(sender).or_insert(name)))
    }
}
