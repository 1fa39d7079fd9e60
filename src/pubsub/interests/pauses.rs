//! The filters whose publishers must pause, because a subscriber somewhere is far behind.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;

use crate::{
    protocol::{Peering, Time},
    pubsub::tree::SubjectTree,
    wire::{MemberState, SenderId},
};

/// The pauses in force at one moment. The library's threads read them too.
#[derive(Default)]
pub struct Pauses {
    tree: SubjectTree<usize>,
    list: Vec<Pause>,
}

pub struct Pause {
    pub node: SenderId,
    pub filter: Bytes,
    since: Time,
    /// Whether a publisher here has run into it.
    is_felt: AtomicBool,
}

impl Pauses {
    #[inline]
    pub fn holds_back(&self, subject: &[u8]) -> bool {
        if self.list.is_empty() {
            return false;
        }
        let mut found = Vec::new();
        self.tree.collect(subject, &mut found);
        found.iter().for_each(|&at| self.list[at].is_felt.store(true, Relaxed));
        !found.is_empty()
    }

    pub fn count(&self) -> usize {
        self.list.len()
    }
}

#[derive(Default)]
pub struct PauseTable {
    /// For each node and filter: how many subscriptions ask for the pause, and since when it is in force.
    asked: BTreeMap<(SenderId, Bytes), (u64, Option<Time>)>,
    in_force: Arc<Pauses>,
    /// The roster's version that they were worked out for, unless the table has changed since.
    version: Option<u64>,
}

impl PauseTable {
    /// A new one takes the place of this whenever the pauses may have changed.
    #[inline]
    pub fn in_force(&self) -> &Arc<Pauses> {
        &self.in_force
    }

    /// Changes the number of subscriptions that ask for a pause. Returns how many pauses that has added.
    pub(super) fn count(&mut self, node: SenderId, filter: &Bytes, change: i64) -> isize {
        let (key, before) = ((node, filter.clone()), self.asked.len() as isize);
        let (count, since) = self.asked.remove(&key).unwrap_or_default();
        let count = count.saturating_add_signed(change);
        self.asked.extend((count > 0).then_some((key, (count, since))));
        let added = self.asked.len() as isize - before;
        self.version = self.version.filter(|_| added == 0);
        added
    }

    /// Only nodes that answer have a say, so one that freezes or dies does not keep its publishers paused.
    pub fn review(&mut self, peering: &Peering<'_>) {
        let version = Some(peering.roster_version());
        if std::mem::replace(&mut self.version, version) == version
            || self.asked.len() + self.in_force.count() == 0
        {
            return;
        }
        let mut pauses = Pauses::default();
        for ((node, filter), (_, since)) in &mut self.asked {
            *since =
                (peering.state_of(*node) == Some(MemberState::Alive)).then(|| since.unwrap_or(peering.now()));
            if let Some(since) = *since {
                pauses.tree.insert(filter, pauses.list.len());
                pauses.list.push(Pause { node: *node, filter: filter.clone(), since, is_felt: false.into() });
            }
        }
        self.in_force = Arc::new(pauses);
    }

    /// The pauses that have lasted for `span`, each with whether a publisher here has run into it.
    pub fn lasting(&self, peering: &Peering<'_>, span: Duration) -> impl Iterator<Item = (&Pause, bool)> {
        let lasting = self.in_force.list.iter().filter(move |pause| peering.watched(pause.since) >= span);
        lasting.map(|pause| (pause, pause.is_felt.load(Relaxed)))
    }
}
