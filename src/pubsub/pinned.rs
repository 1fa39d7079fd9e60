//! The bytes of every form of envelope, as released. `wire::pinned` has the rules.

use super::Envelope;
use crate::wire::pinned::{bytes, hex};

/// Each form, with its flags and what follows the subject `a.b` up to the body.
fn forms() -> [(Envelope<'static>, u8, &'static str); 4] {
    let plain = Envelope::plain(b"a.b", &[0xee; 300]);
    [
        (plain, 0, ""),
        (Envelope { reply: b"inbox", ..plain }, 1, "0500 696e626f78"),
        (Envelope { header_bytes: 258, ..plain }, 2, "02010000"),
        (Envelope { reply: b"inbox", header_bytes: 258, ..plain }, 3, "0500 696e626f78 02010000"),
    ]
}

#[test]
fn every_envelope_has_these_bytes() {
    for (envelope, flags, fields) in forms() {
        let (pinned, mut head) = (bytes(&format!("{flags:02x} 0300 612e62 {fields}")), Vec::new());
        envelope.encode_head(&mut head);
        assert_eq!(hex(&head), hex(&pinned));
        assert_eq!(Envelope::decode(&[&pinned, envelope.body].concat()), Some(envelope));
    }
}

/// The first release reads this flag and never writes it, so there is one direction to pin.
#[test]
fn flag_four_puts_eight_bytes_before_the_body() {
    for (envelope, flags, fields) in forms() {
        let pinned = bytes(&format!("{:02x} 0300 612e62 {fields} d1d2d3d4d5d6d7d8", flags | 4));
        assert_eq!(Envelope::decode(&[&pinned, envelope.body].concat()), Some(envelope));
    }
}
