//! Writes messages as a NATS client expects them.

use bytes::Bytes;

use super::{envelope::Envelope, output::Output};
use crate::protocol::Batch;

const HEADER_START: &[u8] = b"NATS/1.0\r\n";

/// Appends a `MSG` or `HMSG`, and returns how many bytes that copied. A body that lies in
/// `backing` is shared with it, and not copied.
#[inline]
pub fn message(out: &mut Output, sid: &[u8], envelope: &Envelope, backing: Option<&Bytes>) -> usize {
    let line = out.tail();
    let start = line.len();
    match backing {
        Some(backing) => {
            put_head(line, sid, envelope);
            let copied = line.len() - start;
            out.push_body(backing.slice_ref(envelope.body));
            copied
        }
        None => {
            copy_message(line, sid, envelope);
            line.len() - start
        }
    }
}

/// Appends a `MSG` or `HMSG`, with its body.
#[inline]
pub fn copy_message(out: &mut Vec<u8>, sid: &[u8], envelope: &Envelope) {
    put_head(out, sid, envelope);
    out.extend_from_slice(envelope.body);
    out.extend_from_slice(b"\r\n");
}

#[inline]
fn put_head(line: &mut Vec<u8>, sid: &[u8], envelope: &Envelope) {
    let mut digits = itoa::Buffer::new();
    if envelope.header_bytes > 0 {
        line.push(b'H');
    }
    line.extend_from_slice(b"MSG ");
    put_word(line, envelope.subject);
    put_word(line, sid);
    if !envelope.reply.is_empty() {
        put_word(line, envelope.reply);
    }
    if envelope.header_bytes > 0 {
        put_word(line, digits.format(envelope.header_bytes).as_bytes());
    }
    line.extend_from_slice(digits.format(envelope.body.len()).as_bytes());
    line.extend_from_slice(b"\r\n");
}

#[inline]
fn put_word(line: &mut Vec<u8>, word: &[u8]) {
    line.extend_from_slice(word);
    line.push(b' ');
}

/// Appends the header lines that say which message of a batch this is.
pub fn put_metadata(lines: &mut Vec<u8>, batch: &Batch, index: usize) {
    lines.extend_from_slice(b"Rumord-Sender: ");
    lines.extend(
        (0..16).rev().map(|digit| b"0123456789abcdef"[(batch.sender.0 >> (4 * digit)) as usize & 15]),
    );
    lines.extend_from_slice(b"\r\n");
    put_number_header(lines, "Rumord-Seq", batch.first_seq + index as u64);
    put_number_header(lines, "Rumord-Time", batch.first_time + index as u64);
}

pub fn put_number_header(lines: &mut Vec<u8>, name: &str, value: u64) {
    for part in [name, ": ", itoa::Buffer::new().format(value), "\r\n"] {
        lines.extend_from_slice(part.as_bytes());
    }
}

/// Builds, in `body`, a copy of the message with `lines` in front of its own header lines.
pub fn with_headers<'a>(envelope: &Envelope<'a>, lines: &[u8], body: &'a mut Vec<u8>) -> Envelope<'a> {
    let headers = envelope.headers();
    let (first, rest) = match memchr::memchr(b'\n', headers) {
        Some(end) => headers.split_at(end + 1),
        None => (HEADER_START, &b"\r\n"[..]),
    };
    body.clear();
    for part in [first, lines, rest, envelope.payload()] {
        body.extend_from_slice(part);
    }
    Envelope { header_bytes: first.len() + lines.len() + rest.len(), body, ..*envelope }
}
