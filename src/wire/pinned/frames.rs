//! Every frame, from its type byte on, and the enums inside them.

use std::array;

use bytes::Bytes;

use super::{A, A_HEX, B, B_HEX, HEAD_HEX, MARK, MARK_HEX, age, bytes, head, pin, pin_variants};
use crate::wire::*;

const DATA: Bytes = Bytes::from_static(b"\xf1\xf2\xf3");
const V4: &str = "192.0.2.201:7946";
const V4_HEX: &str = "00 c00002c9 8a3e";
const V6: &str = "[2001:db8::c1c2]:47946";
const V6_HEX: &str = "01 20010db800000000000000000000c1c2 caf602";
const ENTRY_HEX: &str = "b8b7b6b5b4b3b2b1 81f104 02 00 c00002c9 8a3e 01 82f104 05 6ec3b66465 ad02 03 f1f2f3";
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
        profile: Profile { revision: 301, body: DATA },
    }
}

fn cookie() -> Cookie {
    Cookie { addr: V4.parse().unwrap(), issued: -7_000_000_003, mac: *b"\xd1\xd2\xd3\xd4\xd5\xd6\xd7\xd8" }
}

#[rustfmt::skip]
fn all_frames() -> Vec<(Frame, String)> {
    let greeting = |seen_at: &str, challenge, proof| {
        let seen_at = seen_at.parse().unwrap();
        Frame::Greeting(Greeting { round: 0x81, record_limit: 1169, seen_at, waited: age(301), challenge, proof })
    };
    let answer = |holds_after, expired| {
        Frame::Answer(Answer { sender: A, nonce: 90_001, sent: 902, holds_after, expired })
    };
    let hashes = Box::new(array::from_fn(|bucket| [bucket as u8, 0xe1, 0xe2, 0xe3]));
    let hashes_hex: String = (0..32).map(|bucket| format!("{bucket:02x}e1e2e3 ")).collect();
    let (route, ranges) = (Route::Repair, vec![(5_000_000_001, 501), (602, 703)]);
    let relayed = Relayed { from: A, to: B, relays: vec![B, A], cargo: Cargo::SecondHalf(302), bytes: DATA };
    let stamp = Stamp { micros: 301, sent: 302 };
    let session = SessionId { service: Service::History, channel: 0x81, serial: 301 };
    let received = Received { next: 302, later: DATA, room: 303, stamp: 304, waited_micros: 305 };
    let response = Response { nonce: 301, roster: [0x81, 2, 3, 4], count: [0x85, 6, 7, 8], reply: Reply::Present };
    vec![
        (Frame::Record(Carrier { route: Route::Fetch, hops: 0x82, age: age(70_001), branch: None }), "00 02 82 f1a204".into()),
        (greeting(V6, Some(cookie()), None), format!("01 81 9109 {V6_HEX} ad02 01 {COOKIE_HEX} 00")),
        (greeting(V4, None, Some((cookie(), entry()))), format!("01 81 9109 {V4_HEX} ad02 00 01 {COOKIE_HEX} {ENTRY_HEX}")),
        (Frame::Cluster("eu".into()), "02 02 6575".into()),
        (Frame::Knock { port: 7946 }, "03 8a3e".into()),
        (Frame::Ping(4_000_000_001), "04 81d0acf30e".into()),
        (Frame::Ack(Ack { nonce: 4_000_000_002, waited: age(301) }), "05 82d0acf30e ad02".into()),
        (Frame::Echo { size: 1201, is_answer: true }, "06 b109 01".into()),
        (Frame::Relayed(relayed), format!("07 {A_HEX} {B_HEX} 02 {B_HEX} {A_HEX} 02 ae02 03 f1f2f3")),
        (Frame::PushToMe, "08".into()),
        (Frame::Summary(vec![[0x81, 2, 3, 4], [0x85, 6, 7, 8]]), "09 02 81020304 85060708".into()),
        (Frame::Compare { table: TableId::Tombstones, mutual: true, hashes }, format!("0a 03 01 {hashes_hex}")),
        (Frame::Rows(Rows::of(TableId::Heads, [head(), head()]).into_rumors()), format!("0b 02 01 02 15 {HEAD_HEX} 15 {HEAD_HEX}")),
        (Frame::Offer(head()), format!("0c {HEAD_HEX}")),
        (Frame::Nack(Nack { sender: A, nonce: 92_001, route,  limit: 923, ranges }), format!("0d {A_HEX} e1ce05 01 9b07 02 81e497d012 f503 da04 bf05")),
        (answer(Some(MARK), None), format!("0e {A_HEX} 91bf05 8607 01 {MARK_HEX} 00")),
        (answer(None, Some((MARK, age(90_003)))), format!("0e {A_HEX} 91bf05 8607 00 01 {MARK_HEX} 93bf05")),
        (Frame::Tally([0xd1, 0xd2]), "0f d1d2".into()),
        (Frame::AskFeedback(stamp), "10 ad02 ae02".into()),
        (Frame::Feedback(Feedback { stamp, waited_micros: 303, lost: 304, surges: 0xd1 }), "11 ad02 ae02 af02 b002 d1".into()),
        (Frame::FallBehind, "12".into()),
        (Frame::Segment(Segment { session, number: 302, is_established: true, stamp: 303, bytes: DATA }), "13 04 81 ad02 ae02 01 af02 03 f1f2f3".into()),
        (Frame::Receipt(Receipt { session, progress: Some(received) }), "14 04 81 ad02 01 ae02 03 f1f2f3 af02 b002 b102".into()),
        (Frame::Ask { nonce: 301, question: Question::Presence }, "15 ad02 00".into()),
        (Frame::Response(response), "16 ad02 81020304 85060708 00".into()),
    ]
}

#[test]
fn every_frame_type_has_these_bytes() {
    pin_variants(&all_frames());
    for (frame, fields) in all_frames() {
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
    pin_variants(&[(Alive, "00"), (Suspect, "01"), (Dead, "02"), (Left, "03")]);
    pin_variants(&[
        (TableId::Members, "00"),
        (TableId::Seats, "01"),
        (TableId::Heads, "02"),
        (TableId::Tombstones, "03"),
        (TableId::Watermarks, "04"),
    ]);
    pin_variants(&[
        (Service::Votes, "00"),
        (Service::Interests, "01"),
        (Service::Responses, "02"),
        (Service::HistoryRequests, "03"),
        (Service::History, "04"),
    ]);
    pin_variants(&[
        (Cargo::Whole, "00"),
        (Cargo::FirstHalf(301), "01 ad02"),
        (Cargo::SecondHalf(301), "02 ad02"),
        (Cargo::Scout { insists: true }, "03 01"),
    ]);
}

#[test]
fn every_way_of_a_record_has_these_bytes() {
    let end = [0xd1, 0xd2, 0xd3, 0xd4];
    for (route, branch, way) in [
        (Route::Push, None, "00"),
        (Route::Repair, None, "01"),
        (Route::Fetch, None, "02"),
        (Route::Push, Some(Branch::Leaf), "03"),
        (Route::Push, Some(Branch::Members(end)), "04 d1d2d3d4"),
        (Route::Push, Some(Branch::Zones(end)), "05 d1d2d3d4"),
        (Route::Push, Some(Branch::Shortcut), "06"),
    ] {
        pin(&Carrier { route, hops: 0x81, age: age(301), branch }, &format!("{way} 81 ad02"));
    }
}

#[test]
fn every_question_and_reply_has_these_bytes() {
    pin_variants(&[
        (Question::Presence, "00".into()),
        (Question::Holding(head()), format!("01 {HEAD_HEX}")),
        (Question::Tables(Some(age(301))), "02 01 ad02".into()),
        (Question::Survey(301), "03 ad02".into()),
        (Question::Snapshot(301), "04 ad02".into()),
        (Question::Subscriptions(vec![301, 302]), "05 02 ad02 ae02".into()),
        (Question::Refusals(301), "06 ad02".into()),
        (Question::Past(A, age(301)), format!("07 {A_HEX} ad02")),
        (Question::Standings(301), "08 ad02".into()),
        (Question::Extents, "09".into()),
        (Question::Copied, "0a".into()),
    ]);
    let disk = Some(DiskState { synced: 306, is_in_trouble: true });
    let holding = Holding { delivered: 301, window: 302, held: 303, passed: 304, lost: 305, disk };
    let subscriptions =
        Subscriptions { own_revision: 301, copy_revision: 302, delivered: 303, matched: vec![304] };
    pin_variants(&[
        (Reply::Present, "00"),
        (Reply::Holding(holding), "01 ad02 ae02 af02 b002 b102 01 b202 01"),
        (
            Reply::Tables(Some(age(301)), 303, vec![Rows::of(TableId::Seats, [302u32])]),
            "02 01 ad02 af02 01 01 00 01 02 ae02",
        ),
        (Reply::Report(DATA), "03 03 f1f2f3"),
        (Reply::Subscriptions(subscriptions), "04 ad02 ae02 af02 01 b002"),
        (Reply::Refusals(vec![(301, 302)]), "05 01 ad02 ae02"),
        (
            Reply::Past(Past { head: head(), is_origin: true, last_old_cut: Some(301) }),
            &format!("06 {HEAD_HEX} 01 01 ad02"),
        ),
        (
            Reply::Standings(Some(Standings { cut: 301, marks: vec![(A, MARK)] })),
            &format!("07 01 ad02 01 {A_HEX} {MARK_HEX}"),
        ),
        (
            Reply::Extents(Extents {
                ends: vec![head()],
                claims: vec![],
                only_on_disks: vec![A],
                coming: vec![B],
                missed: vec![(A, MARK)],
            }),
            &format!("08 01 {HEAD_HEX} 00 01 {A_HEX} 01 {B_HEX} 01 {A_HEX} {MARK_HEX}"),
        ),
        (Reply::Copied, "09"),
    ]);
}

#[test]
fn a_seat_has_these_bytes() {
    use SeatState::*;
    let seat = Seat {
        name: "a".into(),
        version: 301,
        state: Aside,
        has_durables: true,
        has_disk: false,
        epoch: 302,
        run: A,
    };
    pin(&seat, &format!("0161 ad02 03 01 00 ae02 {A_HEX}"));
    pin_variants(&[
        (Waiting, "00"),
        (Counted, "01"),
        (Left, "02"),
        (Aside, "03"),
        (Shelved, "04"),
        (Dropped, "05"),
        (Forgotten, "06"),
    ]);
}

#[test]
fn a_query_and_its_reply_have_these_bytes() {
    let (until, rank_hex) = (Rank { turn: 301, time: 302, sender: B }, format!("ad02 ae02 {B_HEX}"));
    let wants = vec![Want { sender: A, from: Mark::default(), through: MARK, may_skip: true }];
    let query = Query { tier: Tier::Archive, aim: Aim::Records, wants, until, bytes: 303, sequels: 7 };
    pin_variants(&[
        (
            HistoryRequest::Query(301, query),
            format!("00 ad02 01 01 01 {A_HEX} 00 00 {MARK_HEX} 01 {rank_hex} af02 07"),
        ),
        (HistoryRequest::Sequel(301), "01 ad02".into()),
    ]);
    pin_variants(&[(Tier::Retention, "00"), (Tier::Archive, "01")]);
    pin_variants(&[
        (Aim::Messages(DATA), "00 03 f1f2f3"),
        (Aim::Records, "01"),
        (Aim::Held, "02"),
        (Aim::Seek(age(301), 302), "03 ad02 ae02"),
    ]);
    pin_variants(&[
        (Rest::Held(until), format!("00 {rank_hex}")),
        (Rest::Lacking { resumes: Some(MARK), has_expired: true }, format!("01 01 {MARK_HEX} 01")),
        (Rest::Coming, "02".into()),
        (Rest::Again, "03".into()),
        (Rest::Unreadable, "04".into()),
    ]);
    let findings = vec![Finding { skipped: None, reached: MARK, rest: Rest::Again }];
    let reply = HistoryReply {
        query: 301,
        has_sequel: true,
        findings,
        records: vec![Dated { millis: -2, turn: 302, record: b"\xf1\xf2\xf3" }],
    };
    assert_eq!(encode(&reply), bytes(&format!("ad02 01 01 00 {MARK_HEX} 03 01 03 ae02 03 f1f2f3")));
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
    let profile = Profile::new(0, traits);
    assert_eq!(profile.body, bytes("02 6575 01 00 01 03 683a31 01"));
    assert_eq!(profile.traits(), traits);
}

#[test]
fn a_page_of_interests_has_these_bytes() {
    pin(&InterestPage { revision: 301, number: 302, rows: vec![DATA] }, "ad02 ae02 01 03 f1f2f3");
    let (interest, group) =
        (|purpose| Interest { filter: Bytes::from_static(b"a.*"), purpose }, Group::named(b"abc"));
    pin(&(interest(Purpose::Queue(group)), 301u32), "03 612e2a 00 ba7816bf8f01cfea ad02");
    pin(&interest(Purpose::Pause), "03 612e2a 01");
    for (number, load) in Workload::ALL.into_iter().enumerate() {
        pin(&interest(Purpose::Busy(group, load)), &format!("03 612e2a 02 ba7816bf8f01cfea {number:02x}"));
    }
}
