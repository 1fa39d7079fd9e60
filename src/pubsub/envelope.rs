//! A subject, a reply subject, headers and a payload, as one message of the gossip layer.
//!
//! ```text
//! flags: u8 | u16 + subject | [u16 + reply] | [header length: u32] | [local note: u64] | body
//! ```
//!
//! Numbers are little-endian, and each bracketed field has a bit in the flags.

/// The largest payload, headers included.
pub const MAX_PAYLOAD_BYTES: usize = 1 << 20;

const HAS_REPLY: u8 = 1;
const HAS_HEADERS: u8 = 2;
/// Eight more bytes that mean nothing to other nodes. They are skipped, and never written.
const HAS_LOCAL_NOTE: u8 = 4;

/// One published message, borrowed from wherever it lies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Envelope<'a> {
    /// Where it was published.
    pub subject: &'a [u8],
    /// Where answers should go; empty for nowhere.
    pub reply: &'a [u8],
    /// How much of the body is headers.
    pub header_bytes: usize,
    /// The headers, then the payload.
    pub body: &'a [u8],
}

impl<'a> Envelope<'a> {
    /// A message with nothing but a subject and a payload.
    pub fn plain(subject: &'a [u8], payload: &'a [u8]) -> Self {
        Self { subject, body: payload, ..Self::default() }
    }

    /// The header block, or nothing.
    pub fn headers(&self) -> &'a [u8] {
        &self.body[..self.header_bytes]
    }

    /// The body without the headers.
    pub fn payload(&self) -> &'a [u8] {
        &self.body[self.header_bytes..]
    }

    /// Appends all that precedes the body. The subjects must have been checked.
    pub fn encode_head(&self, out: &mut Vec<u8>) {
        let flags_at = out.len();
        out.push(0);
        put_text(out, self.subject);
        if !self.reply.is_empty() {
            out[flags_at] |= HAS_REPLY;
            put_text(out, self.reply);
        }
        if self.header_bytes > 0 {
            out[flags_at] |= HAS_HEADERS;
            out.extend_from_slice(&(self.header_bytes as u32).to_le_bytes());
        }
    }

    /// Reads a message. `None` if it is malformed or uses flags of a later release.
    #[inline]
    pub fn decode(message: &'a [u8]) -> Option<Self> {
        let (&flags, mut rest) = message.split_first()?;
        let mut envelope = Self { subject: take_text(&mut rest)?, ..Self::default() };
        if flags & HAS_REPLY != 0 {
            envelope.reply = take_text(&mut rest)?;
        }
        if flags & HAS_HEADERS != 0 {
            envelope.header_bytes = u32::from_le_bytes(take_array(&mut rest)?) as usize;
        }
        if flags & HAS_LOCAL_NOTE != 0 {
            take_array::<8>(&mut rest)?;
        }
        envelope.body = rest;
        let known = flags & !(HAS_REPLY | HAS_HEADERS | HAS_LOCAL_NOTE) == 0;
        (known && envelope.header_bytes <= rest.len()).then_some(envelope)
    }
}

fn put_text(out: &mut Vec<u8>, text: &[u8]) {
    out.extend_from_slice(&(text.len() as u16).to_le_bytes());
    out.extend_from_slice(text);
}

#[inline]
fn take_array<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

#[inline]
fn take_text<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u16::from_le_bytes(take_array(rest)?);
    rest.split_off(..usize::from(length))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_field_survives_and_no_truncated_head_decodes() {
        let full = Envelope { subject: b"a.b", reply: b"inbox", header_bytes: 2, body: b"hhpp" };
        for envelope in [full, Envelope::plain(b"a", b"")] {
            let mut message = Vec::new();
            envelope.encode_head(&mut message);
            let shortest = message.len() + envelope.header_bytes;
            message.extend_from_slice(envelope.body);
            assert_eq!(Envelope::decode(&message), Some(envelope));
            assert!((0..shortest).all(|length| Envelope::decode(&message[..length]).is_none()));
            message[0] |= 0x80;
            assert_eq!(Envelope::decode(&message), None);
        }
        assert_eq!(Envelope::decode(b"\x04\x01\x00a12345678pp"), Some(Envelope::plain(b"a", b"pp")));
    }
}
