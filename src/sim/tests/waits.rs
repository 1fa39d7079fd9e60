//! Every wait of delivery or publishing has an end, or is a problem within ten seconds.

use super::*;

const FIRST_LOST: Act = Act::Gap { origin: 3, first: 1, last: 1 };

impl World {
    #[track_caller]
    fn expect_problem(&mut self, run: usize, kind: &str, words: &[&str]) {
        self.expect(secs(10), kind, |world| {
            world.problem(run, kind).is_some_and(|text| words.iter().all(|word| text.contains(word)))
        });
    }

    /// A gap stays a problem for minutes.
    #[track_caller]
    fn expect_no_problems(&mut self) {
        self.expect(secs(10), "the problems end", |world| {
            world
                .running()
                .all(|(_, core)| core.problems().all(|problem| problem.kind().label() == "messages_lost"))
        });
    }
}

/// A cluster in which run 3 has sent 21 messages, of which the first has reached nobody and never will.
fn with_a_lost_record(order: Order, size: usize) -> World {
    let mut world = cluster(size, Conditions::default(), ordered(order, size));
    world.run_for(secs(2));
    let origin = world.core(3).id();
    world.withhold(move |datagram| {
        // The others would copy it from the origin's history.
        (datagram.to == address(3) && frames_of(datagram).iter().any(super::history::is_query))
            || headers_of(datagram)
                .iter()
                .any(|header| header.sender == origin && header.seqs() == Some(1..=1))
    });
    for _ in 0..21 {
        world.publish(3, [10]);
        world.run_for(millis(10));
    }
    world
}

fn has_passed_the_gap(world: &World, run: usize) -> bool {
    world.gaps(run) == [FIRST_LOST] && world.delivered(run).len() == 20
}

#[test]
fn the_lost_record_of_a_restarted_origin_is_a_gap_within_seconds() {
    for (order, size) in ORDERS.map(|order| (order, 5)).into_iter().chain([(Order::Fifo, 100)]) {
        let mut world = with_a_lost_record(order, size);
        world.crash(3);
        world.start(ordered(order, size)(3), &[0]);
        world.expect(secs(15), &format!("a gap and then the 20, under {order}"), |world| {
            (0..size).filter(|&run| run != 3).all(|run| has_passed_the_gap(world, run))
        });
    }
}

#[test]
fn so_is_that_of_an_origin_that_has_said_goodbye() {
    let mut world = with_a_lost_record(Order::Fifo, 5);
    world.leave(3);
    world.expect(secs(15), "a gap and then the 20", |world| has_passed_the_gap(world, 0));
}

#[test]
fn an_origin_that_is_only_silent_is_waited_for_as_a_problem() {
    let mut world = with_a_lost_record(Order::Fifo, 5);
    world.network.sides = vec![0, 0, 0, 1];
    world.expect_problem(0, "stream_stalled", &["message 1 of n3", "out of reach", "--retain"]);
    world.run_for(secs(100));
    world.tap = None;
    world.network.heal();
    world.expect_promises(Order::Fifo);
    world.expect_no_problems();
}

#[test]
fn a_gone_origins_record_is_waited_for_while_a_member_that_may_hold_it_is_out_of_reach() {
    let mut world = cluster(5, Conditions::default(), node);
    world.network.sides = vec![0, 0, 0, 1, 1];
    world.publish(3, [10]);
    world.run_for(millis(10));
    world.network.sides = vec![0, 0, 0, 0, 1];
    world.publish(3, [10]);
    world.crash(3);
    world.start(node(3), &[0]);
    world.expect_problem(0, "stream_stalled", &["n3 is gone", "n4"]);
    world.run_for(secs(100));
    world.network.heal();
    world.expect_promises(Order::Fifo);
}

#[test]
fn a_record_that_a_live_origin_cannot_get_through_is_a_problem() {
    let mut world = with_a_lost_record(Order::Causal, 5);
    world.expect_problem(0, "stream_stalled", &["message 1 of n3", "network"]);
}

#[test]
fn half_a_large_message_is_a_problem_and_becomes_a_gap_once_its_origin_is_gone() {
    for order in [Order::None, Order::Fifo, Order::Total] {
        let mut world = cluster(5, Conditions::default(), ordered(order, 5));
        world.run_for(secs(2));
        world.publish(3, [1_000_000]);
        world.run_for(millis(5));
        world.crash(3);
        world.expect_problem(0, "stream_stalled", &["the rest of message 1 of n3"]);
        world.start(ordered(order, 5)(3), &[0]);
        world.expect(secs(15), "it is a gap", |world| {
            [0, 1, 2, 4].iter().all(|&run| world.gaps(run) == [FIRST_LOST])
        });
        world.expect_no_problems();
        world.publish(4, [10]);
        world.expect_promises_but(order, &[Excuse::HoldersDied]);
    }
}

#[test]
fn a_lamport_group_names_the_member_that_it_waits_for() {
    let mut world = World::new(1, Conditions::default());
    let settings = ordered(Order::Lamport, 3);
    world.start(settings(0), &[0]);
    world.start(settings(1), &[0]);
    world.publish(0, [10]);
    world.expect_problem(0, "publishing_stalled", &["n2", "--group"]);
    world.start(settings(2), &[0]);
    world.expect_no_problems();

    world.crash(2);
    world.publish(0, [10]);
    world.expect_problem(1, "order_stalled", &["n2", "--group"]);
}

#[test]
fn a_subscriber_that_stops_is_named_and_so_are_the_publishers_behind_it() {
    let mut world = cluster(3, Conditions::default(), node);
    world.runs[0].reading = false;
    world.publish(0, [1000; 10_000]);
    world.expect_problem(0, "subscriber_stalled", &["subscriber"]);
    world.expect_problem(0, "publishing_stalled", &["itself"]);
    world.runs[0].reading = true;
    world.expect_promises(Order::Fifo);
    world.expect_no_problems();
}

#[test]
fn a_subscriber_that_does_not_take_a_gap_is_named_after_the_stream_has_closed() {
    let mut world = cluster(2, Conditions::default(), |host| Settings { retain: secs(2), ..node(host) });
    world.withhold(carries_record);
    world.publish(1, [10]);
    world.run_for(secs(1));
    world.crash(1);
    world.runs[0].reading = false;
    world.run_for(secs(30));
    assert!(world.problem(0, "subscriber_stalled").is_some());
    world.runs[0].reading = true;
    world.forget(0, &["n1"]).unwrap();
    world.expect_no_problems();
    assert_eq!(world.gaps(0).len(), 1);
}

#[test]
fn publishers_that_wait_for_a_seed_are_a_problem() {
    let mut world = World::new(1, Conditions::default());
    world.start(Settings { retain_bytes: 64 << 10, ..node(1) }, &[0]);
    world.publish(0, [1000; 100]);
    world.expect_problem(0, "publishing_stalled", &["seed", "--join"]);
}

#[test]
fn a_node_that_has_lost_all_others_says_so_and_they_do_not() {
    let mut world = cluster(3, Conditions::default(), node);
    world.network.sides = vec![1];
    world.expect_problem(0, "cut_off", &["firewall"]);
    world.network.heal();
    world.expect_no_problems();
    assert!(world.kinds_of_problem(1).is_empty());
}

#[test]
fn a_slow_link_that_keeps_delivering_is_no_problem() {
    let mut world = cluster(3, Conditions::default(), node);
    world.links.throttle(2, 2_000_000);
    world.publish(0, [1000; 4000]);
    world.expect_promises(Order::Fifo);
    assert!(world.now.0 > 15_000_000 && (0..3).all(|run| world.kinds_of_problem(run).is_empty()));
}
