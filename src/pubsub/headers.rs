//! Keeps headers to printable ASCII and tabs. On any other byte, the Java client stops reading without a word.

use std::io::Write;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::envelope::Envelope;

/// Bytes above 127 are always encoded.
const ENCODED: &AsciiSet = &CONTROLS.remove(b'\t').add(b'%');

/// Appends the header that gives a message's own reply subject, which must be one word.
pub fn put_reply(lines: &mut Vec<u8>, reply: &[u8]) {
    // Writing to a `Vec` cannot fail.
    let _ = match reply.is_ascii() {
        true => write!(lines, "Rumord-Reply: {}\r\n", String::from_utf8_lossy(reply)),
        false => write!(
            lines,
            "Rumord-Reply: {}\r\nRumord-Reply-Encoding: percent\r\n",
            percent_encode(reply, ENCODED)
        ),
    };
}

fn lines(headers: &[u8]) -> impl Iterator<Item = &[u8]> {
    headers.split(|&byte| byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line))
}

#[inline]
pub fn are_plain(headers: &[u8]) -> bool {
    lines(headers).flatten().all(|byte| matches!(byte, b'\t' | b' '..=b'~'))
}

/// Builds, in `body`, a copy of the message whose headers are all percent-encoded, with a last one that says so.
pub fn encoded<'a>(envelope: &Envelope<'a>, body: &'a mut Vec<u8>) -> Envelope<'a> {
    for line in lines(envelope.headers()).filter(|line| !line.is_empty()) {
        body.extend(percent_encode(line, ENCODED).chain(["\r\n"]).flat_map(str::bytes));
    }
    body.extend_from_slice(b"Rumord-Header-Encoding: percent\r\n\r\n");
    let header_bytes = body.len();
    body.extend_from_slice(envelope.payload());
    Envelope { header_bytes, body, ..*envelope }
}
