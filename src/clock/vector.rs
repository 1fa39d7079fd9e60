//! Vector clocks over any kind of node name.

use std::{cmp::Ordering, collections::BTreeMap};

/// How two events relate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Causality {
    /// The first happened before the second.
    Before,
    /// The second happened before the first.
    After,
    /// They are the same event.
    Equal,
    /// Neither could have known of the other.
    Concurrent,
}

/// For each node, how many of its events are known. V(a) < V(b) exactly when a → b.
///
/// Nodes that are not listed count as 0, so the set of nodes need not be known in advance.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct VectorClock<N> {
    /// Holds no zeros, so that equal clocks have equal maps.
    counts: BTreeMap<N, u64>,
}

impl<N> Default for VectorClock<N> {
    fn default() -> Self {
        Self { counts: BTreeMap::new() }
    }
}

impl<N: Ord + Clone> VectorClock<N> {
    /// A clock that knows of no event.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many events of `node` are known.
    pub fn get(&self, node: &N) -> u64 {
        self.counts.get(node).copied().unwrap_or(0)
    }

    /// The nodes with known events, in order, each with its count.
    pub fn iter(&self) -> impl Iterator<Item = (&N, u64)> {
        self.counts.iter().map(|(node, &count)| (node, count))
    }

    /// Counts a local event of `node` and returns its number.
    pub fn tick(&mut self, node: N) -> u64 {
        let count = self.counts.entry(node).or_default();
        *count = count.saturating_add(1);
        *count
    }

    /// Counts the sending of a message by `node` and returns the clock to attach to it.
    pub fn send(&mut self, node: N) -> Self {
        self.tick(node);
        self.clone()
    }

    /// Counts the receipt by `node` of a message that carries `sent`.
    pub fn receive(&mut self, node: N, sent: &Self) {
        self.merge(sent);
        self.tick(node);
    }

    /// Learns of the first `count` events of `node`.
    pub fn observe(&mut self, node: N, count: u64) {
        if count > 0 {
            let known = self.counts.entry(node).or_default();
            *known = count.max(*known);
        }
    }

    /// Learns all that `other` knows, without counting an event.
    pub fn merge(&mut self, other: &Self) {
        for (node, count) in other.iter() {
            self.observe(node.clone(), count);
        }
    }

    /// How the event with this clock relates to the one with `other`.
    pub fn compare(&self, other: &Self) -> Causality {
        let knows_more = |a: &Self, b: &Self| a.iter().any(|(node, count)| count > b.get(node));
        match (knows_more(self, other), knows_more(other, self)) {
            (false, false) => Causality::Equal,
            (false, true) => Causality::Before,
            (true, false) => Causality::After,
            (true, true) => Causality::Concurrent,
        }
    }
}

impl<N: Ord + Clone> PartialOrd for VectorClock<N> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        match self.compare(other) {
            Causality::Before => Some(Ordering::Less),
            Causality::After => Some(Ordering::Greater),
            Causality::Equal => Some(Ordering::Equal),
            Causality::Concurrent => None,
        }
    }
}
