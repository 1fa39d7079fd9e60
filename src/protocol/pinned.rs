//! What nodes of all releases must compute alike, and the reports that they send.
//! `wire::pinned` has the rules.

use std::{net::SocketAddr, time::Duration};

use super::{
    Core, FixedRoster, NodeSnapshot, Now, Order, Settings, Sighting,
    peers::{Peer, Roster},
    table::{Buckets, Table},
};
use crate::wire::{
    self, Age, Control, Entry, Frame, Key, MemberState, Profile, Record, SenderId, Spares,
    pinned::{A, A_HEX, B, B_HEX, hex, pin, pin_variants},
};

fn addr(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

/// The node `A`, named "west", which knows `B` as "east".
pub fn node(configure: impl FnOnce(&mut Settings)) -> Core {
    let (now, mut settings) = (Now::default(), Settings::new("west", addr(1)));
    configure(&mut settings);
    let members = [(A, &settings), (B, &Settings::new("east", addr(2)))];
    let roster = FixedRoster::new(members, Duration::from_millis(1), now.time);
    Core::in_fixed_roster(settings, A, &roster, [0; 32], now).unwrap()
}

pub fn next_datagram(node: &mut Core) -> Vec<u8> {
    let mut buffer = Vec::new();
    let transmit = node.poll_transmit(&mut buffer).expect("the node has sent nothing");
    buffer.truncate(transmit.segment_size);
    buffer
}

/// The frames of a datagram that is not sealed.
pub fn content(datagram: &[u8]) -> &[u8] {
    &datagram[24..datagram.len() - 4]
}

fn node_in_order(order: Order, keys: Vec<Key>) -> Core {
    node(|settings| {
        (settings.order, settings.keys) = (order, keys);
        match order {
            Order::Total => settings.voters = vec!["east".into()],
            Order::Lamport => settings.group = vec!["west".into(), "east".into()],
            _ => {}
        }
    })
}

fn member(number: u64) -> SenderId {
    SenderId(number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// Members 1 to 12, of which the first is suspect and the last two are gone.
fn roster() -> Roster {
    let mut roster = Roster::default();
    for number in 1..=12 {
        let state = match number {
            1 => MemberState::Suspect,
            11 => MemberState::Dead,
            12 => MemberState::Left,
            _ => MemberState::Alive,
        };
        let (id, incarnation, name) = (member(number), 70_000 + number as u32, number.to_string());
        let entry = Entry {
            id,
            incarnation,
            state,
            addr: addr(1),
            pinned: false,
            age: Age::default(),
            name,
            profile: Profile::default(),
        };
        roster.put(Peer::new(entry, Now::default().time));
    }
    roster
}

#[test]
fn each_order_has_these_flag_bytes() {
    let pins = [
        (Order::None, ["00", "80"]),
        (Order::Fifo, ["01", "81"]),
        (Order::Causal, ["02", "82"]),
        (Order::Total, ["03", "83"]),
        (Order::Lamport, ["04", "84"]),
    ];
    pin_variants(&pins.map(|(order, [plain, _])| (order, plain)));
    for (order, flags) in pins {
        for (keys, flags) in [vec![], vec![Key([7; 32])]].into_iter().zip(flags) {
            let mut node = node_in_order(order, keys);
            node.env.outbox.send(node.peers.roster.path(B), &Frame::Ping(1));
            assert_eq!(hex(&next_datagram(&mut node)[..24]), format!("525502{flags}207f0b1b{A_HEX}{B_HEX}"));
        }
    }
}

#[test]
fn rows_hash_to_these_buckets() {
    let (mut buckets, mut pinned) = (Buckets::default(), [[0; 4]; 32]);
    for (sender, version) in [(A, 5_000_000_001), (B, 302), (SenderId(A.0 + 32), 403)] {
        buckets.toggle(sender, version);
    }
    (pinned[8], pinned[24]) = ([0x01, 0x1f, 0x9f, 0xdb], [0xfc, 0x1c, 0x80, 0xbe]);
    assert_eq!(buckets.hashes(), pinned);
    assert_eq!(hex(&buckets.summary()), "fd031f65");
}

#[test]
fn a_roster_has_this_summary() {
    assert_eq!(hex(&roster().buckets().summary()), "01aa05a0");
}

#[test]
fn a_roster_has_these_ring_successors() {
    for (me, shuffle, pinned) in [(1, 0, [10, 4, 2]), (1, 4_000_000_001, [6, 9, 3]), (7, 70_002, [10, 9, 6])]
    {
        assert_eq!(roster().successors(member(me), shuffle, 3, |_| true), pinned.map(member));
    }
}

#[test]
fn a_lamport_group_has_this_crc_and_these_places() {
    let mut node = node_in_order(Order::Lamport, Vec::new());
    node.advance(Now::default());
    let datagram = next_datagram(&mut node);
    let (_, record) = wire::frames(content(&datagram)).find_map(|frame| frame.unwrap().record()).unwrap();
    let control = Record::parse(record, &mut Spares::default()).unwrap().control();
    let Some(Control::View(view)) = control else { panic!("{control:?} is no view") };
    assert_eq!((view.group, view.runs[0].head.sender, view.runs[0].rank), (0x6388_e1c6, A, 1));
}

#[test]
fn a_report_for_reach_has_these_bytes() {
    let sighting = Sighting { pushed: true, hops: 0x81, fanout: 0x82, latency_micros: -7_000_000_003 };
    pin(&vec![None, Some(sighting)], "02 00 01 01 81 82 8598dc9334");
}

#[test]
fn a_report_for_a_snapshot_has_these_bytes() {
    let part = |state| NodeSnapshot {
        name: "west".into(),
        sender: A,
        sent: 5_000_000_001,
        delivered: [(A, 302)].into(),
        in_flight: [(B, 403)].into(),
        state,
        in_flight_messages: vec![(B, 504, "hi".into())],
    };
    let counts = format!("04 77657374 {A_HEX} 81e497d012 01 {A_HEX} ae02 01 {B_HEX} 9303");
    pin_variants::<Result<NodeSnapshot, String>>(&[
        (Ok(part(None)), format!("00 {counts} 00 01 {B_HEX} f803 02 6869")),
        (Ok(part(Some("abc".into()))), format!("00 {counts} 01 03 616263 01 {B_HEX} f803 02 6869")),
        (Err("lost".into()), "01 04 6c6f7374".into()),
    ]);
}
