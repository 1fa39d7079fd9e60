//! The codec: what goes in comes out, damage is found, and the bytes stay as pinned.

use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

const ME: SenderId = SenderId(0x0102_0304_0506_0708);
const PEER: SenderId = SenderId(0x1112_1314_1516_1718);

fn codec(id: SenderId, sealed: bool) -> Codec {
    Codec::new(id, "rumord", 1, sealed.then_some(Key([9; 32])).into_iter().collect(), 5)
}

fn datagram(sealed: bool, frames: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    codec(ME, sealed).wrap(PEER, &mut bytes, |out| out.extend(frames));
    bytes
}

fn rejection(sealed: bool, mut bytes: Vec<u8>) -> Option<DropReason> {
    codec(PEER, sealed).open(&mut bytes).err().map(|rejection| rejection.reason())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn mark() -> impl Strategy<Value = Mark> {
    (0..=MAX_COUNTER, 0..=MAX_COUNTER).prop_map(|(index, messages)| Mark { index, messages })
}

fn head() -> impl Strategy<Value = Head> {
    let age = any::<u64>().prop_map(|millis| Age::of(std::time::Duration::from_millis(millis)));
    (any::<u64>(), mark(), age).prop_map(|(sender, mark, age)| Head { sender: SenderId(sender), mark, age })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn records_and_frames_survive_a_datagram(
        (sealed, hops, shuffle, published_micros) in any::<(bool, u8, u32, u64)>(),
        (at, time) in (head(), 0..=MAX_COUNTER),
        deps in prop::collection::vec(head(), 0..5),
        messages in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..200), 1..5),
    ) {
        let mut body = Vec::new();
        messages.iter().for_each(|message| Messages::pack(&mut body, &[message]));
        let header = Header { sender: ME, after: at.mark, time, shuffle, published_micros, kind: Kind::Messages(messages.len() as u16) };
        prop_assert!(Record::new(header, &[], &[], &mut Spares::default()).bytes().len() <= MAX_HEADER_BYTES);
        let record = Record::new(header, &deps, &body, &mut Spares::default());
        let carrier = Carrier { route: Route::Push, hops, age: at.age, branch: None };
        let news = Frame::Rows(Rows::of(TableId::Heads, &deps));
        let prefix = Prefix::new(carrier, record.bytes().len());
        let mut bytes = datagram(sealed, &[prefix.as_bytes(), record.bytes(), &news.to_bytes(), &[0; 7]].concat());

        let opened = codec(PEER, sealed).open(&mut bytes).unwrap();
        prop_assert_eq!((opened.from, opened.to), (ME, PEER));
        let read: Vec<_> = frames(opened.frames).map(Result::unwrap).collect();
        let decoded: Vec<_> = read.iter().map(|frame| frame.decode().unwrap()).collect();
        prop_assert_eq!(decoded, [Frame::Record(carrier), news]);
        prop_assert_eq!((read[0].record(), read[1].record()), (Some((carrier, record.bytes())), None));
        let parsed = Record::parse(record.bytes(), &mut Spares::default()).unwrap();
        prop_assert_eq!((parsed.header, parsed.deps()), (header, deps));
        prop_assert_eq!(record_id(parsed.bytes()), Some((ME, parsed.index())));
        prop_assert!(parsed.messages().unwrap().iter().eq(messages.iter().map(Vec::as_slice)));
    }

    #[test]
    fn no_flipped_bit_and_no_truncation_passes(
        sealed: bool,
        body in prop::collection::vec(any::<u8>(), 0..300),
        rank: prop::sample::Index,
        bit in 0..8u8,
    ) {
        let mut bytes = datagram(sealed, &body);
        let at = rank.index(bytes.len());
        prop_assert_eq!(rejection(sealed, bytes.clone()), None);
        prop_assert!(rejection(sealed, bytes[..at].to_vec()).is_some());
        bytes[at] ^= 1 << bit;
        prop_assert!(rejection(sealed, bytes).is_some());
    }
}

#[test]
fn each_kind_of_bad_datagram_has_its_reason() {
    let good = datagram(false, b"abc");
    let changed = |at: usize| [&good[..at], &[good[at] ^ 2], &good[at + 1..]].concat();
    let from = |cluster, order| {
        let mut bytes = Vec::new();
        Codec::new(ME, cluster, order, Vec::new(), 0).wrap(PEER, &mut bytes, |_| ());
        bytes
    };
    for (bytes, reason) in [
        (Vec::new(), DropReason::Truncated),
        (good[..25].to_vec(), DropReason::Truncated),
        (b"GET / HTTP/1.1".to_vec(), DropReason::Foreign),
        (changed(2), DropReason::Version),
        (changed(25), DropReason::Checksum),
        (datagram(true, b"abc"), DropReason::Key),
        (from("other", 1), DropReason::Cluster),
        (from("rumord", 2), DropReason::Order),
    ] {
        assert_eq!(rejection(false, bytes), Some(reason));
    }
}

#[test]
fn sealing_hides_the_frames() {
    assert!(!datagram(true, b"a secret text").windows(6).any(|window| window == b"secret"));
}

#[test]
fn unknown_frames_and_trailing_fields_are_skipped_unless_a_frame_is_essential() {
    let known = Frame::Cluster("a".into());
    let (unknown, essential) = ([3, 0, KNOWN_TYPES, 0xff, 0xff], [1, 0, FIRST_ESSENTIAL_TYPE]);
    let longer = [5, 0, 2, 1, b'a', 0xff, 0xff];
    let bytes = [&unknown[..], &longer, &essential, &[9, 0, 2]].concat();
    let read: Vec<_> = frames(&bytes).map(|frame| frame?.decode()).collect();
    assert_eq!(read, [Ok(known), Err(Unreadable::Essential), Err(Unreadable::Malformed)]);
}

#[test]
fn a_later_release_can_add_fields_and_variants() {
    let earlier = Stamp { micros: 301, sent: 302 };
    let later = (earlier, Some(7u8), "text", vec![303u64]);
    assert_eq!(decode_extensible(&encode(&later)), Some(earlier));
    assert_eq!(decode_extensible(&encode(&earlier)), Some((earlier, None::<u8>, "", Vec::<u64>::new())));
    assert_eq!(decode_extensible(&[0x70, 1, 2]), Some(Question::Unknown));
    assert_eq!(decode_extensible(&[0x70, 1, 2]), Some(Reply::Unknown));

    let rows = Rows::of(TableId::Unknown, [&later, &later]);
    assert_eq!(Vec::from_iter(rows.decode::<Stamp>()), [earlier; 2]);
    // Absent bytes are no way to claim a long list.
    assert_eq!(decode_extensible::<Vec<u64>>(&encode(&u64::from(u32::MAX))), None);
}

#[test]
fn a_record_whose_messages_do_not_fill_it_exactly_is_refused() {
    let header = Header {
        sender: ME,
        after: Mark::default(),
        time: 1,
        shuffle: 0,
        published_micros: 0,
        kind: Kind::Messages(1),
    };
    let parses = |body: &[u8]| {
        Record::parse(Record::new(header, &[], body, &mut Spares::default()).bytes(), &mut Spares::default())
            .is_some()
    };
    assert_eq!([&[1, 0, 7][..], &[2, 0, 7], &[1, 0, 7, 7], &[]].map(parses), [true, false, false, false]);
}

/// The example in `docs/wire-format.md`. If this fails, nodes of two releases cannot talk.
#[test]
fn version_two_has_these_bytes() {
    let header = Header {
        sender: ME,
        after: Mark { index: 2, messages: 300 },
        time: 9,
        shuffle: 4,
        published_micros: 5,
        kind: Kind::Messages(1),
    };
    let record = Record::new(header, &[], b"\x02\x00hi", &mut Spares::default());
    let prefix = Prefix::new(
        Carrier { route: Route::Push, hops: 1, age: Age::default(), branch: None },
        record.bytes().len(),
    );
    let bytes = datagram(false, &[prefix.as_bytes(), record.bytes()].concat());
    assert_eq!(
        hex(&bytes),
        "52550201207f0b1b08070605040302011817161514131211190000000100080706050403020102ac0209040500010002006869dd1994b8"
    );
}

#[test]
fn keys_read_back_in_any_letter_case_and_errors_do_not_repeat_them() {
    let key = Key::generate();
    assert_eq!(key.reveal().to_uppercase().parse(), Ok(key.clone()));
    assert_eq!(key.reveal()[1..].parse::<Key>(), Err(KeyError::Length(63)));
    assert_eq!(format!("é{}", &key.reveal()[1..]).parse::<Key>(), Err(KeyError::Digit(1)));
    assert_eq!(format!("{key:?}"), "Key(..)");
}
