//! A message that release 0.1.0 published, as it stands in a history.
//!
//! ```text
//! flags: u8 | u16 + subject | [u16 + reply] | [header length: u32] | [assignment: u64] | body
//! ```
//!
//! Numbers are little-endian, and each bracketed field has a bit in the flags. An assignment of 0 means that there are
//! several, in a header that comes before the message's own.
//!
//! Such messages are not converted with their records. A large one spans many records, which repair and other nodes copy
//! one by one, so only the reader that has put it together sees all of its head. Later envelopes set the top bit of the
//! flags, and so each message says which kind it is.

const HAS_REPLY: u8 = 1;
const HAS_HEADERS: u8 = 2;
const HAS_ASSIGNMENT: u8 = 4;
const IS_COPY: u8 = 8;
/// The list ends with an empty line, or with a space before the message's own header block.
const LIST_START: &[u8] = b"NATS/1.0\r\nRumord-Queues: ";
const LIST_END: &[u8] = b"\r\n\r\n";

/// The assignments are left out, since they name runs that have ended.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Envelope<'a> {
    pub subject: &'a [u8],
    pub reply: &'a [u8],
    /// How much of the body is the publisher's headers.
    pub header_bytes: usize,
    pub body: &'a [u8],
    /// Whether it repeats an earlier message for some queue groups, and is for nobody else.
    pub is_copy: bool,
}

impl<'a> Envelope<'a> {
    /// `None` if it is malformed.
    #[cold]
    pub fn decode(message: &'a [u8]) -> Option<Self> {
        let (&flags, mut rest) = message.split_first()?;
        if flags & !(HAS_REPLY | HAS_HEADERS | HAS_ASSIGNMENT | IS_COPY) != 0 {
            return None;
        }
        let mut envelope =
            Self { subject: take_text(&mut rest)?, is_copy: flags & IS_COPY != 0, ..Self::default() };
        if flags & HAS_REPLY != 0 {
            envelope.reply = take_text(&mut rest)?;
        }
        if flags & HAS_HEADERS != 0 {
            envelope.header_bytes = u32::from_le_bytes(take_array(&mut rest)?) as usize;
        }
        let has_list = flags & HAS_ASSIGNMENT != 0 && take_array(&mut rest)? == [0; 8];
        let headers = rest.get(..envelope.header_bytes)?;
        let list_bytes = if has_list { headers.len() - after_list(headers)?.len() } else { 0 };
        Some(Self { header_bytes: headers.len() - list_bytes, body: &rest[list_bytes..], ..envelope })
    }
}

fn after_list(headers: &[u8]) -> Option<&[u8]> {
    let list = headers.strip_prefix(LIST_START)?;
    let end = &list[memchr::memchr2(b' ', b'\r', list)?..];
    end.strip_prefix(b" ").or(end.strip_prefix(LIST_END))
}

fn take_array<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

fn take_text<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u16::from_le_bytes(take_array(rest)?);
    rest.split_off(..usize::from(length))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_assignments_is_taken_off_and_no_truncated_head_decodes() {
        let head = b"\x0f\x01\0a\x01\0r\x3c\0\0\0\0\0\0\0\0\0\0\0";
        let message = [head, LIST_START, b"00000000000000d1ffffffffffffffff hhpp"].concat();
        let expected = Envelope { subject: b"a", reply: b"r", header_bytes: 2, body: b"hhpp", is_copy: true };
        assert_eq!(Envelope::decode(&message), Some(expected));
        assert!((0..message.len() - 2).all(|length| Envelope::decode(&message[..length]).is_none()));
    }
}
