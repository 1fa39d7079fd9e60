//! When a new node knows what its cluster knows.

use super::*;

/// Has run 0 hear of so many senders that are long gone. Their table takes many datagrams.
fn bury(world: &mut World, senders: u64) {
    let (mark, age) = (wire::Mark { index: 1, messages: 1 }, wire::Age::of(secs(3600)));
    for first in (0..senders).step_by(40) {
        let ends =
            (first..first + 40).map(|number| wire::Head { sender: SenderId(1000 + number), mark, age });
        world.forge(1, 0, &wire::Frame::Rows(wire::Rows::of(wire::TableId::Tombstones, ends)).to_bytes());
    }
    world.run_for(secs(60));
}

#[test]
fn a_newcomer_is_certain_as_soon_as_it_has_all_of_an_older_nodes_tables() {
    let mut world = cluster(5, Conditions::default(), node);
    bury(&mut world, 4000);
    world.network.conditions = lossy(0.1);
    let newcomer = world.start(node(5), &[0]);
    let took = world.expect(secs(2), "it has caught up", |world| world.core(newcomer).peers.is_caught_up());
    let core = world.core(newcomer);
    assert!(core.peers.is_certain && core.peers.roster.live_count() == 6, "after {took:?}");
    assert_eq!(core.departed_senders(), 4000);
}

#[test]
fn a_restarted_founder_is_not_certain_before_it_has_the_tables_of_the_cluster_that_finds_it() {
    let mut world = cluster(2, Conditions::default(), node);
    bury(&mut world, 4000);
    world.crash(0);
    let founder = world.start(node(0), &[]);
    assert!(world.core(founder).peers.is_caught_up() && !world.core(founder).peers.is_certain);
    world.expect(secs(2), "it is certain", |world| world.core(founder).peers.is_certain);
    assert_eq!(world.core(founder).departed_senders(), 4000);
}

#[test]
fn nodes_that_start_together_catch_up_at_once_and_one_whose_seed_is_silent_never_does() {
    let mut world = World::new(1, Conditions::default());
    (0..5).for_each(|host| _ = world.start(node(host), &[0, 1, 2, 3, 4]));
    let stranded = world.start(node(5), &[9]);
    world.expect(millis(200), "they have caught up", |world| {
        (0..5).all(|run| world.core(run).peers.is_caught_up())
    });
    assert!(world.running().all(|(_, core)| !core.peers.is_certain));
    world.run_for(secs(20));
    assert!(world.running().all(|(run, core)| core.peers.is_certain == (run != stranded)));
    assert!(!world.core(stranded).peers.is_caught_up());
}

#[test]
fn a_newcomer_that_was_cut_off_for_longer_than_retention_has_no_gap_for_what_came_before_it() {
    let settings = |host| Settings { retain: secs(5), ..node(host) };
    let mut world = cluster(2, Conditions::default(), settings);
    world.publish(1, [10; 4]);
    world.run_for(secs(2));
    world.network.blocked.extend([(0, 2), (1, 2), (2, 0)]);
    let newcomer = world.start(settings(2), &[0]);
    world.publish(1, [10]);
    world.run_for(secs(1));
    world.leave(1);
    world.run_for(secs(30));
    world.network.heal();
    world.expect(secs(30), "it misses the last", |world| !world.gaps(newcomer).is_empty());
    assert_eq!(world.gaps(newcomer), [Act::Gap { origin: 1, first: 5, last: 5 }]);
}
