//! A subject, a reply subject, headers and a payload, as one message of the gossip layer.
//!
//! ```text
//! flags: u8 | u16 + subject | [u16 + reply] | [header length: u32] | [assignment: u64] | body
//! ```
//!
//! Numbers are little-endian, and each bracketed field has a bit in the flags.
//!
//! The first release skips the eight bytes of one assignment, but drops a message with any field that it does not
//! know. So several assignments travel as a header, with a zero in that field. This release takes the header off again.

use super::assignments::{self, Assignment, Assignments};

/// The largest payload, headers included.
pub const MAX_PAYLOAD_BYTES: usize = 1 << 20;

const HAS_REPLY: u8 = 1;
const HAS_HEADERS: u8 = 2;
const HAS_ASSIGNMENT: u8 = 4;
/// The message is only for the groups assigned. The first release has no groups, and rightly drops it.
const IS_COPY: u8 = 8;
/// The list ends with an empty line, or with a space before the message's own header block.
const LIST_START: &[u8] = b"NATS/1.0\r\nRumord-Queues: ";
const LIST_END: &[u8] = b"\r\n\r\n";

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

    /// The same for a message with assignments.
    pub fn encode_assigned_head(&self, assignments: &[Assignment], is_copy: bool, out: &mut Vec<u8>) {
        let flags_at = out.len();
        match assignments {
            [] => return self.encode_head(out),
            [Assignment(single @ 1..)] => {
                self.encode_head(out);
                out.extend_from_slice(&single.to_le_bytes());
            }
            _ => {
                let mut list = LIST_START.to_vec();
                assignments::put_listed(&mut list, assignments);
                list.extend_from_slice(if self.header_bytes > 0 { b" " } else { LIST_END });
                Self { header_bytes: list.len() + self.header_bytes, ..*self }.encode_head(out);
                out.extend_from_slice(&[0; 8]);
                out.extend_from_slice(&list);
            }
        }
        out[flags_at] |= HAS_ASSIGNMENT | if is_copy { IS_COPY } else { 0 };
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

    /// Reads a message. `None` if it is malformed or uses flags of a later release.
    #[inline]
    pub fn decode(message: &'a [u8]) -> Option<Self> {
        Self::decode_assigned(message).map(|(envelope, _)| envelope)
    }

    /// The same, with its assignments.
    #[inline]
    pub fn decode_assigned(message: &'a [u8]) -> Option<(Self, Assignments<'a>)> {
        let (&flags, mut rest) = message.split_first()?;
        let mut envelope = Self { subject: take_text(&mut rest)?, ..Self::default() };
        if flags & HAS_REPLY != 0 {
            envelope.reply = take_text(&mut rest)?;
        }
        if flags & HAS_HEADERS != 0 {
            envelope.header_bytes = u32::from_le_bytes(take_array(&mut rest)?) as usize;
        }
        let field =
            if flags & HAS_ASSIGNMENT != 0 { Some(u64::from_le_bytes(take_array(&mut rest)?)) } else { None };
        envelope.body = rest;
        if flags & !(HAS_REPLY | HAS_HEADERS | HAS_ASSIGNMENT | IS_COPY) != 0
            || envelope.header_bytes > rest.len()
        {
            return None;
        }
        let mut assignments = Assignments { is_copy: flags & IS_COPY != 0, ..Assignments::default() };
        match field {
            Some(0) => assignments.listed = envelope.take_list().unwrap_or_default(),
            single => assignments.single = single.map(Assignment),
        }
        Some((envelope, assignments))
    }

    fn take_list(&mut self) -> Option<&'a [u8]> {
        let rest = self.headers().strip_prefix(LIST_START)?;
        let (listed, rest) = rest.split_at(memchr::memchr2(b' ', b'\r', rest)?);
        let own_headers = rest.strip_prefix(b" ").or(rest.strip_prefix(LIST_END))?;
        self.body = &self.body[self.header_bytes - own_headers.len()..];
        self.header_bytes = own_headers.len();
        Some(listed)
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
