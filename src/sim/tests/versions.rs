//! Nodes of another wire version, whose part the tests play.

use super::*;

/// Runs for `span`, while nodes of wire version 1 on the `hosts` refuse what has that version, and ignore the rest.
fn run_beside_old_nodes(world: &mut World, hosts: &[usize], span: Duration) {
    let (tape, end) = (world.record(), world.now + span);
    while world.now < end {
        world.run_for(millis(10));
        for Datagram { from, to, bytes } in tape.take() {
            if let Some(host) = host_at(to).filter(|host| hosts.contains(host) && bytes[2] == 1) {
                let caller = SenderId(u64::from_le_bytes(bytes[8..16].try_into().unwrap()));
                world.inject(
                    world.now,
                    Datagram { from: to, to: from, bytes: old_datagram(host, "rumord", caller) },
                );
            }
        }
    }
}

fn old_datagram(host: usize, cluster: &str, to: SenderId) -> Vec<u8> {
    let (mut codec, mut bytes) =
        (Codec::new(SenderId(100 + host as u64), cluster, 0, Vec::new(), 0), Vec::new());
    codec.wrap_as((1, Order::Fifo as u8), to, &mut bytes, |_| ());
    bytes
}

fn call_from(world: &mut World, host: usize, cluster: &str) {
    let bytes = old_datagram(host, cluster, SenderId::ANYONE);
    world.inject(world.now, Datagram { from: address(host), to: address(0), bytes });
}

#[test]
fn new_nodes_found_no_cluster_beside_their_old_seeds_and_do_once_those_are_upgraded() {
    let (mut world, seeds) = (World::new(1, Conditions::default()), [0, 1, 2, 3]);
    (0..2).for_each(|host| _ = world.start(node(host), &seeds));
    run_beside_old_nodes(&mut world, &[2, 3], secs(30));
    for run in 0..2 {
        let problem = world.problem(run, "wire_mismatch").unwrap();
        assert!(
            problem.contains("10.0.0.2:7946, 10.0.0.3:7946") && problem.contains("wire version 1"),
            "{problem}"
        );
        assert!(!world.core(run).is_ready() && world.problem(run, "minority").is_some());
    }

    (2..4).for_each(|host| _ = world.start(node(host), &seeds));
    world.expect(secs(3), "all is well", |world| {
        world.running().all(|(_, core)| core.is_ready() && core.problems().count() == 0)
    });
}

#[test]
fn a_seed_that_an_old_node_calls_is_not_ready() {
    let mut world = cluster(1, Conditions::default(), node);
    call_from(&mut world, 1, "rumord");
    run_beside_old_nodes(&mut world, &[1], secs(5));
    assert!(!world.core(0).is_ready() && world.problem(0, "wire_mismatch").is_some());
}

#[test]
fn a_host_that_the_upgrade_has_missed_is_named_and_stops_nothing() {
    let mut world = cluster(3, Conditions::default(), node);
    call_from(&mut world, 3, "rumord");
    run_beside_old_nodes(&mut world, &[3], secs(5));
    assert!(world.core(0).is_ready() && world.problem(0, "wire_mismatch").unwrap().contains("10.0.0.3:"));
    assert_eq!(world.problem(0, "minority"), None);
}

#[test]
fn recordings_and_other_clusters_are_no_old_nodes() {
    let mut world = cluster(1, Conditions::default(), node);
    call_from(&mut world, 1, "rumord");
    call_from(&mut world, 2, "other");
    run_beside_old_nodes(&mut world, &[2], secs(5));
    assert!(world.core(0).is_ready() && world.kinds_of_problem(0).is_empty());
}

#[test]
fn a_frame_of_a_later_release_is_skipped_unless_it_is_essential() {
    for (kind, is_problem) in [(wire::KNOWN_TYPES, false), (wire::FIRST_ESSENTIAL_TYPE, true)] {
        let mut world = cluster(2, Conditions::default(), node);
        world.forge(1, 0, &[2, 0, kind, 7]);
        world.run_for(secs(5));
        assert_eq!(
            world.problem(0, "wire_mismatch").is_some_and(|text| text.contains("10.0.0.1:")),
            is_problem
        );
        assert!(world.core(0).is_ready());
    }
}
