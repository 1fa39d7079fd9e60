//! Every frame, from its type byte on, and the enums inside them.

use std::array;

use bytes::Bytes;

use super::{A, A_HEX, B, B_HEX, HEAD_HEX, MARK, MARK_HEX, age, bytes, head, pin, pin_variants};
use crate::wire::*;

const V4: &str = "192.0.2.201:7946";
const V4_HEX: &str = "00 c00002c9 8a3e";
const V6: &str = "[2001:db8::c1c2]:47946";
const V6_HEX: &str = "01 20010db800000000000000000000c1c2 caf602";
const ENTRY_HEX: &str = "b8b7b6b5b4b3b2b1 81f104 02 00 c00002c9 8a3e 01 82f104 05 6ec3b66465";
const COOKIE_HEX: &str = "00 c00002c9 8a3e 8598dc9334 d1d2d3d4d5d6d7d8";

fn entry() -> Entry {
    Entry {
        id: B,
        incarnation: 80_001,
        state: MemberState::Dead,
        addr: V4.parse().unwrap(),
        pinned: true,
        age: age(80_002),
        name: "nöde".into(),
    }
}

fn cookie() -> Cookie {
    Cookie { addr: V4.parse().unwrap(), issued: -7_000_000_003, mac: *b"\xd1\xd2\xd3\xd4\xd5\xd6\xd7\xd8" }
}

/// The frames of the first release, types 0 to 22. The pinned datagrams hold exactly these.
#[rustfmt::skip]
pub fn first_release() -> Vec<(Frame, String)> {
    let greeting = |seen_at: &str, challenge, proof| {
        let seen_at = seen_at.parse().unwrap();
        Frame::Greeting(Greeting { round: 0x81, record_limit: 1169, seen_at, challenge, proof })
    };
    let answer = |holds_after, expired| {
        Frame::Answer(Answer { sender: A, nonce: 90_001, sent: 902, holds_after, expired })
    };
    let tell = |past| Frame::TellPast { sender: A, nonce: 91_001, past };
    let hashes = Box::new(array::from_fn(|bucket| [bucket as u8, 0xe1, 0xe2, 0xe3]));
    let hashes_hex: String = (0..32).map(|bucket| format!("{bucket:02x}e1e2e3 ")).collect();
    let (route, ranges) = (Route::Repair, vec![(5_000_000_001, 501), (602, 703)]);
    let (topic, data) = (Topic::Snapshot(8_000_000_004), Bytes::from_static(b"\xf1\xf2\xf3"));
    vec![
        (Frame::Record(Carrier { route: Route::Fetch, hops: 0x82, age: age(70_001), branch: None }),
            "00 02 82 f1a204".into()),
        (greeting(V6, Some(cookie()), None), format!("01 81 9109 {V6_HEX} 01 {COOKIE_HEX} 00")),
        (greeting(V4, None, Some((cookie(), entry()))),
            format!("01 81 9109 {V4_HEX} 00 01 {COOKIE_HEX} {ENTRY_HEX}")),
        (Frame::Ping(4_000_000_001), "02 81d0acf30e".into()),
        (Frame::Ack(4_000_000_002), "03 82d0acf30e".into()),
        (Frame::PingFor { target: B, nonce: 4_000_000_003 }, format!("04 {B_HEX} 83d0acf30e")),
        (Frame::Rumors(vec![entry()]), format!("05 01 {ENTRY_HEX}")),
        (Frame::Members(vec![entry(), entry()]), format!("06 02 {ENTRY_HEX} {ENTRY_HEX}")),
        (Frame::Summary([[0x81, 2, 3, 4], [0x85, 6, 7, 8], [0x89, 10, 11, 12]]),
            "07 81020304 85060708 890a0b0c".into()),
        (Frame::Compare { table: Table::Tombstones, mutual: true, hashes }, format!("08 02 01 {hashes_hex}")),
        (Frame::News(vec![head()]), format!("09 01 {HEAD_HEX}")),
        (Frame::Heads(vec![head(), head()]), format!("0a 02 {HEAD_HEX} {HEAD_HEX}")),
        (Frame::Tombstones(vec![head()]), format!("0b 01 {HEAD_HEX}")),
        (Frame::Nack(Nack { sender: A, nonce: 92_001, route, uptime: age(92_002), limit: 923, ranges }),
            format!("0c {A_HEX} e1ce05 01 e2ce05 9b07 02 81e497d012 f503 da04 bf05")),
        (answer(Some(MARK), None), format!("0d {A_HEX} 91bf05 8607 01 {MARK_HEX} 00")),
        (answer(None, Some((MARK, age(90_003)))), format!("0d {A_HEX} 91bf05 8607 00 01 {MARK_HEX} 93bf05")),
        (Frame::AskPast { sender: A, nonce: 93_001, age: age(93_002) }, format!("0e {A_HEX} c9d605 cad605")),
        (tell(None), format!("0f {A_HEX} f9c605 00")),
        (tell(Some(Past { mark: MARK, age: age(91_002), exact: true })),
            format!("0f {A_HEX} f9c605 01 {MARK_HEX} fac605 01")),
        (Frame::Offer(head()), format!("10 {HEAD_HEX}")),
        (Frame::Poll(head()), format!("11 {HEAD_HEX}")),
        (Frame::Credit(Credit { delivered: 9_000_000_001, held: 9_000_000_002, window: 94_003 }),
            "12 81b4c4c321 82b4c4c321 b3de05".into()),
        (Frame::AskPage { topic, offset: 95_001 }, "13 01 84a0d9e61d 99e605".into()),
        (Frame::Page(Page { topic, crc: 4_000_000_004, total: 96_001, offset: 96_002, bytes: data.clone() }),
            "14 01 84a0d9e61d 84d0acf30e 81ee05 82ee05 03 f1f2f3".into()),
        (Frame::Segment(Segment { session: 97_001, offset: 9_000_000_003, bytes: data }),
            "15 e9f505 83b4c4c321 03 f1f2f3".into()),
        (Frame::Received { session: 98_001, offset: 9_000_000_004 }, "16 d1fd05 84b4c4c321".into()),
    ]
}

/// The frames that were added since, from type 23 on.
fn later_releases() -> Vec<(Frame, String)> {
    let hashes = Box::new(array::from_fn(|bucket| [bucket as u8, 0xe4, 0xe5, 0xe6]));
    let hashes_hex: String = (0..32).map(|bucket| format!("{bucket:02x}e4e5e6 ")).collect();
    let later = Profile { id: B, revision: 301, body: Bytes::from_static(b"\xf1\xf2\xf3") };
    let stamp = Stamp { micros: 301, sent: 302 };
    let (relays, cargo) = (vec![B, A], Cargo::SecondHalf(302));
    let relayed = Relayed { from: A, to: B, relays, cargo, bytes: later.body.clone() };
    vec![
        (Frame::ProfileSummary([0xd1, 0xd2, 0xd3, 0xd4]), "17 d1d2d3d4".into()),
        (Frame::CompareProfiles { mutual: true, hashes }, format!("18 01 {hashes_hex}")),
        (
            Frame::Profiles(vec![Profile { id: A, revision: 0, body: Bytes::from_static(b"\x01") }, later]),
            format!("19 02 {A_HEX} 00 01 01 {B_HEX} ad02 03 f1f2f3"),
        ),
        (Frame::Relayed(relayed), format!("1a {A_HEX} {B_HEX} 02 {B_HEX} {A_HEX} 02 ae02 03 f1f2f3")),
        (Frame::PushToMe, "1b".into()),
        (Frame::Echo { size: 1201, is_answer: true }, "1c b109 01".into()),
        (Frame::Striped { hops: 3, age: Age::UNKNOWN, branch: Branch::Leaf }, "1d 03 808080808020 00".into()),
        (Frame::Tally([0xd1, 0xd2]), "1e d1d2".into()),
        (Frame::AskFeedback(stamp), "1f ad02 ae02".into()),
        (
            Frame::Feedback(Feedback { stamp, waited_micros: 303, lost: 304, surges: 0xd1 }),
            "20 ad02 ae02 af02 b002 d1".into(),
        ),
        (Frame::FallBehind, "21".into()),
        (
            Frame::Interests(InterestPart {
                revision: 302,
                after: 301,
                page: 303,
                piece: 0xd1,
                is_last: true,
                bytes: Bytes::from_static(b"\xf1\xf2\xf3"),
            }),
            "22 ae02 ad02 af02 d1 01 03 f1f2f3".into(),
        ),
        (Frame::InterestAck(301), "23 ad02".into()),
        (Frame::Query(Query { nonce: 301, blocks: vec![302, 303] }), "24 ad02 02 ae02 af02".into()),
        (
            Frame::QueryAnswer(QueryAnswer {
                nonce: 301,
                roster: [0xd1, 0xd2, 0xd3, 0xd4],
                own_revision: 302,
                copy_revision: 303,
                delivered: 304,
                matched: vec![305],
            }),
            "25 ad02 d1d2d3d4 ae02 af02 b002 01 b102".into(),
        ),
    ]
}

/// The frames for the history, from type 38 on.
#[rustfmt::skip]
fn history() -> Vec<(Frame, String)> {
    let hashes = Box::new(array::from_fn(|bucket| [bucket as u8, 0xe7, 0xe8, 0xe9]));
    let hashes_hex: String = (0..32).map(|bucket| format!("{bucket:02x}e7e8e9 ")).collect();
    let data = Bytes::from_static(b"\xf1\xf2\xf3");
    vec![
        (Frame::WatermarkSummary([0xd1, 0xd2, 0xd3, 0xd4]), "26 d1d2d3d4".into()),
        (Frame::CompareWatermarks { mutual: true, hashes }, format!("27 01 {hashes_hex}")),
        (Frame::Watermarks(vec![head()]), format!("28 01 {HEAD_HEX}")),
        (Frame::AskHistory(RequestPart { session: 301, number: 302, count: 303, bytes: data.clone() }),
            "29 ad02 ae02 af02 03 f1f2f3".into()),
        (Frame::Pull(Pull { session: 301, received: 302, ranges: vec![(303, 304)] }), "2a ad02 ae02 01 af02 b002".into()),
        (Frame::Piece(Piece { session: 301, number: 302, ending: Some(Ending::Backfilling), bytes: data }),
            "2b ad02 ae02 01 01 03 f1f2f3".into()),
        (Frame::StopUpload(301), "2c ad02".into()),
        (Frame::NoUpload(301), "2d ad02".into()),
    ]
}

/// The frames for confirmations and refused requests, from type 47 on.
#[rustfmt::skip]
fn answers() -> Vec<(Frame, String)> {
    let hashes = Box::new(array::from_fn(|bucket| [bucket as u8, 0xea, 0xeb, 0xec]));
    let hashes_hex: String = (0..32).map(|bucket| format!("{bucket:02x}eaebec ")).collect();
    let seat = Seat { name: "a".into(), version: 301, state: SeatState::Aside, has_durables: true, epoch: 302, run: A };
    let (sum, disk) = ([0xd1, 0xd2, 0xd3, 0xd4], Some(DiskState { synced: 304, is_in_trouble: true }));
    vec![
        (Frame::CountSummary { sum, call: Call::Ask(301) }, "2f d1d2d3d4 01 ad02".into()),
        (Frame::CompareCount { mutual: true, hashes }, format!("30 01 {hashes_hex}")),
        (Frame::Seats(vec![seat.clone()]), format!("31 01 0161 ad02 03 01 ae02 {A_HEX}")),
        (Frame::SeatRumors(vec![seat]), format!("32 01 0161 ad02 03 01 ae02 {A_HEX}")),
        (Frame::AskHolding(head()), format!("33 {HEAD_HEX}")),
        (Frame::Holding(Holding { held: 301, passed: 302, lost: 303, disk, count: sum }),
            "34 ad02 ae02 af02 01 b002 01 d1d2d3d4".into()),
        (Frame::AskRefusals { nonce: 301, block: 302 }, "35 ad02 ae02".into()),
        (Frame::Refusals(Refusals { nonce: 301, blocks: vec![(302, 303)] }), "36 ad02 01 ae02 af02".into()),
    ]
}

#[test]
fn the_enums_of_the_count_have_these_bytes() {
    use SeatState::*;
    pin_variants(&[(Call::None, "00"), (Call::Ask(301), "01 ad02"), (Call::Answer(301), "02 ad02")]);
    pin_variants(&[
        (Waiting, "00"),
        (Counted, "01"),
        (Left, "02"),
        (Aside, "03"),
        (Dropped, "04"),
        (Forgotten, "05"),
    ]);
}

#[test]
fn a_request_for_history_and_its_answer_have_these_bytes() {
    let request =
        HistoryRequest { marks: vec![(A, MARK)], wants_controls: true, since: age(301), is_seeking: false };
    pin(&request, &format!("01 {A_HEX} {MARK_HEX} 01 ad02 00"));
    pin_variants(&[(Ending::Current, "00"), (Ending::Backfilling, "01")]);
    pin_variants(&[
        (PackedEntry::Record { date: -2, turn: 301, len: 302 }, "00 03 ad02 ae02".to_string()),
        (
            PackedEntry::Hole { date: 2, sender: A, end: MARK, is_lost: true },
            format!("01 04 {A_HEX} {MARK_HEX} 01"),
        ),
    ]);
}

#[test]
fn every_frame_type_has_these_bytes() {
    let cluster = vec![(Frame::Cluster("eu".into()), "2e 02 6575".into())];
    let knock = vec![(Frame::Knock { port: 7946 }, "37 8a3e".into())];
    let pins = [first_release(), later_releases(), history(), cluster, answers(), knock].concat();
    pin_variants(&pins);
    for (frame, fields) in pins {
        let fields = bytes(&fields);
        let whole = [&(fields.len() as u16).to_le_bytes()[..], &fields].concat();
        assert_eq!(frame.to_bytes(), whole);
        assert_eq!(frames(&whole).map(|raw| raw?.decode()).collect::<Vec<_>>(), [Ok(frame)]);
    }
}

#[test]
fn the_enums_in_frames_have_these_bytes() {
    use MemberState::*;
    pin_variants(&[(Route::Push, "00"), (Route::Repair, "01"), (Route::Fetch, "02")]);
    pin_variants(&[(Table::Members, "00"), (Table::Heads, "01"), (Table::Tombstones, "02")]);
    pin_variants(&[(Alive, "00"), (Suspect, "01"), (Dead, "02"), (Left, "03")]);
    pin_variants(&[
        (Cargo::Whole, "00"),
        (Cargo::FirstHalf(301), "01 ad02"),
        (Cargo::SecondHalf(301), "02 ad02"),
        (Cargo::Scout { insists: true }, "03 01"),
    ]);
    pin_variants(&[
        (Branch::Leaf, "00"),
        (Branch::Members([0xd1, 0xd2, 0xd3, 0xd4]), "01 d1d2d3d4"),
        (Branch::Zones([0xd1, 0xd2, 0xd3, 0xd4]), "02 d1d2d3d4"),
        (Branch::Shortcut, "03"),
    ]);
    pin_variants(&[(Topic::Survey(u64::MAX), "00 ffffffffffffffffff01"), (Topic::Snapshot(300), "01 ac02")]);
}

#[test]
fn the_unknown_age_has_these_bytes() {
    pin(&Age::UNKNOWN, "808080808020");
}

#[test]
fn a_profile_has_these_bytes() {
    let traits = Traits {
        zone: "eu",
        is_edge: true,
        is_lagging: false,
        is_secluded: true,
        client_addr: "h:1",
        has_disk: true,
    };
    let profile = Profile::own(A, 0, traits);
    assert_eq!(profile.body, bytes("1f 02 6575 01 00 01 03 683a31 01"));
    assert_eq!(profile.traits(), traits);
}

#[test]
fn a_page_of_interests_has_these_bytes() {
    let interest = |purpose| Interest { filter: Bytes::from_static(b"a.*"), purpose };
    let page: InterestPage =
        vec![(interest(Purpose::Queue(Group::named(b"abc"))), 301), (interest(Purpose::Pause), 1)];
    assert_eq!(encode(&page), bytes("02 03 612e2a 00 ba7816bf8f01cfea ad02 03 612e2a 01 01"));

    let loads =
        [Workload::Free, Workload::Slow, Workload::Silent, Workload::Stuck, Workload::Behind, Workload::Full];
    for (number, load) in loads.into_iter().enumerate() {
        let busy = interest(Purpose::Busy(Group::named(b"abc"), load));
        assert_eq!(encode(&busy), bytes(&format!("03 612e2a 02 ba7816bf8f01cfea {number:02x}")));
    }
}
