//! Checks the order of deliveries from outside the nodes. `tests/processes` compiles this file too.
//!
//! Every message carries a stamp with its publisher's count of each node's messages, so nothing in a node is trusted.

/// Why a delivery is wrong.
#[derive(Debug, PartialEq)]
pub enum Violation {
    /// It is not its sender's next message: one was lost, repeated or overtaken.
    Fifo,
    /// It has come before a message that its sender had seen.
    Causal,
}

/// Judges the deliveries at one node.
pub struct Judge {
    own: usize,
    published: u32,
    /// By node: how many of its messages have been delivered here.
    pub seen: Vec<u32>,
}

impl Judge {
    pub fn new(own: usize, nodes: usize) -> Self {
        Self { own, published: 0, seen: vec![0; nodes] }
    }

    /// The stamp for this node's next message.
    pub fn stamp(&mut self) -> Vec<u8> {
        self.published += 1;
        let mut counts = self.seen.clone();
        counts[self.own] = self.published;
        [self.own as u32].into_iter().chain(counts).flat_map(u32::to_le_bytes).collect()
    }

    /// Counts a delivery. Returns the node that has published it, and what is wrong with it.
    pub fn check(&mut self, stamp: &[u8]) -> (usize, Option<Violation>) {
        let numbers = Vec::from_iter(stamp.as_chunks().0.iter().map(|&bytes| u32::from_le_bytes(bytes)));
        let (from, counts) = (numbers[0] as usize, &numbers[1..]);
        self.seen[from] += 1;
        if counts[from] != self.seen[from] {
            return (from, Some(Violation::Fifo));
        }
        (from, counts.iter().zip(&self.seen).any(|(needed, seen)| needed > seen).then_some(Violation::Causal))
    }
}
