//! How much of a link a saturating publisher gets, and what it costs the queues.

use super::*;

/// The first `publishers` of 12 nodes publish flat out. Returns the payload at a node as a share of its link, and the
/// share of datagrams that full queues dropped, after two seconds to find the rate.
fn saturate(conditions: Conditions, publishers: usize, spread: Spread) -> (f64, f64) {
    let mut world = settled_cluster(12, conditions, |host| Settings { spread, ..node(host) });
    let bytes_per_second = conditions.bandwidth.unwrap() as usize / 8;
    (0..publishers).for_each(|run| world.publish(run, vec![1000; bytes_per_second * 6 / 1000]));
    world.run_for(secs(2));
    let (delivered, before) = (world.core(11).counters().delivered, world.links.traffic);
    world.run_for(secs(3));
    let (delivered, after) = (world.core(11).counters().delivered - delivered, world.links.traffic);
    let overflowed =
        (after.overflowed - before.overflowed) as f64 / (after.datagrams - before.datagrams) as f64;
    (delivered as f64 * 1000.0 / 3.0 / bytes_per_second as f64, overflowed)
}

#[test]
fn any_number_of_publishers_fills_the_link_and_hardly_overflows_it() {
    for publishers in [1, 3, 11] {
        let (share, overflowed) = saturate(links(10), publishers, Spread::Auto);
        assert!(share > 0.7 && overflowed < 0.02, "{publishers} publishers: {share}, {overflowed}");
    }
}

#[test]
fn a_long_path_fills_and_a_little_random_loss_is_not_taken_for_congestion() {
    for loss in [0.0, 0.01] {
        let (share, overflowed) = saturate(Conditions { zones: 3, loss, ..links(20) }, 1, Spread::Auto);
        assert!(share > 0.45 && overflowed < 0.02, "at a loss of {loss}: {share}, {overflowed}");
    }
}

#[test]
fn at_heavy_loss_trees_still_carry_more_than_rings() {
    let conditions = Conditions { loss: 0.1, ..links(10) };
    let [trees, rings] = [Spread::Auto, Spread::Rings].map(|spread| saturate(conditions, 1, spread).0);
    assert!(trees > rings && rings > 0.15, "{trees} and {rings}");
}

#[test]
fn a_publishers_feedback_does_not_grow_with_the_cluster() {
    let mut world = World::new(1, links(100));
    world.keeps_details = false;
    world.start_fixed((0..200).map(node).collect());
    world.publish(0, [1000; 1000]);
    world.expect(secs(1), "all have all", |world| world.deliveries == 200_000);
    let counters = world.core(0).counters();
    assert!(counters.bytes_received * 50 < counters.bytes_sent, "{counters:?}");
}

#[test]
fn the_late_feedback_of_an_only_peer_that_was_frozen_does_not_slow_the_publisher() {
    for pause in [millis(400), millis(1900), secs(5)] {
        let mut world = settled_cluster(2, links(100), node);
        world.publish(0, [1000; 20_000]);
        world.run_for(millis(300));
        world.freeze(1);
        world.run_for(pause);
        world.thaw(1);
        // The link alone would take two seconds.
        world.expect(secs(4), "the rest arrives", |world| world.core(1).counters().delivered == 20_000);
    }
}
