//! Partitions, freezes, and origins that die part-way.

use super::*;

#[test]
fn both_sides_of_a_partition_work_on_and_then_get_what_the_other_said() {
    let mut world = cluster(6, lossy(0.1), |host| Settings { order: Order::Causal, ..node(host) });
    world.network.sides = vec![0, 0, 0, 1, 1, 1];
    for message in 0..60 {
        world.publish(message % 6, [100]);
        world.run_for(secs(1));
    }
    assert!((0..6).all(|run| world.delivered(run).len() == 30));
    world.network.heal();
    world.expect_promises(Order::Causal);
    world.expect(secs(10), "the rosters agree", World::is_whole);
}

#[test]
fn a_partition_of_hours_heals_with_every_seed_dead_and_the_gaps_are_exact() {
    let mut world = cluster(6, Conditions::default(), node);
    world.publish(1, [10; 2]);
    world.run_for(secs(1));
    world.crash(0);
    world.network.sides = vec![0, 0, 0, 0, 1, 1];
    world.publish(1, [10; 5]);
    world.publish(3, [10; 4]);
    world.leave(3);
    world.run_for(secs(2 * 3600));
    world.publish(1, [10; 3]);
    world.network.heal();
    world.expect_promises_but(Order::Fifo, &[Excuse::Expired]);
    for run in [4, 5] {
        let mut gaps = world.gaps(run);
        gaps.sort_by_key(|gap| format!("{gap:?}"));
        assert_eq!(
            gaps,
            [Act::Gap { origin: 1, first: 3, last: 7 }, Act::Gap { origin: 3, first: 1, last: 4 }]
        );
        assert_eq!(world.delivered(run), [1, 2, 8, 9, 10].map(|seq| MessageId { origin: 1, seq }));
    }
}

#[test]
fn a_frozen_node_accuses_nobody_when_it_wakes_and_catches_up() {
    let mut world = cluster(8, Conditions::default(), node);
    world.freeze(3);
    for message in 0..600 {
        world.publish(message % 3, [100]);
        world.run_for(millis(100));
    }
    assert_eq!(world.ever_saw(0, MemberState::Dead), ["n3"]);
    world.thaw(3);
    world.expect_promises(Order::Fifo);
    world.expect(secs(5), "it is back", World::is_whole);
    assert!(
        world.ever_saw(3, MemberState::Suspect).is_empty() && world.ever_saw(3, MemberState::Dead).is_empty()
    );
}

/// Node 4 publishes three messages and dies. The second reaches only `holder`, if anyone.
fn origin_dies_part_way(holder: Option<usize>) -> World {
    let mut world = cluster(5, Conditions::default(), |host| Settings {
        order: Order::Causal,
        retain: secs(60),
        fanout: 4,
        ..node(host)
    });
    world.publish(4, [10]);
    world.run_for(millis(10));
    world.tap = Some(Box::new(move |datagram| Some(datagram.to) == holder.map(address)));
    world.publish(4, [10]);
    world.run_for(millis(2));
    world.tap = None;
    world.network.sides = (0..5).map(|host| u8::from(Some(host) == holder)).collect();
    world.publish(4, [10]);
    world.crash(4);
    world
}

#[test]
fn a_hole_stays_open_for_a_holder_across_a_partition() {
    let mut world = origin_dies_part_way(Some(2));
    world.run_for(secs(40));
    assert_eq!(world.core(0).status().waiting_for, ["message 2 of n4, which has not arrived"]);
    world.network.heal();
    world
        .expect(secs(10), "all deliver all three", |world| (0..4).all(|run| world.delivered(run).len() == 3));
    world.expect_promises(Order::Causal);
}

#[test]
fn a_hole_that_nobody_can_fill_becomes_the_same_gap_everywhere_and_blocks_nobody_else() {
    let mut world = origin_dies_part_way(None);
    world.publish(0, [10]);
    world.expect(secs(1), "the others go on", |world| (0..4).all(|run| world.delivered(run).len() == 2));
    world.expect(secs(70), "delivery goes on past the hole", |world| {
        (0..4).all(|run| world.delivered(run).len() == 3)
    });
    assert!((0..4).all(|run| world.gaps(run) == [Act::Gap { origin: 4, first: 2, last: 2 }]));
    world.expect_promises_but(Order::Causal, &[Excuse::HoldersDied]);
}

#[test]
fn holes_that_nobody_can_fill_do_not_keep_a_node_from_asking_for_later_ones() {
    let mut world = cluster(3, Conditions::default(), |host| Settings { retain: secs(30), ..node(host) });
    world.network.sides = vec![0, 1, 2];
    // Run 2 sends 102 messages to run 1, which loses every other one. Of those, run 0 gets only the last.
    let tape = world.record();
    for message in 1..=102 {
        world.publish(2, [10]);
        let wanted = |datagram: &Datagram| {
            (datagram.to == address(1) && message % 2 == 0) || (datagram.to == address(0) && message == 101)
        };
        tape.take().into_iter().filter(wanted).for_each(|datagram| world.inject(world.now, datagram));
    }
    world.crash(2);
    world.run_for(millis(10));
    world.network.heal();
    world.run_for(secs(10));
    // The only holder goes long before the wait for the first holes is over.
    world.crash(0);
    world.run_for(secs(30));
    assert!(world.delivered(1).contains(&MessageId { origin: 2, seq: 101 }));
    world.expect_promises_but(Order::Fifo, &[Excuse::HoldersDied]);
}

#[test]
fn a_peer_that_can_fill_some_later_holes_is_asked_for_them_all() {
    let settings = |host| Settings { retain: secs(30), spread: Spread::Rings, ..node(host) };
    let mut world = cluster(3, Conditions::default(), settings);
    // Run 1 loses every other message. Run 0 gets a fifth of those, but none of the first.
    let is_at_run_0 = |seq: u64| seq > 100 && seq % 10 == 1;
    world.withhold(move |datagram| {
        let gets = |seq| if datagram.to == address(0) { is_at_run_0(seq) } else { seq % 2 == 0 };
        headers_of(datagram).iter().any(|header| !gets(header.after.messages + 1))
    });
    // At this size each has a record and a datagram to itself.
    world.publish(2, [700; 1000]);
    world.expect(secs(25), "all are sent", |world| world.is_accepted(2) && world.core(2).unsent() == 0);
    world.run_for(millis(10));
    world.crash(2);
    world.tap = None;
    world.run_for(secs(10));
    world.crash(0);
    world.run_for(secs(40));
    // Under such loss run 0 may lag, and is then not pushed all of its 90.
    let held =
        world.history.diaries[0].holdings.keys().filter(|record| is_at_run_0(record.index.into())).count();
    assert!(held >= 60, "{held}");
    assert_eq!(world.delivered(1).iter().filter(|id| is_at_run_0(id.seq.into())).count(), held);
}

#[test]
fn a_short_freeze_of_either_side_is_not_taken_for_a_long_round_trip() {
    // The first greeting, or the answer to it, waits in the frozen node's socket.
    for (frozen, after) in [(0, Duration::ZERO), (1, millis(1))] {
        let mut world = World::new(1, Conditions::default());
        world.start(node(0), &[]);
        world.start(node(1), &[0]);
        world.run_for(after);
        world.freeze(frozen);
        world.run_for(millis(1));
        world.network.sides = vec![0, 1];
        world.run_for(millis(1200));
        world.network.heal();
        world.thaw(frozen);
        world.expect(secs(1), "they meet", World::is_whole);
        world.run_for(millis(600));

        world.tap = Some(Box::new(|_| false));
        world.publish(0, [10]);
        world.tap = None;
        world.publish(0, [10]);
        world.expect(millis(100), "repair is as quick as ever", |world| world.delivered(1).len() == 2);
    }
}

#[test]
fn a_ping_that_has_waited_in_a_frozen_peer_does_not_slow_a_later_repair() {
    // A probe comes about once a second, so one of these freezes ends just after it.
    for tenths in 1..=12 {
        let mut world = cluster(2, Conditions::default(), node);
        world.freeze(0);
        world.run_for(millis(100 * tenths));
        // No later ping corrects the round trip, and the first question of the repair is lost.
        world.network.blocked.insert((1, 0));
        world.run_for(millis(300));
        world.thaw(0);
        world.run_for(millis(1));

        world.tap = Some(Box::new(|_| false));
        world.publish(0, [10]);
        world.tap = None;
        world.publish(0, [10]);
        world.run_for(millis(30));
        world.network.heal();
        assert!(world.delivered(1).len() < 2);
        world.expect(millis(200), "repair asks again soon", |world| world.delivered(1).len() == 2);
    }
}

#[test]
fn a_sender_that_was_given_up_and_returns_leaves_no_silent_hole_at_a_newcomer() {
    let settings = |host| Settings { retain: secs(2), ..node(host) };
    let mut world = cluster(2, Conditions::default(), settings);
    let newcomer = world.start(settings(2), &[0]);
    world.run_for(millis(50));
    world.publish(1, [10]);
    world.run_for(millis(50));
    world.network.sides = vec![0, 1, 0];
    world.publish(1, [10]);
    world.run_for(secs(20));
    world.network.heal();
    world.publish(1, [10]);
    world.expect_promises_but(Order::Fifo, &[Excuse::Expired]);
    assert_eq!(world.delivered(newcomer), [1, 3].map(|seq| MessageId { origin: 1, seq }));
    assert_eq!(world.gaps(newcomer), [Act::Gap { origin: 1, first: 2, last: 2 }]);
}

#[test]
fn one_wait_serves_for_all_the_holes_that_have_expired_together() {
    let mut world = cluster(2, Conditions::default(), |host| Settings { retain: secs(2), ..node(host) });
    world.network.blocked.insert((1, 0));
    for message in 0..41 {
        world.tap = Some(Box::new(move |_| message % 2 == 0));
        world.publish(0, [10]);
    }
    world.tap = None;
    world.run_for(millis(3500));
    world.network.heal();
    world.expect(secs(3), "it has given up all twenty", |world| world.delivered(1).len() == 21);
    world.expect_promises_but(Order::Fifo, &[Excuse::Expired]);
}

#[test]
fn waiting_for_a_silent_members_denial_does_not_keep_a_node_from_fetching_later_records() {
    let mut world = cluster(3, Conditions::default(), |host| Settings { retain: secs(2), ..node(host) });
    world.network.blocked.insert((2, 1));
    for pause in [secs(4), millis(5)] {
        world.tap = Some(Box::new(|datagram| !carries_record(datagram)));
        world.publish(0, [10]);
        // Run 1 finds that the first message has expired at run 0, and waits for what run 2 says.
        world.run_for(pause);
    }
    world.tap = None;
    world.run_for(secs(5));
    world.network.heal();
    world.expect_promises_but(Order::Fifo, &[Excuse::Expired]);
    assert_eq!(world.gaps(1), [Act::Gap { origin: 0, first: 1, last: 1 }]);
}

#[test]
fn a_hole_that_has_grown_is_given_up_only_as_far_as_it_was_waited_for() {
    let mut world = cluster(2, Conditions::default(), |host| Settings { retain: secs(10), ..node(host) });
    // Run 1 hears of two messages, two seconds apart, and none of its questions gets through.
    world.network.blocked.insert((1, 0));
    world.tap = Some(Box::new(|datagram| !carries_record(datagram)));
    for _ in 0..2 {
        world.publish(0, [10]);
        world.run_for(secs(2));
    }
    world.expect(secs(10), "it gives up", |world| !world.gaps(1).is_empty());
    assert_eq!(world.gaps(1), [Act::Gap { origin: 0, first: 1, last: 1 }]);
    world.tap = None;
    world.network.heal();
    world.expect_promises_but(Order::Fifo, &[Excuse::Expired]);
}

#[test]
fn a_search_for_a_streams_start_does_not_stay_with_a_newcomer_that_has_later_records() {
    let mut world = World::new(1, Conditions::default());
    world.network.sides = vec![0, 1, 0];
    world.start(node(0), &[]);
    world.start(node(1), &[0, 2]);
    world.run_for(secs(1));
    world.publish(0, [10]);
    world.run_for(secs(30));
    // An edge node copies nothing from before its start.
    world.start(Settings { edge: true, ..node(2) }, &[0]);
    world.run_for(secs(2));
    world.publish(0, [10]);
    world.run_for(secs(1));
    // Run 1 hears of the stream from the newcomer, which is the only peer that it can ask for now.
    world.network.sides = vec![0, 1, 2];
    world.run_for(secs(30));
    world.network.sides = vec![0, 1, 1];
    world.withhold(|datagram| !headers_of(datagram).is_empty());
    world.run_for(secs(20));
    world.tap = None;
    assert!(world.run_until(secs(10), millis(1), |world| world.history.diaries[1].holdings.len() == 1));
    world.run_for(millis(20));
    world.network.heal();
    world.with_core(0, |core, now| core.set_seeds(now, vec![address(1)]));
    world.expect_promises(Order::Fifo);
}
