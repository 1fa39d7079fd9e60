//! Records of every kind, and every control.

use super::{A, A_HEX, HEAD_HEX, MARK, MARK_HEX, RUN_HEX, bytes, head, hex, pin, pin_variants, stretch};
use crate::wire::*;

/// The header from the Lamport time to the wall clock.
const TIMES_HEX: &str = "818cee891a 85d0acf30e 8680e2c4f2a29903";

/// Checks a record in both directions. `rest` is its bytes from the kind on.
#[track_caller]
fn pin_record(kind: Kind, deps: &[Head], body: &[u8], rest: &str) -> Record {
    let header = Header {
        sender: A,
        after: MARK,
        time: 7_000_000_001,
        shuffle: 4_000_000_005,
        published_micros: 1_800_000_000_000_006,
        kind,
    };
    let pinned = bytes(&format!("{A_HEX} {MARK_HEX} {TIMES_HEX} {rest}"));
    assert_eq!(hex(Record::new(header, deps, body, &mut Spares::default()).bytes()), hex(&pinned));
    let record = Record::parse(&pinned, &mut Spares::default()).unwrap();
    assert_eq!((record.header, &record.deps()[..], record.body()), (header, deps, body));
    assert_eq!(record_id(&pinned), Some((A, MARK.index + 1)));
    record
}

#[test]
fn every_kind_of_record_has_these_bytes() {
    let fragment = |first, last, bulk| Kind::Fragment { first, last, bulk };
    let kinds = [
        (Kind::Messages(300), "00 ac02"),
        (fragment(true, false, false), "01 01 00 00"),
        (fragment(false, true, false), "01 00 01 00"),
        (fragment(false, false, true), "01 00 00 01"),
        (Kind::Control, "02"),
    ];
    pin_variants(&kinds);
    for (kind, kind_hex) in &kinds[1..] {
        pin_record(*kind, &[], b"\xf1\xf2", &format!("{kind_hex} 00 f1f2"));
    }
}

#[test]
fn a_record_with_messages_and_dependencies_has_these_bytes() {
    let (messages, mut body) = ([&b"hi"[..], &[], &[0xee; 258]], Vec::new());
    messages.iter().for_each(|message| Messages::pack(&mut body, &[message]));
    let rest = format!("00 03 02 {HEAD_HEX} {HEAD_HEX} 0200 6869 0000 0201 {}", "ee".repeat(258));
    let record = pin_record(Kind::Messages(3), &[head(), head()], &body, &rest);
    assert!(record.messages().unwrap().iter().eq(messages));
}

#[test]
fn every_control_has_these_bytes() {
    let runs = vec![Listing { head: head(), rank: 255, standing: Standing::Closed }; 2];
    let listing_hex = format!("{HEAD_HEX} ff01 02");
    let view = View { group: 4_000_000_006, asks: true, runs };
    let controls = [
        (Control::Empty, "00".into()),
        (Control::Probe { survey: 8_000_000_001, number: 9_002 }, "01 81a0d9e61d aa46".into()),
        (Control::Marker(8_000_000_003), "02 83a0d9e61d".into()),
        (Control::View(view), format!("03 86d0acf30e 01 02 {listing_hex} {listing_hex}")),
        (Control::Cut(vec![stretch(), stretch()]), format!("04 02 {RUN_HEX} {RUN_HEX}")),
    ];
    pin_variants(&controls);
    for (control, body) in controls {
        let record = pin_record(Kind::Control, &[], &control.to_bytes(), &format!("02 00 {body}"));
        assert_eq!(record.control(), Some(control));
    }
    pin_variants(&[(Standing::Active, "00"), (Standing::Replaced, "01"), (Standing::Closed, "02")]);
}

#[test]
fn the_reserved_senders_have_these_bytes() {
    pin(&SenderId::ANYONE, "0000000000000000");
    pin(&SenderId::CUTS, "0100000000000000");
}
