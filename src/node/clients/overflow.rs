//! Messages that were accepted from paused clients, so that their writes would not time out.

use std::collections::{BTreeSet, VecDeque};

use crate::{
    node::base::Spool,
    pubsub::{Envelope, MAX_PAYLOAD_BYTES},
};

/// What all clients together may have.
pub const MAX_OVERFLOW_BYTES: usize = 256 << 20;
const CHUNK_BYTES: usize = 64 << 10;

/// The totals over all clients' overflows.
#[derive(Default)]
pub struct OverflowTotals {
    pub bytes: usize,
    pub messages: u64,
    /// The number of the latest chunk, and the numbers of those that still hold messages.
    pub latest: u64,
    open: BTreeSet<u64>,
}

impl OverflowTotals {
    /// Whether it can take all that a client's input buffer may hold.
    pub fn has_room(&self) -> bool {
        self.bytes + 3 * MAX_PAYLOAD_BYTES <= MAX_OVERFLOW_BYTES
    }

    /// The chunks up to this number have gone to the core.
    pub fn released(&self) -> u64 {
        self.open.first().map_or(self.latest, |first| first - 1)
    }
}

/// One client's messages, in their order.
#[derive(Default)]
pub struct Overflow {
    /// Each has its number, and none is empty.
    chunks: VecDeque<(u64, Spool)>,
}

impl Overflow {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    /// The sum of what [`Self::pop`] will return.
    pub fn len(&self) -> usize {
        self.chunks.iter().map(|(_, chunk)| chunk.len()).sum()
    }

    pub fn push(&mut self, envelope: &Envelope, ledger: &mut OverflowTotals) {
        let size = Spool::size_of(envelope);
        if self.chunks.back().is_none_or(|(_, chunk)| chunk.room() < size) {
            // Messages of one size fill it exactly.
            let chunk = Spool::with_capacity(size * (CHUNK_BYTES / size).max(1));
            ledger.latest += 1;
            ledger.open.insert(ledger.latest);
            ledger.bytes += chunk.capacity();
            self.chunks.push_back((ledger.latest, chunk));
        }
        self.chunks.back_mut().expect("there is one with room").1.push(envelope);
        ledger.messages += 1;
    }

    pub fn first(&self) -> Option<Envelope<'_>> {
        self.chunks
            .front()?
            .1
            .first()
            .map(|message| Envelope::decode(message).expect("this node has encoded it"))
    }

    /// Forgets the first message, and returns its size.
    pub fn pop(&mut self, ledger: &mut OverflowTotals) -> usize {
        let Some((number, chunk)) = self.chunks.front_mut() else { return 0 };
        let size = chunk.pop();
        ledger.messages -= 1;
        if chunk.is_empty() {
            ledger.open.remove(number);
            ledger.bytes -= chunk.capacity();
            self.chunks.pop_front();
        }
        size
    }
}
