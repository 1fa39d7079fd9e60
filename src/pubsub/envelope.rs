//! A subject, a reply subject, headers and a payload, as one message of the gossip layer.
//!
//! ```text
//! flags: u8 | u16 + subject | [u16 + reply] | [header length: u32] | [u16 + parts] | body
//!
//! part = kind: u8 | u16 + content
//! ```
//!
//! Numbers are little-endian, and each bracketed field has a bit in the flags. Whatever a later release adds is a part.

use super::assignments::{Assignment, Assignments, MAX_ASSIGNMENTS};
use crate::stored;

/// The largest payload, headers included.
pub const MAX_PAYLOAD_BYTES: usize = 1 << 20;

const HAS_REPLY: u8 = 1;
const HAS_HEADERS: u8 = 2;
const HAS_PARTS: u8 = 4;
/// Always set. A message without it comes from a history of version 1.
const IS_VERSION_2: u8 = 0x80;

/// A node skips a part that it does not know. If the kind has this bit, it drops the message instead.
const MUST_UNDERSTAND: u8 = 0x80;
/// Eight bytes for each assignment.
const ASSIGNMENTS: u8 = 1;
/// The same, in a message that is only for the groups assigned.
const ASSIGNMENTS_OF_COPY: u8 = MUST_UNDERSTAND | 2;
const PART_HEAD_BYTES: usize = 3;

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
        out.push(IS_VERSION_2);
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

    /// The same for a message with assignments.
    pub fn encode_assigned_head(&self, assignments: &[Assignment], is_copy: bool, out: &mut Vec<u8>) {
        assert!(assignments.len() <= MAX_ASSIGNMENTS, "more would not fit beside the largest payload");
        let flags_at = out.len();
        self.encode_head(out);
        if assignments.is_empty() && !is_copy {
            return;
        }
        out[flags_at] |= HAS_PARTS;
        put_length(out, PART_HEAD_BYTES + size_of_val(assignments));
        out.push(if is_copy { ASSIGNMENTS_OF_COPY } else { ASSIGNMENTS });
        put_length(out, size_of_val(assignments));
        assignments.iter().for_each(|assignment| out.extend_from_slice(&assignment.0.to_le_bytes()));
    }

    /// The whole message, with no assignments.
    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(9 + self.subject.len() + self.reply.len() + self.body.len());
        self.encode_head(&mut bytes);
        bytes.extend_from_slice(self.body);
        bytes
    }

    /// Whether an encoded message has a reply subject.
    #[inline]
    pub fn is_request(message: &[u8]) -> bool {
        message.first().is_some_and(|flags| flags & HAS_REPLY != 0)
    }

    /// Whether a filter may match an encoded message, of which this may be only the beginning.
    #[inline]
    pub fn may_match(filter: &[u8], message: &[u8]) -> bool {
        Self::subject_of(message).is_none_or(|subject| super::subject::matches(filter, subject))
    }

    /// The subject of an encoded message. It lies in the same place in both versions.
    #[inline]
    pub fn subject_of(message: &[u8]) -> Option<&[u8]> {
        take_text(&mut message.get(1..)?)
    }

    /// Reads a message. `None` if it is malformed, or has a part that must be understood and is not.
    #[inline]
    pub fn decode(message: &'a [u8]) -> Option<Self> {
        Self::decode_assigned(message).map(|(envelope, _)| envelope)
    }

    /// The same, with its assignments.
    #[inline]
    pub fn decode_assigned(message: &'a [u8]) -> Option<(Self, Assignments<'a>)> {
        let (&flags, mut rest) = message.split_first()?;
        if flags & !(HAS_REPLY | HAS_HEADERS | HAS_PARTS) != IS_VERSION_2 {
            return Self::decode_version_1(message);
        }
        let mut envelope = Self { subject: take_text(&mut rest)?, ..Self::default() };
        if flags & HAS_REPLY != 0 {
            envelope.reply = take_text(&mut rest)?;
        }
        if flags & HAS_HEADERS != 0 {
            envelope.header_bytes = u32::from_le_bytes(take_array(&mut rest)?) as usize;
        }
        let mut parts = if flags & HAS_PARTS != 0 { take_text(&mut rest)? } else { &[] };
        let mut assignments = Assignments::default();
        while let Some(&kind) = parts.split_off_first() {
            let bytes = take_text(&mut parts)?;
            match kind {
                ASSIGNMENTS | ASSIGNMENTS_OF_COPY => {
                    assignments = Assignments { bytes, is_copy: kind == ASSIGNMENTS_OF_COPY }
                }
                _ if kind & MUST_UNDERSTAND != 0 => return None,
                _ => {}
            }
        }
        envelope.body = rest;
        (envelope.header_bytes <= rest.len()).then_some((envelope, assignments))
    }

    #[cold]
    fn decode_version_1(message: &'a [u8]) -> Option<(Self, Assignments<'a>)> {
        let stored::envelope::Envelope { subject, reply, header_bytes, body, is_copy } =
            stored::envelope::Envelope::decode(message)?;
        Some((Self { subject, reply, header_bytes, body }, Assignments { bytes: &[], is_copy }))
    }
}

fn put_length(out: &mut Vec<u8>, length: usize) {
    out.extend_from_slice(&(length as u16).to_le_bytes());
}

fn put_text(out: &mut Vec<u8>, text: &[u8]) {
    put_length(out, text.len());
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
            message[0] |= 0x40;
            assert_eq!(Envelope::decode(&message), None);
        }
    }

    #[test]
    fn an_unknown_part_is_skipped_unless_it_must_be_understood() {
        let with = |kind: u8| {
            [b"\x84\x01\0a\x10\0", &[kind][..], b"\x02\0??\x01\x08\0\x07\0\0\0\0\0\0\0pp"].concat()
        };
        let mut message = with(0x7f);
        let (envelope, assignments) = Envelope::decode_assigned(&message).unwrap();
        assert_eq!(
            (envelope, Vec::from_iter(assignments.iter())),
            (Envelope::plain(b"a", b"pp"), vec![Assignment(7)])
        );
        assert_eq!(Envelope::decode(&with(0xff)), None);
        message[4] -= 1;
        assert_eq!(Envelope::decode(&message), None, "a part may not reach beyond the parts");
    }

    #[test]
    fn any_number_of_assignments_leaves_the_message_as_it_was() {
        let full = Envelope { subject: b"a.b", reply: b"inbox", header_bytes: 3, body: b"h hpp" };
        let all = [0, u64::MAX, 7].map(Assignment);
        for envelope in [full, Envelope::plain(b"a", b" p")] {
            for given in [&all[..0], &all[..1], &all[1..2], &all] {
                let mut message = Vec::new();
                envelope.encode_assigned_head(given, false, &mut message);
                message.extend_from_slice(envelope.body);
                let (decoded, assignments) = Envelope::decode_assigned(&message).unwrap();
                assert_eq!((decoded, &Vec::from_iter(assignments.iter())[..]), (envelope, given));
            }
        }
    }
}
