//! When a node that is among its own seeds is ready.

use super::*;
use crate::wire::Key;

fn keyed(key: u8, host: usize) -> Settings {
    Settings { keys: vec![Key([key; 32])], ..node(host) }
}

#[test]
fn a_node_that_is_its_only_seed_is_ready_at_once_unless_a_name_may_be_another() {
    let mut world = World::new(1, Conditions::default());
    let [alone, unsure] = [0, 1].map(|host| world.start(node(host), &[host]));
    world.with_core(unsure, |core, _| core.set_seeds_unresolved(true));
    world.run_for(millis(100));
    assert_eq!([alone, unsure].map(|run| world.core(run).is_ready()), [true, false]);
}

#[test]
fn the_first_node_of_a_new_cluster_is_ready_after_ten_seconds_or_once_another_joins() {
    let mut world = World::new(1, Conditions::default());
    let [first, joined] = [0, 5].map(|host| world.start(node(host), &[host, 9]));
    world.start(node(6), &[5]);
    world.run_for(secs(9));
    assert_eq!([first, joined].map(|run| world.core(run).is_ready()), [false, true]);
    assert!(world.problem(first, "no_seed").unwrap().contains("after 10s"));
    world.run_for(secs(3));
    assert!(world.core(first).is_ready() && world.problem(first, "no_seed").is_none());
}

#[test]
fn a_node_with_the_wrong_key_is_not_ready_until_it_has_the_right_one() {
    let mut world = World::new(1, lossy(0.1));
    let [member, _, stranger] =
        [(1, 0), (1, 1), (2, 2)].map(|(key, host)| world.start(keyed(key, host), &[0, 1, 2]));
    assert!(!world.run_until(secs(60), millis(100), |world| world.core(stranger).is_ready()));
    assert!(world.problem(stranger, "no_seed").unwrap().contains("--key-file"));
    assert!(world.core(member).is_ready() && world.kinds_of_problem(member).is_empty());

    world.with_core(stranger, |core, _| core.set_keys(keyed(1, 2).keys));
    world.expect(secs(10), "it joins", |world| {
        world.core(stranger).is_ready() && world.core(stranger).problems().count() == 0
    });
}

#[test]
fn a_founder_with_the_wrong_key_stops_being_ready_when_the_other_seeds_learn_its_address() {
    let mut world = cluster(2, Conditions::default(), |host| keyed(1, host));
    let stranger = world.start(keyed(2, 2), &[0, 1, 2]);
    world.expect(secs(12), "it takes itself for the first", |world| world.core(stranger).is_ready());
    for run in 0..2 {
        world.with_core(run, |core, now| core.set_seeds(now, (0..3).map(address).collect()));
    }
    world.expect(secs(5), "it knows better", |world| !world.core(stranger).is_ready());
}

#[test]
fn a_node_whose_host_has_lost_its_address_is_not_ready_and_names_the_flag() {
    let mut world = cluster(2, Conditions::default(), node);
    world.with_core(1, |core, _| core.set_address_lost(true));
    assert!(!world.core(1).is_ready());
    world.expect(secs(5), "it is named", |world| {
        world.problem(1, "address_lost").is_some_and(|text| text.contains("--bind"))
    });
    world.with_core(1, |core, _| core.set_address_lost(false));
    assert!(world.core(1).is_ready());
}

#[test]
fn a_node_whose_only_seed_is_taken_away_is_a_cluster_of_one() {
    let mut world = World::new(1, Conditions::default());
    let run = world.start(node(0), &[9]);
    world.expect(secs(5), "it misses its seed", |world| world.problem(run, "no_seed").is_some());
    world.with_core(run, |core, now| core.set_seeds(now, Vec::new()));
    world.expect(secs(3), "it is content", |world| {
        world.core(run).is_ready() && world.core(run).problems().count() == 0
    });
}
