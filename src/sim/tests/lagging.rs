//! One node behind a link that is too thin for the cluster's load.

use super::*;

const SLOW: usize = 4;
const RETAIN_BYTES: usize = 16 << 20;

/// Four fast nodes, and one behind 2 Mbit/s.
fn cluster_with_slow_node(edge: bool) -> World {
    let settings = |host| Settings { retain_bytes: RETAIN_BYTES, edge: edge && host == SLOW, ..node(host) };
    let mut world = settled_cluster(5, links(100), settings);
    world.links.throttle(SLOW, 2_000_000);
    world
}

fn delivered(world: &World, run: usize) -> u64 {
    world.core(run).counters().delivered
}

fn lagging(world: &World) -> Vec<String> {
    world
        .core(1)
        .status()
        .members
        .into_iter()
        .filter(|member| member.lagging)
        .map(|member| member.name)
        .collect()
}

#[test]
fn a_slow_node_lags_and_slows_the_others_only_when_it_is_about_to_lose_messages() {
    let mut world = cluster_with_slow_node(false);
    // It falls behind by about 1 MB of retention a second, and may by 12.
    world.publish_steadily(1000, secs(10));
    assert!(delivered(&world, 1) > 9950 && lagging(&world) == ["n4"]);
    assert!(delivered(&world, SLOW) > 1600, "it uses little of its link");
    world.publish_steadily(1000, secs(10));
    assert!(delivered(&world, 1) < 15_000 && world.core(0).status().slowed_by == ["n4"]);
    world.expect_promises(Order::Fifo);
    world.expect(secs(70), "it is pushed to again", |world| lagging(world).is_empty());
    assert!((0..5).all(|run| world.ever_saw(run, MemberState::Dead).is_empty()));
}

#[test]
fn an_edge_node_never_slows_the_others_and_takes_gaps() {
    let mut world = cluster_with_slow_node(true);
    world.publish_steadily(1000, secs(25));
    assert!(delivered(&world, 1) > 24_950 && !world.gaps(SLOW).is_empty());
    assert!(delivered(&world, SLOW) > 3500, "it spends its time on gaps: {}", delivered(&world, SLOW));
    world.expect_promises_but(Order::Fifo, &[Excuse::Expired]);
}

#[test]
fn if_all_links_are_thin_nobody_lags_and_the_publisher_is_paced() {
    let mut world = settled_cluster(5, links(2), node);
    world.publish(0, [1000; 3000]);
    world.run_for(secs(10));
    assert!(lagging(&world).is_empty() && delivered(&world, 1) > 1200);
    assert!(world.core(1).gauges().lag < 200);
    world.expect_promises(Order::Fifo);
}
