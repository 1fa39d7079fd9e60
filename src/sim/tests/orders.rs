//! Causal, total and Lamport order.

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

fn total(voters: usize) -> impl Fn(usize) -> Settings {
    move |host| Settings { order: Order::Total, voters: names(voters), ..node(host) }
}

fn lamport(host: usize) -> Settings {
    Settings { order: Order::Lamport, group: names(4), ..node(host) }
}

/// Every running node publishes, `rounds` times.
fn chatter(world: &mut World, rounds: usize) {
    for _ in 0..rounds {
        for run in 0..world.runs.len() {
            world.publish(run, [20]);
        }
        world.run_for(millis(10));
    }
}

fn leader(world: &World) -> usize {
    let leads = |core: &Core| core.status().leader == Some(core.status().name);
    world.running().find(|(_, core)| leads(core)).expect("there is a leader").0
}

#[test]
fn total_order_resumes_within_three_seconds_of_the_leaders_crash() {
    for (voters, crashes) in [(3, 1), (5, 2)] {
        let mut world = cluster(7, lossy(0.1), total(voters));
        for _ in 0..crashes {
            chatter(&mut world, 100);
            world.crash(leader(&world));
            world.publish(6, [20]);
            let last = MessageId { origin: 6, seq: world.core(6).counters().published as u32 };
            world.expect(secs(3), "delivery resumes", |world| {
                world.running().all(|(run, _)| world.delivered(run).contains(&last))
            });
        }
        world.expect_promises(Order::Total);
    }
}

#[test]
fn the_minority_waits_and_catches_up() {
    let mut world = cluster(5, lossy(0.05), total(3));
    chatter(&mut world, 10);
    world.expect_promises(Order::Total);
    let cut_off = leader(&world);
    world.network.sides = (0..5).map(|host| u8::from(host == cut_off || host == 4)).collect();
    chatter(&mut world, 10);
    world.run_for(secs(20));
    assert_eq!([3, 4].map(|run| world.delivered(run).len()), [80, 50]);
    assert!(world.core(4).status().waiting_for[0].contains("a majority of the voters"));
    world.network.heal();
    world.expect_promises(Order::Total);
    assert!((1..5).all(|run| world.delivered(run) == world.delivered(0)));
}

#[test]
fn the_voters_or_the_whole_cluster_restart_from_small_stored_state() {
    for (voters, restarted) in [(1, 1), (1, 4), (3, 3), (3, 4)] {
        let mut world = cluster(4, lossy(0.05), total(voters));
        chatter(&mut world, 200);
        (0..restarted).for_each(|run| world.crash(run));
        world.run_for(secs(2));
        for host in 0..restarted {
            world.start(total(voters)(host), &[0]);
            world.run_for(millis(700));
        }
        chatter(&mut world, 10);
        let last = world.runs.len() - 1;
        world.expect(secs(5), "delivery resumes", |world| !world.delivered(last).is_empty());
        world.expect_promises(Order::Total);
        assert!(world.disks.len() == voters && world.disks.values().all(|state| state.len() < 8192));
    }
}

#[test]
fn a_voter_that_lost_its_disk_stops_until_it_is_given_a_copy_of_the_leaders() {
    let mut world = cluster(3, Conditions::default(), total(3));
    chatter(&mut world, 10);
    world.expect_promises(Order::Total);
    let (leads, lost) = (leader(&world), (leader(&world) + 1) % 3);
    world.crash(lost);
    world.disks.remove(&node(lost).name);
    let blank = world.start(total(3)(lost), &[leads]);
    world.expect(secs(5), "it stops", |world| world.runs[blank].core.is_none());
    assert!(world.history.diaries[blank].excesses.pop().unwrap().contains("has voted before"));

    let copy = world.disks[&node(leads).name].clone();
    world.disks.insert(node(lost).name, copy);
    world.start(total(3)(lost), &[leads]);
    world.run_for(secs(1));
    // Now the order depends on the replaced voter.
    world.crash(leads);
    chatter(&mut world, 10);
    world.expect_promises(Order::Total);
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
