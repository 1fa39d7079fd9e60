//! Which way records travel: on rings or on trees, and within and between zones.

use super::*;

/// The copies that the other nodes receive of each message, on average, while run 0 publishes at this rate.
fn copies(world: &mut World, per_second: u32, span: Duration) -> f64 {
    let counts = |world: &World| {
        let own = world.core(0).counters().delivered;
        (world.total(|counters| counters.delivered) - own, world.total(|counters| counters.duplicates))
    };
    let before = counts(world);
    world.publish_steadily(per_second, span);
    world.run_for(millis(200));
    let after = counts(world);
    1.0 + (after.1 - before.1) as f64 / (after.0 - before.0) as f64
}

/// Every message is a heavy load.
fn always_loaded(host: usize) -> Settings {
    Settings { light_rate: 1.0, ..node(host) }
}

#[test]
fn light_traffic_gets_three_copies_and_a_heavy_load_one_until_it_is_over() {
    let mut world = settled_cluster(30, links(100), node);
    assert!(copies(&mut world, 100, secs(5)) > 2.5);
    world.publish_steadily(1000, millis(500));
    assert!(copies(&mut world, 1000, secs(1)) < 1.02);
    world.publish_steadily(100, secs(5));
    assert!(copies(&mut world, 100, secs(1)) > 2.5);
    world.expect_promises(Order::Fifo);
}

#[test]
fn with_spread_rings_or_without_repair_a_load_changes_nothing() {
    let rings = |host| Settings { spread: Spread::Rings, ..node(host) };
    let no_repair = |host| Settings { repair: false, order: Order::None, ..node(host) };
    for settings in [rings, no_repair] {
        assert!(copies(&mut settled_cluster(30, links(100), settings), 1000, secs(1)) > 2.5);
    }
}

#[test]
fn a_tree_brings_each_node_one_copy_whatever_the_size_the_zones_and_the_edges() {
    for (size, zones) in [(2, 1), (3, 3), (5, 2), (12, 3), (12, 12), (13, 6), (40, 1), (40, 9)] {
        for edge_spacing in [usize::MAX, 4, 2] {
            let conditions = Conditions { zones, zone_delay: millis(1), ..Conditions::default() };
            let settings = |host: usize| Settings {
                zone: conditions.zone_of(host),
                edge: host % edge_spacing == 1,
                ..always_loaded(host)
            };
            let mut world = World::new(1, conditions);
            world.start_fixed((0..size).map(settings).collect());
            for origin in (0..size).cycle().take(60) {
                world.publish(origin, [100]);
                world.run_for(millis(30));
            }
            let waste = world.total(|counters| counters.duplicates + counters.repaired);
            assert_eq!(
                (world.deliveries, waste),
                (60 * size as u64, 0),
                "{size} nodes, {zones} zones, {edge_spacing}"
            );
        }
    }
}

#[test]
fn all_relays_send_about_as_much_and_edge_nodes_nothing() {
    let mut world =
        settled_cluster(24, links(100), |host| Settings { edge: host >= 21, ..always_loaded(host) });
    let tape = world.record();
    world.publish_steadily(500, secs(2));
    let sent = |host| {
        tape.borrow()
            .iter()
            .filter(|datagram| datagram.from == address(host) && carries_record(datagram))
            .count()
    };
    assert!((0..21).all(|host| (950..1300).contains(&sent(host))), "{:?}", Vec::from_iter((0..21).map(sent)));
    assert!((21..24).all(|host| sent(host) == 0));
    world.expect_promises(Order::Fifo);
}

#[test]
fn on_rings_too_an_edge_node_gets_spare_copies_and_relays_none() {
    let mut world = settled_cluster(8, links(100), |host| Settings { edge: host >= 5, ..node(host) });
    let tape = world.record();
    world.publish_steadily(50, secs(4));
    assert!(!tape.borrow().iter().any(|datagram| datagram.from >= address(5) && carries_record(datagram)));
    let counters = (5..8).map(|run| world.core(run).counters());
    assert!(counters.into_iter().all(|counters| (counters.delivered, counters.duplicates) == (200, 200)));
}

#[test]
fn between_zones_light_traffic_crosses_twice_and_without_delay_and_a_load_once() {
    let mut world = settled_cluster(12, Conditions { zones: 3, ..links(100) }, node);
    let crossings = |world: &mut World, per_second| {
        let tape = world.record();
        world.publish_steadily(per_second, secs(1));
        world.run_for(millis(45));
        let zone = |addr| host_at(addr).unwrap() % 3;
        let tape = tape.borrow();
        let across = tape.iter().filter(|datagram| zone(datagram.from) != zone(datagram.to));
        across.flat_map(headers_of).count() as f64 / f64::from(per_second)
    };
    assert_eq!(crossings(&mut world, 100), 4.0);
    assert_eq!(world.deliveries, 1200, "the last took longer than one crossing");
    world.publish_steadily(2000, secs(2));
    assert!((1.99..2.05).contains(&crossings(&mut world, 2000)));
    world.expect_promises(Order::Fifo);
}

#[test]
fn a_relay_that_dies_or_freezes_under_load_delays_nobody_for_a_second() {
    for fault in [World::crash, World::freeze] {
        let mut world = settled_cluster(12, links(20), node);
        world.publish_steadily(1200, secs(1));
        fault(&mut world, 5);
        world.publish_steadily(1200, secs(4));
        world.run_for(secs(1));
        let published: Vec<_> = world.history.diaries[0].publishing_times().collect();
        for run in (0..12).filter(|&run| run != 5) {
            let waits: Vec<_> = world.history.diaries[run]
                .deliveries()
                .map(|(at, id)| at.since(published[id.seq as usize - 1]))
                .collect();
            let longest = waits.iter().max().unwrap();
            assert!(waits.len() == 6000 && *longest < secs(1), "run {run} waited {longest:?}");
        }
    }
}

#[test]
fn reach_measures_the_rings_even_under_load() {
    let mut world = settled_cluster(12, Conditions::default(), always_loaded);
    world.publish(0, [1000; 100]);
    let survey = inquiries::survey(&mut world, 10);
    assert_eq!(survey.origin_fanout, [3; 10]);
}

#[test]
fn the_many_small_holes_of_an_origin_that_dies_under_load_are_given_up_together() {
    let far = Conditions { delay: millis(40), ..Conditions::default() };
    let mut world = settled_cluster(14, far, |host| Settings { retain: secs(3), ..always_loaded(host) });
    world.withhold(|datagram| headers_of(datagram).iter().any(|header| header.after.index % 3 == 1));
    world.publish_steadily(100, millis(1500));
    world.crash(0);
    // Each of the 50 holes needs a dozen denials, which take a second.
    world.expect(secs(20), "all are through", |world| (1..14).all(|run| world.delivered(run).len() == 100));
}

#[test]
fn a_long_row_of_holes_is_not_given_up_ever_more_slowly() {
    let settings = |host| Settings { retain: secs(3), ..always_loaded(host) };
    let mut world = settled_cluster(6, Conditions::default(), settings);
    world.withhold(|datagram| headers_of(datagram).iter().any(|header| header.after.index % 2 == 0));
    for _ in 0..1000 {
        world.publish(0, [10]);
        world.run_for(millis(2));
    }
    world.crash(0);
    let is_through = |world: &World, run| world.core(run).status().waiting_for.is_empty();
    world.expect(secs(20), "all are through", |world| (1..6).all(|run| is_through(world, run)));
    assert!(world.gaps(1).len() > 300);
}
