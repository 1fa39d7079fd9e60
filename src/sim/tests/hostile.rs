//! Keys, recordings, forged addresses and nonsense.

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::*;
use crate::{
    sim::fuzz::feed_datagrams,
    wire::{DropReason, KNOWN_TYPES, Key},
};

fn keyed(keys: &[u8]) -> impl Fn(usize) -> Settings + use<> {
    let keys: Vec<_> = keys.iter().map(|&byte| Key([byte; 32])).collect();
    move |host| Settings { keys: keys.clone(), ..node(host) }
}

#[test]
fn a_node_with_another_key_or_none_gets_no_answer_and_injects_nothing() {
    let mut world = cluster(3, Conditions::default(), keyed(&[1]));
    let tape = world.record();
    let outsiders = [world.start(keyed(&[2])(3), &[0]), world.start(node(4), &[0])];
    (0..5).for_each(|run| world.publish(run, [10]));
    world.run_for(secs(30));
    assert_eq!([0, outsiders[0], outsiders[1]].map(|run| world.delivered(run).len()), [3, 1, 1]);
    assert!(tape.borrow().iter().all(|datagram| datagram.to < address(3)));
    assert!(world.core(0).counters().dropped[DropReason::Key as usize] > 50);
    let warnings = world
        .events(0)
        .filter(|event| matches!(event, Event::Warning(text) if text.word(&flags()).contains("key")));
    assert!((1..=4).contains(&warnings.count()));
}

#[test]
fn recordings_deliver_nothing_revive_nobody_and_move_no_address() {
    let settings = |host| Settings { retain: secs(5), ..keyed(&[1])(host) };
    let mut world = World::new(1, Conditions::default());
    let tape = world.record();
    for host in 0..4 {
        world.start(settings(host), &[0]);
        world.publish(host, [10; 3]);
    }
    world.run_for(secs(2));
    world.tap = None;
    world.crash(3);
    world.crash(2);
    world.start(settings(2), &[0]);
    // While the dead are in the roster, and after they have been forgotten.
    for pause in [secs(7), secs(100)] {
        world.run_for(pause);
        let state = |world: &World| -> Vec<_> {
            world
                .running()
                .map(|(run, core)| {
                    let mut members = core.status().members;
                    members.iter_mut().for_each(|member| member.round_trip_micros = None);
                    (members, world.delivered(run), world.ever_saw(run, MemberState::Alive).len())
                })
                .collect()
        };
        let before = state(&world);
        for datagram in tape.borrow().iter() {
            world.inject(world.now, datagram.clone());
            world.inject(world.now, Datagram { from: address(66), ..datagram.clone() });
        }
        world.run_for(secs(5));
        assert_eq!(state(&world), before);
    }
}

#[test]
fn an_unproved_address_gets_at_most_three_times_what_it_sent() {
    let mut world = World::new(1, Conditions::default());
    let genuine = world.record();
    for host in 0..12 {
        world.start(Settings { name: format!("{host:x<255}"), ..node(host) }, &[0]);
        world.publish(host, [1000; 3]);
    }
    world.run_for(secs(2));
    let answers = world.record();
    let mut answered = 0;
    for (number, datagram) in genuine.take().into_iter().enumerate() {
        let (victim, size) = (address(100 + number), datagram.bytes.len());
        world.inject(world.now, Datagram { from: victim, ..datagram });
        world.run_for(millis(5));
        let back: usize =
            answers.take().iter().filter(|answer| answer.to == victim).map(|answer| answer.bytes.len()).sum();
        assert!(back <= 3 * size, "{back} bytes for {size}");
        answered += usize::from(back > 0);
    }
    world.run_for(secs(10));
    assert!(answered > 0 && answers.borrow().iter().all(|answer| answer.to < address(100)));
}

#[test]
fn keys_rotate_under_load_and_a_node_that_was_down_needs_only_the_new_one() {
    let mut world = cluster(4, Conditions::default(), keyed(&[1]));
    world.crash(3);
    for keys in [&[1, 2][..], &[2, 1], &[2]] {
        for run in 0..3 {
            world.with_core(run, |core, _| core.set_keys(keyed(keys)(run).keys));
            (0..3).for_each(|run| world.publish(run, [100; 20]));
            world.run_for(millis(50));
        }
    }
    assert!(world.running().all(|(_, core)| core.counters().dropped[DropReason::Key as usize] == 0));
    let late = world.start(keyed(&[1])(3), &[0]);
    world.publish(0, [10]);
    world.run_for(secs(5));
    assert!(!world.core(late).is_ready());
    world.with_core(late, |core, _| core.set_keys(keyed(&[2])(3).keys));
    world.expect_promises(Order::Fifo);
}

#[test]
fn far_future_numbers_and_invented_senders_allocate_nothing_in_proportion() {
    let mut world = cluster(3, Conditions::default(), node);
    world.forge(1, 0, &record_frame(SenderId(77), 1 << 55));
    world.run_for(secs(5));
    assert!(world.core(0).gauges().held_bytes < 1000);
    for sender in 0..30_000 {
        world.forge(1, 0, &record_frame(SenderId(1000 + sender), 1));
    }
    world.run_for(millis(1));
    assert_eq!(world.core(0).gauges().streams, 8192);
    world.publish(2, [10]);
    world.expect(secs(1), "members are still heard", |world| {
        world.delivered(0).contains(&MessageId { origin: 2, seq: 1 })
    });
    world.expect(secs(5), "the others are a problem", |world| world.problem(0, "table_full").is_some());
}

#[test]
fn random_frames_from_a_member_panic_nobody() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for order in 0..200 {
        let mut data = vec![order];
        for _ in 0..100 {
            let mut frame = vec![rng.random_range(0..KNOWN_TYPES)];
            for _ in 0..rng.random_range(0..24) {
                match rng.random_range(0..10) {
                    0 | 1 => frame.extend([[0xaa, 0xbb, 0xcc][rng.random_range(0..3)]; 8]),
                    2 => frame.extend([0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f]),
                    _ => frame.push(rng.random_range(0..4)),
                }
            }
            let length = frame.len() as u8;
            data.extend([rng.random(), length + 2, 0, length, 0].into_iter().chain(frame));
        }
        assert!(std::panic::catch_unwind(|| feed_datagrams(&data)).is_ok(), "{data:02x?}");
    }
}
