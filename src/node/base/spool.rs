//! Messages that a node has accepted and its core has yet to take, in one buffer.

use crate::pubsub::Envelope;

const LENGTH_BYTES: usize = size_of::<u32>();

#[derive(Default)]
pub struct Spool {
    /// Encoded envelopes, each behind its length.
    bytes: Vec<u8>,
    /// Where the first one starts.
    start: usize,
}

impl Spool {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), start: 0 }
    }

    /// The room that [`push`](Self::push) takes for a message.
    pub fn size_of(envelope: &Envelope) -> usize {
        let mut head = Vec::new();
        envelope.encode_head(&mut head);
        LENGTH_BYTES + head.len() + envelope.body.len()
    }

    /// The sum of what [`pop`](Self::pop) will return.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// How much it can take without growing.
    pub fn room(&self) -> usize {
        self.bytes.capacity() - self.bytes.len()
    }

    #[inline]
    pub fn push(&mut self, envelope: &Envelope) {
        let at = self.bytes.len();
        self.bytes.extend_from_slice(&[0; LENGTH_BYTES]);
        envelope.encode_head(&mut self.bytes);
        self.bytes.extend_from_slice(envelope.body);
        let length = (self.bytes.len() - at - LENGTH_BYTES) as u32;
        self.bytes[at..at + LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
    }

    /// The oldest message, encoded.
    #[inline]
    pub fn first(&self) -> Option<&[u8]> {
        let (length, rest) = self.bytes[self.start..].split_first_chunk()?;
        Some(&rest[..u32::from_le_bytes(*length) as usize])
    }

    /// Forgets the oldest message, and returns the room that it took. The buffer is used again once it is empty.
    #[inline]
    pub fn pop(&mut self) -> usize {
        let size = self.first().map_or(0, |message| LENGTH_BYTES + message.len());
        self.start += size;
        if self.is_empty() {
            self.bytes.clear();
            self.start = 0;
        }
        size
    }
}
