//! Push, dedup and repair.

use super::*;
use crate::protocol::{MAX_MESSAGE_BYTES, Refusal};

#[test]
fn without_loss_nobody_waits_for_repair() {
    let mut world = cluster(4, Conditions::default(), node);
    for message in 0..100 {
        world.publish(message % 4, [50]);
        world.run_for(millis(3));
        assert_eq!(world.deliveries, 4 * (message as u64 + 1));
        world.run_for(millis(100));
    }
    assert!(world.running().all(|(_, core)| core.counters().repair_requests == 0));
}

#[test]
fn a_last_message_that_is_lost_on_every_first_hop_reaches_all() {
    let mut world = cluster(16, Conditions::default(), node);
    world.tap = Some(Box::new(|_| false));
    world.publish(5, [50]);
    world.tap = None;
    world.expect(secs(1), "all deliver it", |world| world.deliveries == 16);
    assert_eq!(world.running().map(|(_, core)| core.counters().repaired).sum::<u64>(), 15);
}

#[test]
fn copies_released_after_every_expiry_are_not_delivered_or_passed_on() {
    let mut world = cluster(6, Conditions::default(), |host| Settings { retain: secs(2), ..node(host) });
    let held = world.record();
    world.publish(4, [50, 3000]);
    world.publish(5, [50, 3000]);
    world.expect_promises(Order::Fifo);
    world.crash(5);
    world.run_for(secs(120));
    assert!(world.running().all(|(_, core)| core.gauges().streams == 1 && core.gauges().retained_bytes == 0));

    let (delivered, afterwards) = (world.deliveries, world.record());
    assert!(held.borrow().iter().any(carries_record));
    held.take().into_iter().for_each(|datagram| world.inject(world.now, datagram));
    world.run_for(secs(20));
    assert_eq!(world.deliveries, delivered);
    assert!(!afterwards.borrow().iter().any(carries_record));
    world.expect_promises(Order::Fifo);
}

#[test]
fn what_a_full_hold_back_buffer_sheds_is_fetched_again() {
    let small = |host| if host == 3 { 8 << 10 } else { 1 << 20 };
    let mut world = cluster(4, lossy(0.1), |host| Settings {
        order: Order::Causal,
        hold_bytes: small(host),
        ..node(host)
    });
    world.runs[3].reading = false;
    (0..3).for_each(|run| world.publish(run, [500; 200]));
    world.expect(secs(1), "the buffer overflows", |world| world.core(3).counters().shed > 0);
    assert!(world.core(3).gauges().held_bytes < 16 << 10);
    world.runs[3].reading = true;
    world.expect_promises(Order::Causal);
}

#[test]
fn two_thousand_senders_fit_the_mtu_and_are_all_repaired() {
    let mut world = cluster(4, lossy(0.1), |host| Settings { order: Order::Causal, mtu: 576, ..node(host) });
    let tape = world.record();
    for sender in 0..2000u64 {
        world.forge(1, 0, &record_frame(SenderId(0x1000 + sender * 0x9e37_79b9_7f4a), 1));
    }
    world.expect(secs(60), "one delivers all", |world| {
        world.running().any(|(run, core)| run == 0 && core.counters().delivered == 2000)
    });
    // This one depends on all of them.
    world.publish(0, [10]);
    world.expect(secs(60), "all deliver all", |world| {
        world.running().all(|(_, core)| core.counters().delivered == 2001)
    });
    assert!((0..4).all(|run| world.delivered(run).last() == Some(&MessageId { origin: 0, seq: 1 })));
    assert!(tape.borrow().iter().all(|datagram| datagram.bytes.len() <= 576));
}

#[test]
fn catching_up_over_a_thin_link_costs_little_more_than_the_backlog_and_fills_the_link() {
    let mut world = cluster(5, Conditions::default(), node);
    world.links.throttle(4, 2_000_000);
    world.freeze(4);
    world.publish(0, [1000; 8000]);
    world.expect(secs(30), "the others go on", |world| world.delivered(1).len() == 8000);
    let repair_bytes = |world: &World| world.total(|counters| counters.repair_bytes_sent);
    let before = repair_bytes(&world);
    world.thaw(4);
    // The link alone would take 32 s.
    world.expect(secs(40), "it catches up at 80% of its link", |world| {
        world.core(4).counters().delivered == 8000
    });
    world.expect_promises(Order::Fifo);
    let bytes = repair_bytes(&world) - before;
    assert!((7_000_000..9_000_000).contains(&bytes), "{bytes} bytes for a backlog of 8,000,000");
}

#[test]
fn messages_of_every_size_around_the_limits_arrive_whole() {
    let mut world = cluster(4, lossy(0.1), node);
    let sizes =
        [0, 1].into_iter().chain(1100..1120).chain(2220..2230).chain([32_767, 32_768, MAX_MESSAGE_BYTES]);
    world.publish(1, sizes);
    world.expect_promises(Order::Fifo);
    let too_large = world.with_core(1, |core, now| core.publish(now, &[&vec![0; MAX_MESSAGE_BYTES], b"!"]));
    assert!(matches!(too_large, Some(Err(Refusal::Impossible(_)))));
}

#[test]
fn bulk_messages_cross_each_link_about_once() {
    let mut world = cluster(16, Conditions::default(), node);
    let bytes_sent = |world: &World| world.running().map(|(_, core)| core.counters().bytes_sent).sum::<u64>();
    let before = bytes_sent(&world);
    world.publish(3, [64 << 10; 20]);
    world.expect(secs(1), "all deliver", |world| world.deliveries == 16 * 20);
    let copies = (bytes_sent(&world) - before) as f64 / f64::from(15 * 20 * (64 << 10));
    assert!(copies < 1.3, "{copies} copies a delivery");
}

#[test]
fn nodes_with_larger_datagrams_mix_and_those_with_smaller_records_are_refused() {
    let mut world =
        cluster(3, Conditions::default(), |host| Settings { mtu: [1232, 9000, 1472][host], ..node(host) });
    (0..3).for_each(|run| world.publish(run, [5000; 5]));
    world.expect_promises(Order::Fifo);
    let odd = world.start(Settings { mtu: 600, ..node(3) }, &[0]);
    world.expect(secs(1), "both sides name the cause", |world| {
        world.warned(0, "--mtu") && world.warned(odd, "--mtu")
    });
    assert!(!world.core(odd).is_ready());
}

#[test]
fn gaps_of_two_senders_stay_apart_although_their_numbers_adjoin() {
    let mut world = cluster(3, Conditions::default(), |host| Settings { retain: secs(2), ..node(host) });
    world.publish(1, [10]);
    world.expect_promises(Order::Fifo);
    // Both gaps wait for the application: message 1 of one sender, and message 2 of the other.
    world.runs[2].reading = false;
    for sender in 0..2 {
        world.network.sides = vec![0, 0, 1];
        world.publish(sender, [10]);
        world.run_for(secs(4));
        world.network.heal();
        world.run_for(secs(10));
    }
    world.runs[2].reading = true;
    world.expect_promises_but(Order::Fifo, &[Excuse::Expired]);
    let gap = |origin, seq| Act::Gap { origin, first: seq, last: seq };
    assert_eq!(world.gaps(2), [gap(0, 1), gap(1, 2)]);
}

#[test]
fn a_stream_never_starts_after_a_message_that_was_delivered_out_of_turn() {
    let settings = |host| Settings { order: Order::None, retain: secs(2), ..node(host) };
    let mut world = settled_cluster(2, Conditions::default(), settings);
    let stranger = SenderId(77);
    world.forge(1, 0, &record_frame(stranger, 2));
    // The node first gives the stranger 3 s to turn up in the roster.
    world.expect(secs(4), "it is delivered", |world| world.deliveries == 1);
    // By this dating, all five are from before the node's start. But it has delivered the second.
    let mark = wire::Mark { index: 5, messages: 5 };
    let head = wire::Head { sender: stranger, mark, age: wire::Age::of(secs(3600)) };
    world.forge(1, 0, &head_frame(head));
    world.expect(secs(30), "there is a gap", |world| !world.gaps(0).is_empty());
    assert!(matches!(world.gaps(0)[..], [Act::Gap { first: 3, last: 5, .. }]));
}

#[test]
fn without_repair_only_the_rosters_and_the_counts_are_compared() {
    let settings = |host| Settings { repair: false, order: Order::None, ..node(host) };
    let mut world = cluster(2, Conditions::default(), settings);
    world.withhold(carries_record);
    world.publish(0, [10]);
    let tape = world.record();
    world.forge(1, 0, &wire::Frame::Summary(vec![[0xff; 4]; 5]).to_bytes());
    world.run_for(secs(3));
    let frames: Vec<_> = tape.borrow().iter().flat_map(frames_of).collect();
    let compared = frames.iter().filter_map(|frame| match frame {
        wire::Frame::Compare { table, .. } => Some(*table),
        _ => None,
    });
    assert_eq!(Vec::from_iter(compared), [wire::TableId::Members, wire::TableId::Seats].repeat(2));
}

#[test]
fn a_member_in_a_crash_loop_does_not_keep_a_search_from_ending() {
    let settings = |host| Settings { retain: secs(2), ..node(host) };
    let mut world = cluster(3, Conditions::default(), settings);
    world.withhold(|datagram| headers_of(datagram).iter().any(|header| header.after.index == 0));
    for _ in 0..2 {
        world.publish(2, [10]);
        world.run_for(millis(10));
    }
    world.crash(2);
    // Each run lives just long enough to join, and counts as live until the next one takes its place.
    world.withhold(|datagram| {
        let is_answer = |frame: &wire::Frame| matches!(frame, wire::Frame::Answer(_));
        datagram.from == address(3) && frames_of(datagram).iter().any(is_answer)
    });
    for _ in 0..10 {
        let run = world.start(settings(3), &[0]);
        world.run_for(millis(50));
        world.crash(run);
        world.run_for(secs(2));
    }
    assert_eq!(world.delivered(0), [MessageId { origin: 2, seq: 2 }]);
    world.expect_promises_but(Order::Fifo, &[Excuse::HoldersDied]);
}

#[test]
fn a_search_does_not_stick_to_a_peer_that_has_said_no_and_fallen_silent() {
    let mut world = cluster(3, Conditions::default(), node);
    world.withhold(carries_record);
    world.publish(1, [10]);
    world.run_for(secs(2));
    world.network.blocked.insert((2, 0));
    world.run_for(secs(3));
    world.tap = None;
    world.expect(secs(5), "the origin is asked again", |world| world.delivered(0).len() == 1);
    world.expect_promises(Order::Fifo);
}

#[test]
fn adjoining_losses_that_wait_for_the_application_are_one_gap() {
    let mut world = cluster(2, Conditions::default(), |host| Settings { retain: secs(2), ..node(host) });
    world.runs[1].reading = false;
    for _ in 0..2 {
        world.network.sides = vec![0, 1];
        world.publish(0, [10]);
        world.run_for(secs(4));
        world.network.heal();
        world.run_for(secs(10));
    }
    world.runs[1].reading = true;
    world.expect_promises_but(Order::Fifo, &[Excuse::Expired]);
    assert_eq!(world.gaps(1), [Act::Gap { origin: 0, first: 1, last: 2 }]);
}

#[test]
fn a_peer_that_said_no_and_got_the_record_later_keeps_it_from_being_given_up() {
    let mut world = cluster(3, Conditions::default(), |host| Settings { retain: secs(10), ..node(host) });
    let late = world.withhold(carries_record);
    world.publish(0, [10]);
    world.run_for(secs(1));
    world.crash(0);
    world.run_for(secs(8));
    // Run 2 gets it in the last second of the search, and its copies to run 1 are lost until well after that.
    world.withhold(|datagram| datagram.to == address(1) && carries_record(datagram));
    late.borrow_mut().retain(|datagram| datagram.to == address(2));
    world.release(&late);
    world.run_for(secs(4));
    world.tap = None;
    world.expect_promises(Order::Fifo);
    assert_eq!(world.delivered(1).len(), 1);
}

#[test]
fn a_sender_with_a_backlog_does_not_starve_another() {
    let mut world = cluster(3, Conditions::default(), node);
    world.runs[2].reading = false;
    (0..2).for_each(|sender| world.publish(sender, [1000; 3]));
    world.run_for(millis(100));
    world.runs[2].reading = true;
    world.expect_promises(Order::Fifo);
    assert_eq!(Vec::from_iter(world.delivered(2).iter().map(|message| message.seq)), [1, 1, 2, 2, 3, 3]);
}

/// Ages leave out time on the network, so a record in a late datagram seems new. Here an old one has overtaken it.
#[test]
fn a_late_record_from_before_the_start_is_dated_by_one_that_has_overtaken_it() {
    let (mut world, sender) = (cluster(2, lossy(0.0), node), SenderId(77));
    for (index, age) in [(2, secs(60)), (1, secs(0)), (3, secs(0))] {
        world.forge(0, 1, &aged_record_frame(sender, index, age));
    }
    world.expect(secs(5), "the new message comes", |world| !world.delivered(1).is_empty());
    assert_eq!(Vec::from_iter(world.delivered(1).iter().map(|message| message.seq)), [3]);
}

#[test]
fn an_old_record_that_finds_no_room_still_shows_that_the_hole_before_it_is_not_owed() {
    let mut world = cluster(2, lossy(0.0), |host| Settings { hold_bytes: 32 << 10, ..node(host) });
    let sender = SenderId(77);
    // Late records that seem new fill the hold-back buffer, behind a first one that nobody has.
    (2..1000).for_each(|index| world.forge(0, 1, &record_frame(sender, index)));
    world.expect(secs(1), "the buffer is full", |world| world.core(1).counters().shed > 0);
    world.forge(0, 1, &aged_record_frame(sender, 1000, secs(60)));
    world.forge(0, 1, &record_frame(sender, 1001));
    world.expect(secs(5), "the new message comes", |world| !world.delivered(1).is_empty());
    assert_eq!(Vec::from_iter(world.delivered(1).iter().map(|message| message.seq)), [1001]);
    assert_eq!(world.gaps(1), []);
}
