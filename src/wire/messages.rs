//! The messages in a record's body, each behind its length.

use std::sync::Arc;

use bytes::Bytes;

const LENGTH_BYTES: usize = 2;

/// One or more messages in one shared buffer.
#[derive(Clone, Debug)]
pub struct Messages(Layout);

#[derive(Clone, Debug)]
enum Layout {
    /// `count` messages in part of a record's buffer.
    Packed { buffer: Arc<[u8]>, start: u16, end: u16, count: u16 },
    /// One message that came in fragments.
    Assembled(Bytes),
}

#[allow(clippy::len_without_is_empty, reason = "there is always at least one")]
impl Messages {
    /// A single message.
    pub fn one(bytes: Bytes) -> Self {
        Self(Layout::Assembled(bytes))
    }

    pub(super) fn packed(buffer: Arc<[u8]>, start: u16, end: u16, count: u16) -> Self {
        Self(Layout::Packed { buffer, start, end, count })
    }

    /// The room that a message takes in a record's body.
    pub fn packed_len(message_len: usize) -> usize {
        LENGTH_BYTES + message_len
    }

    /// Appends the message made of `parts` to a record's body.
    pub fn pack(body: &mut Vec<u8>, parts: &[&[u8]]) {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        body.extend_from_slice(&(length as u16).to_le_bytes());
        parts.iter().for_each(|part| body.extend_from_slice(part));
    }

    /// The messages in a record's body.
    #[inline]
    pub fn unpack(mut body: &[u8]) -> impl Iterator<Item = &[u8]> {
        std::iter::from_fn(move || {
            let message;
            (message, body) = split_message(body)?;
            Some(message)
        })
    }

    /// How many there are.
    #[inline]
    pub fn len(&self) -> usize {
        match self.0 {
            Layout::Packed { count, .. } => count.into(),
            Layout::Assembled(_) => 1,
        }
    }

    /// The bytes that they are slices of.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match &self.0 {
            Layout::Packed { buffer, start, end, .. } => &buffer[usize::from(*start)..usize::from(*end)],
            Layout::Assembled(bytes) => bytes,
        }
    }

    /// The message, if it was too large for one record.
    #[inline]
    pub fn assembled(&self) -> Option<&Bytes> {
        if let Layout::Assembled(bytes) = &self.0 { Some(bytes) } else { None }
    }

    /// Loads a record that another thread has received into this one's cache. Otherwise each length in it is a miss that
    /// waits for the one before, which took a tenth of a reader's time.
    #[inline]
    pub fn prefetch(&self) {
        const CACHE_LINE_BYTES: usize = 64;
        if self.len() > 1 {
            std::hint::black_box(
                self.bytes().iter().step_by(CACHE_LINE_BYTES).fold(0, |all, byte| all ^ byte),
            );
        }
    }

    /// Each message, in order.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let (mut rest, is_packed) = (self.bytes(), self.assembled().is_none());
        (0..self.len()).map_while(move |_| {
            let message;
            (message, rest) = if is_packed { split_message(rest)? } else { (rest, &[][..]) };
            Some(message)
        })
    }
}

#[inline]
fn split_message(packed: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = packed.split_first_chunk()?;
    rest.split_at_checked(u16::from_le_bytes(*length).into())
}

pub(super) fn holds_exactly(packed: &[u8], count: u16) -> bool {
    (0..count).try_fold(packed, |rest, _| Some(split_message(rest)?.1)).is_some_and(<[u8]>::is_empty)
}
