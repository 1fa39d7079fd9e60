//! Messages that were accepted from paused clients, so that their writes would not time out.

use std::collections::{BTreeSet, VecDeque};

use crate::pubsub::{Envelope, MAX_PAYLOAD_BYTES};

/// What all clients together may have.
pub const MAX_OVERFLOW_BYTES: usize = 256 << 20;
const CHUNK_BYTES: usize = 64 << 10;
const LENGTH_BYTES: usize = size_of::<u32>();

/// The account of all clients' overflows.
#[derive(Default)]
pub struct Ledger {
    pub bytes: usize,
    pub messages: u64,
    /// The number of the latest chunk, and the numbers of those that still hold messages.
    pub latest: u64,
    open: BTreeSet<u64>,
}

impl Ledger {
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
    /// Each has its number, and envelopes behind their lengths.
    chunks: VecDeque<(u64, Vec<u8>)>,
    /// Where the next message starts in the first chunk.
    start: usize,
}

impl Overflow {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    /// The sum of what [`Self::pop`] will return.
    pub fn len(&self) -> usize {
        self.chunks.iter().map(|(_, chunk)| chunk.len()).sum::<usize>() - self.start
    }

    pub fn push(&mut self, envelope: &Envelope, ledger: &mut Ledger) {
        let mut head = Vec::new();
        envelope.encode_head(&mut head);
        let length = head.len() + envelope.body.len();
        let size = LENGTH_BYTES + length;
        if self.chunks.back().is_none_or(|(_, chunk)| chunk.capacity() - chunk.len() < size) {
            // Messages of one size fill it exactly.
            let chunk = Vec::with_capacity(size * (CHUNK_BYTES / size).max(1));
            ledger.latest += 1;
            ledger.open.insert(ledger.latest);
            ledger.bytes += chunk.capacity();
            self.chunks.push_back((ledger.latest, chunk));
        }
        let (_, chunk) = self.chunks.back_mut().expect("there is one with room");
        for part in [&(length as u32).to_le_bytes()[..], &head, envelope.body] {
            chunk.extend_from_slice(part);
        }
        ledger.messages += 1;
    }

    fn first_encoded(&self) -> Option<&[u8]> {
        let (length, rest) = self.chunks.front()?.1[self.start..].split_first_chunk()?;
        Some(&rest[..u32::from_le_bytes(*length) as usize])
    }

    pub fn first(&self) -> Option<Envelope<'_>> {
        self.first_encoded().map(|message| Envelope::decode(message).expect("this node has encoded it"))
    }

    /// Forgets the first message, and returns its size.
    pub fn pop(&mut self, ledger: &mut Ledger) -> usize {
        let Some(size) = self.first_encoded().map(|message| LENGTH_BYTES + message.len()) else { return 0 };
        self.start += size;
        ledger.messages -= 1;
        if self.start == self.chunks[0].1.len()
            && let Some((number, chunk)) = self.chunks.pop_front()
        {
            ledger.open.remove(&number);
            ledger.bytes -= chunk.capacity();
            self.start = 0;
        }
        size
    }
}
