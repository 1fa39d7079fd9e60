//! The bytes of every form of envelope. `wire::pinned` has the rules.

use super::{Envelope, assignments::Assignment};
use crate::wire::pinned::{bytes, hex};

/// Each form, with its flags and what follows the subject `a.b` up to the body.
fn forms() -> [(Envelope<'static>, u8, &'static str); 4] {
    let plain = Envelope::plain(b"a.b", &[0xee; 300]);
    [
        (plain, 0x80, ""),
        (Envelope { reply: b"inbox", ..plain }, 0x81, "0500 696e626f78"),
        (Envelope { header_bytes: 258, ..plain }, 0x82, "02010000"),
        (Envelope { reply: b"inbox", header_bytes: 258, ..plain }, 0x83, "0500 696e626f78 02010000"),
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

#[test]
fn an_assignment_is_a_part_before_the_body() {
    for (envelope, flags, fields) in forms() {
        let pinned = bytes(&format!("{:02x} 0300 612e62 {fields} 0b00 01 0800 d1d2d3d4d5d6d7d8", flags | 4));
        let mut head = Vec::new();
        envelope.encode_assigned_head(&[Assignment(0xd8d7_d6d5_d4d3_d2d1)], false, &mut head);
        assert_eq!(hex(&head), hex(&pinned));
        assert_eq!(Envelope::decode(&[&pinned, envelope.body].concat()), Some(envelope));
    }
}

#[test]
fn a_copy_with_two_assignments_has_these_bytes() {
    let mut head = Vec::new();
    Envelope::plain(b"a.b", b"").encode_assigned_head(
        &[Assignment(0xd1), Assignment(u64::MAX)],
        true,
        &mut head,
    );
    assert_eq!(head, bytes("84 0300 612e62 1300 82 1000 d100000000000000 ffffffffffffffff"));
}
