//! A node behind a forwarded port, as a container is.

use std::net::SocketAddr;

use super::*;
use crate::{sim::world::Nat, wire::Frame};

/// The host that has the forwarded port.
const GATEWAY: usize = 100;

/// Starts the node behind the NAT. Within 10 s all know each other, and then it gets a message, with no relay and no problem.
#[track_caller]
fn start_inner(world: &mut World, seeds: &[usize]) -> usize {
    let settings = Settings { advertise: Some(address(GATEWAY)), name: "inner".into(), ..node(GATEWAY) };
    let inner = world.start(settings, seeds);
    expect_member(world, inner);
    inner
}

#[track_caller]
fn expect_member(world: &mut World, inner: usize) {
    world.expect(secs(10), "the cluster is whole", World::is_whole);
    let before = world.delivered(inner).len();
    world.publish(1, [100]);
    world.expect(secs(3), "it gets a message", |world| world.delivered(inner).len() > before);
    world.run_for(secs(30));
    let is_well = |core: &Core| core.env.outbox.detours.is_empty() && core.problems().count() == 0;
    assert!(world.is_whole() && world.running().all(|(_, core)| is_well(core)));
}

/// Returns the run behind the NAT too, and its seeds. If it has none, it is the others' seed.
fn scene(size: usize, has_seed: bool) -> (World, usize, &'static [usize]) {
    let (mut world, seeds) = (World::new(1, Conditions::default()), &[0][..has_seed.into()]);
    world.nat = Some(Nat::new(GATEWAY));
    (0..size).for_each(|host| _ = world.start(node(host), &[if has_seed { 0 } else { GATEWAY }]));
    let inner = start_inner(&mut world, seeds);
    assert!((0..size).all(|run| !world.warned(run, "--advertise")));
    (world, inner, seeds)
}

#[test]
fn a_node_rejoins_though_the_nat_leads_its_address_to_its_last_run() {
    for (size, has_seed) in [(2, true), (2, false), (24, true), (24, false)] {
        let (mut world, mut inner, seeds) = scene(size, has_seed);
        // The longest absence outlasts the others' memory of the run.
        for absence in [0, 20, 400] {
            world.crash(inner);
            world.run_for(secs(absence));
            inner = start_inner(&mut world, seeds);
        }
        let members = world.core(0).status().members;
        assert!(members.iter().all(|member| member.name != "inner" || member.addr == address(GATEWAY)));
        assert!(world.warned(0, "--advertise"));
    }
}

#[test]
fn a_node_that_leaves_soon_finds_the_new_run_behind_the_nat_and_hands_its_history_over() {
    let (mut world, inner, seeds) = scene(1, false);
    world.crash(inner);
    let settings = Settings { advertise: Some(address(GATEWAY)), name: "inner".into(), ..node(GATEWAY) };
    let heir = world.start(settings, seeds);
    world.leave(0);
    world.expect(secs(1), "it is found", |world| world.core(heir).peers.roster.live_count() == 2);
    world.expect(secs(2), "it has the copy", |world| world.core(heir).counters().backfilled == 1);
}

#[test]
fn the_advertised_address_is_used_again_once_the_nat_has_forgotten_all() {
    let (mut world, inner, seeds) = scene(4, true);
    world.crash(inner);
    let inner = start_inner(&mut world, seeds);
    world.nat = Some(Nat::new(GATEWAY));
    expect_member(&mut world, inner);
    assert!((0..4).all(|run| world.ever_saw(run, MemberState::Dead) == ["inner"]));
    let id = world.core(inner).id();
    assert!((0..4).all(|run| world.core(run).peers.roster.path(id).unwrap().addr == address(GATEWAY)));
}

#[test]
fn a_node_that_gets_only_greetings_has_a_problem_for_as_long_as_that_lasts() {
    let mut world = cluster(3, Conditions::default(), node);
    let is_greeting = |frame: &Frame| matches!(frame, Frame::Greeting(_) | Frame::Cluster(_));
    world.withhold(move |datagram| datagram.to == address(2) && !frames_of(datagram).iter().all(is_greeting));
    world.expect(secs(10), "it is cut off", |world| world.problem(2, "cut_off").is_some());
    assert!(!world.run_until(secs(60), millis(100), |world| world.problem(2, "cut_off").is_none()));
    world.tap = None;
    world.expect(secs(10), "it is well", |world| world.is_whole() && world.problem(2, "cut_off").is_none());
}

#[test]
fn a_knock_gets_one_small_answer_at_its_own_host() {
    let mut world = cluster(1, Conditions::default(), node);
    let tape = world.withhold(|datagram| datagram.to != address(0));
    let mut codec = Codec::new(SenderId(77), "rumord", Order::Fifo as u8, Vec::new(), 0);
    let mut bytes = Vec::new();
    codec.wrap(SenderId::ANYONE, &mut bytes, |out| {
        out.extend((1..4).flat_map(|port| Frame::Knock { port }.to_bytes()))
    });
    world.inject(world.now, Datagram { from: address(5), to: address(0), bytes: bytes.clone() });
    world.run_for(secs(5));
    let [answer] = &tape.take()[..] else { panic!("there is not one answer") };
    assert!(answer.to == SocketAddr::new(address(5).ip(), 1) && answer.bytes.len() <= 3 * bytes.len());
    assert_eq!(world.core(0).status().members.len(), 1);
}

#[test]
fn a_large_cluster_knocks_no_more_than_a_small_one() {
    let mut world = cluster(40, Conditions::default(), node);
    world.crash(39);
    let tape = world.withhold(|datagram| datagram.from.port() != address(0).port());
    world.run_for(secs(30));
    assert!((100..=8 * 30).contains(&tape.take().len()));
}
