//! Causal and Lamport order.

use std::collections::BTreeSet;

use proptest::{prelude::*, test_runner::RngSeed};

use super::*;
use crate::{clock::VectorClock, protocol::Spread};

/// The textbook's causal broadcast: every message carries a full vector clock.
#[derive(Clone, Default)]
struct PlainNode {
    clock: VectorClock<u32>,
    held: Vec<(u32, VectorClock<u32>)>,
    delivered: BTreeSet<MessageId>,
}

impl PlainNode {
    fn receive(&mut self, origin: u32, stamp: VectorClock<u32>) {
        self.held.push((origin, stamp));
        let is_next = |clock: &VectorClock<u32>, (origin, stamp): &(u32, VectorClock<u32>)| {
            stamp.iter().all(|(node, count)| {
                if node == origin { count == clock.get(node) + 1 } else { count <= clock.get(node) }
            })
        };
        while let Some(at) = self.held.iter().position(|held| is_next(&self.clock, held)) {
            let (origin, _) = self.held.remove(at);
            self.delivered.insert(MessageId { origin, seq: self.clock.tick(origin) as u32 });
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 128, ..ProptestConfig::default() })]

    /// Time stands still, so nothing is repaired: both sides see the same arrivals and nothing else.
    #[test]
    fn causal_order_delivers_exactly_when_full_vector_clocks_would(
        steps in prop::collection::vec((0..20usize, any::<prop::sample::Index>()), 0..120),
    ) {
        let mut world = World::new(1, lossy(1.0));
        world.start_fixed((0..4).map(|host| Settings { order: Order::Causal, spread: Spread::Direct, ..node(host) }).collect());
        let tape = world.record();
        let mut plain = vec![PlainNode::default(); 4];
        let mut in_flight = Vec::new();
        for (choice, pick) in steps {
            if choice < 4 {
                tape.take();
                world.publish(choice, [8]);
                let stamp = plain[choice].clock.clone().send(choice as u32);
                plain[choice].receive(choice as u32, stamp.clone());
                in_flight.extend(tape.take().into_iter().map(|datagram| (datagram, choice as u32, stamp.clone())));
            } else if !in_flight.is_empty() {
                let (datagram, origin, stamp) = in_flight[pick.index(in_flight.len())].clone();
                // One arrival in four leaves a duplicate behind.
                in_flight.retain(|(other, ..)| *other != datagram || choice % 4 == 0);
                plain[(0..4).position(|host| address(host) == datagram.to).unwrap()].receive(origin, stamp);
                world.inject(world.now, datagram);
                world.run_for(Duration::ZERO);
            }
            for (run, plain) in plain.iter().enumerate() {
                prop_assert_eq!(&world.delivered(run).into_iter().collect::<BTreeSet<_>>(), &plain.delivered);
            }
        }
        prop_assert_eq!(check(&world.history, Terms { order: Order::Causal, reliable: false, gaps_allowed: false }), []);
    }
}

#[test]
fn a_large_message_after_a_gap_waits_for_a_cause_that_is_heard_of_between_its_fragments() {
    let settings = |host| Settings { order: Order::Causal, retain: secs(2), ..node(host) };
    let mut world = cluster(3, Conditions::default(), settings);
    let is_last_fragment = |datagram: &Datagram| {
        let is_last = |header: &wire::Header| matches!(header.kind, wire::Kind::Fragment { last: true, .. });
        datagram.to == address(0) && headers_of(datagram).iter().any(is_last)
    };
    // Run 0 hears nothing of what run 1 publishes. So it also loses the message of run 2 that names run 1's as a cause.
    let id = wire::encode(&world.core(1).id());
    world.withhold(move |datagram| {
        let is_about_run_1 = opened(datagram).windows(id.len()).any(|bytes| bytes == id);
        datagram.to == address(0) && is_about_run_1 || is_last_fragment(datagram)
    });
    world.publish(1, [10]);
    world.run_for(millis(10));
    world.publish(2, [10]);
    world.run_for(secs(10));
    let mark = wire::Mark { index: 1, messages: 1 };
    let head = wire::Head { sender: world.core(2).id(), mark, age: wire::Age::of(secs(10)) };
    world.forge(2, 0, &head_frame(head));
    world.expect(secs(1), "run 0 reports the gap", |world| !world.gaps(0).is_empty());

    world.publish(2, [2000]);
    world.run_for(millis(10));
    world.withhold(is_last_fragment);
    world.publish(1, [10]);
    world.run_for(millis(50));
    world.tap = None;
    world.expect_promises_but(Order::Causal, &[Excuse::Expired]);
}

#[test]
fn causal_metadata_follows_how_many_speak_at_once_and_not_how_many_speak() {
    for size in [100, 1100] {
        let [fifo, causal] = [Order::Fifo, Order::Causal].map(|order| {
            let mut world = World::new(1, Conditions::default());
            world.start_fixed((0..60).map(ordered(order, 60)).collect());
            for run in (0..60).cycle().take(180) {
                world.publish(run, [size]);
                world.run_for(millis(10));
            }
            world.total(|counters| counters.bytes_sent)
        });
        assert!(causal * 10 < fifo * 13, "{causal} and {fifo} bytes for messages of {size}");
    }
}

#[test]
fn a_message_whose_only_named_cause_is_a_gap_waits_for_the_causes_of_that() {
    let mut world = settled_cluster(4, Conditions::default(), |host| Settings {
        order: Order::Causal,
        retain: secs(2),
        ..node(host)
    });
    // Run 0 gets no record of runs 1 and 2, though it hears of them. Run 1's answers stay away for longer.
    let [first, second] = [1, 2].map(|run| world.core(run).id());
    let is_of = |datagram: &Datagram, sender| {
        let is_answer =
            |frame: &wire::Frame| matches!(frame, wire::Frame::Answer(answer) if answer.sender == sender);
        datagram.to == address(0)
            && (headers_of(datagram).iter().any(|header| header.sender == sender)
                || frames_of(datagram).iter().any(is_answer))
    };
    world.withhold(move |datagram| is_of(datagram, first) || is_of(datagram, second));
    for run in 1..4 {
        world.publish(run, [10]);
        world.run_for(millis(10));
    }
    world.run_for(secs(5));
    world.withhold(move |datagram| is_of(datagram, first));
    world.expect(secs(10), "the second is given up", |world| world.gaps(0).len() == 1);
    world.run_for(secs(1));
    assert_eq!(world.delivered(0), [], "the third names only the second, but the first is known and earlier");
    world.tap = None;
    world.expect_promises_but(Order::Causal, &[Excuse::Expired]);
}

fn lamport(host: usize) -> Settings {
    Settings { order: Order::Lamport, group: names(4), ..node(host) }
}

#[test]
fn a_restarted_member_names_the_one_that_is_missing_and_not_itself() {
    let mut world = cluster(4, Conditions::default(), lamport);
    [0, 3].into_iter().for_each(|run| world.crash(run));
    let run = world.start(lamport(0), &[1]);
    world.publish(run, [10]);
    world.expect(secs(12), "it has a problem", |world| world.problem(run, "publishing_stalled").is_some());
    let problem = world.problem(run, "publishing_stalled").unwrap();
    assert!(problem.contains("word from n3"), "{problem}");
}

#[test]
fn a_silent_member_blocks_lamport_order_until_it_returns_restarted_or_not() {
    for restarts in [false, true] {
        let mut world = cluster(4, lossy(0.1), |host| Settings { hold_bytes: 1 << 20, ..lamport(host) });
        chatter(&mut world, 20);
        if restarts {
            world.crash(2)
        } else {
            world.freeze(2)
        }
        world.publish(0, [100; 5000]);
        world.run_for(secs(60));
        assert!(world.core(1).status().waiting_for.contains(&"word from n2, a member of the group".into()));
        assert!(!world.core(0).can_publish() && world.delivered(1).len() <= 80);
        if restarts {
            world.start(lamport(2), &[0]);
        }
        world.thaw(2);
        chatter(&mut world, 20);
        world.expect_promises(Order::Lamport);
        assert!([1, 3].iter().all(|&run| world.delivered(run) == world.delivered(0)));
    }
}

#[test]
fn lamport_acknowledgements_are_batched_and_an_idle_group_is_quiet() {
    let mut world = cluster(4, Conditions::default(), lamport);
    world.run_for(secs(1));
    let retained = |world: &World| world.core(1).gauges().retained_bytes;
    let before = retained(&world);
    world.publish(0, [10; 1000]);
    world.expect_promises(Order::Lamport);
    let settled = retained(&world);
    // A record costs some 300 bytes to keep; one from each member for each message would make 4,000.
    assert!(settled - before < 1100 * 300);
    world.run_for(secs(60));
    assert_eq!(retained(&world), settled);
}

#[test]
fn a_large_group_whose_rolls_overflow_its_retention_comes_to_rest() {
    let settings = |host| Settings { group: names(24), fanout: 1, retain_bytes: 64 << 10, ..lamport(host) };
    let mut world = cluster(24, lossy(0.1), settings);
    world.crash(5);
    world.start(settings(5), &[0]);
    world.run_for(secs(30));
    let sent = |world: &World| world.core(0).counters().bytes_sent;
    let before = sent(&world);
    world.run_for(secs(10));
    assert!(sent(&world) - before < 10 * 1000, "{} bytes", sent(&world) - before);
    chatter(&mut world, 1);
    world.expect_promises(Order::Lamport);
}

#[test]
fn a_lamport_group_waits_for_a_crashed_run_that_only_a_message_beyond_a_hole_tells_of() {
    let settings = |host| Settings { group: names(2), ..lamport(host) };
    let mut world = cluster(2, Conditions::default(), settings);
    world.run_for(secs(2));
    // Run 2 takes the place of run 1, and meets run 0. Of all that run 0 has sent, it gets only the last record.
    world.crash(1);
    let tape = world.withhold(|datagram| datagram.from == address(0) && carries_record(datagram));
    let successor = world.start(settings(1), &[0]);
    world.run_for(millis(100));
    world.publish(0, [10]);
    world.crash(0);
    world.tap = None;
    world.inject(world.now, tape.take().pop().unwrap());
    world.run_for(millis(10));

    world.start(settings(0), &[1]);
    world.publish(successor, [10]);
    world.expect(secs(10), "it delivers both, in order", |world| {
        world.delivered(successor) == [0, 2].map(|origin| MessageId { origin, seq: 1 })
    });
    world.expect_promises(Order::Lamport);
}

#[test]
fn a_lamport_member_acknowledges_messages_that_it_gave_up_unseen() {
    let mut world = cluster(3, Conditions::default(), |host| Settings {
        group: names(3),
        retain: secs(2),
        ..lamport(host)
    });
    world.run_for(secs(2));
    // The others hear of these messages, but neither get them nor learn how late in the order they are.
    world.withhold(|datagram| datagram.from == address(2) && carries_record(datagram));
    world.publish(2, [10; 50]);
    world.run_for(millis(200));
    world.freeze(2);
    world.expect(secs(20), "they give up", |world| (0..2).all(|run| !world.gaps(run).is_empty()));
    world.tap = None;
    world.thaw(2);
    world.expect(secs(10), "the sender delivers them", |world| world.delivered(2).len() == 50);
    world.expect_promises_but(Order::Lamport, &[Excuse::Expired]);
}

#[test]
fn a_lamport_member_is_not_replaced_by_a_crashed_run_that_started_at_about_the_same_time() {
    let mut world = cluster(4, Conditions::default(), lamport);
    world.run_for(secs(2));
    world.crash(3);
    let [survivor, other] = [4, 5].map(|host| {
        world.run_for(millis(10));
        world.start(Settings { bound: address(host), ..lamport(3) }, &[0])
    });
    world.run_for(millis(500));
    // The verdict on the survivor comes first, since it is cut off before the other crashes.
    world.network.sides = vec![0, 0, 0, 0, 1, 0];
    world.run_for(secs(3));
    world.crash(other);
    world.run_for(secs(8));
    world.network.heal();
    world.publish(survivor, [10]);
    world.expect(secs(30), "its message is delivered", |world| world.delivered(0).len() == 1);
    world.expect_promises(Order::Lamport);
}

#[test]
fn a_lamport_group_waits_for_the_lost_message_of_a_member_that_is_only_cut_off() {
    let mut world = cluster(4, Conditions::default(), lamport);
    world.run_for(secs(2));
    world.withhold(carries_record);
    world.publish(0, [10]);
    world.run_for(secs(1));
    (world.network.sides, world.tap) = (vec![1], None);
    world.run_for(secs(30));
    world.network.heal();
    world.expect_promises(Order::Lamport);
}

#[test]
fn a_lamport_member_that_has_lost_many_messages_needs_one_round_of_views_for_all() {
    let mut world = cluster(2, Conditions::default(), |host| Settings {
        retain: secs(2),
        ..ordered(Order::Lamport, 2)(host)
    });
    world.run_for(secs(2));
    let is_even = |header: &wire::Header| header.seqs().is_some_and(|seqs| seqs.start().is_multiple_of(2));
    world.withhold(move |datagram| headers_of(datagram).iter().any(is_even));
    for _ in 0..101 {
        world.publish(0, [10]);
        world.run_for(millis(10));
    }
    world.expect(secs(15), "it has come to the last", |world| world.delivered(1).len() == 51);
}

#[test]
fn without_order_a_reader_with_a_backlog_shows_its_progress() {
    let mut world = cluster(2, Conditions::default(), ordered(Order::None, 2));
    world.runs[1].reading = false;
    for _ in 0..10 {
        world.publish(0, [100]);
        world.run_for(millis(10));
    }
    world.with_core(1, |core, now| (0..5).for_each(|_| assert!(core.poll_delivery(now).is_some())));
    assert_eq!(world.core(1).status().senders[0].delivered, 4);
}
