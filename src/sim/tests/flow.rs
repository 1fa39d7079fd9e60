//! Publishers that are faster than the cluster.

use super::*;

const RETAIN_BYTES: usize = 1 << 20;
/// Ten times the retention.
static FLOOD: [usize; 10_500] = [1000; 10_500];

fn small(host: usize) -> Settings {
    Settings { retain_bytes: RETAIN_BYTES, ..node(host) }
}

#[test]
fn a_thin_link_slows_the_publisher_and_loses_nothing() {
    let mut world = cluster(6, Conditions::default(), small);
    world.links.throttle(4, 10_000_000);
    world.publish(0, FLOOD);
    world.expect(secs(5), "status names the slow node", |world| world.core(0).status().slowed_by == ["n4"]);
    world.expect_promises(Order::Fifo);
    assert!((0..6).all(|run| world.ever_saw(run, MemberState::Dead).is_empty()));
}

#[test]
fn a_slow_reader_slows_the_publisher_and_loses_nothing() {
    let mut world = cluster(4, lossy(0.02), small);
    world.publish(0, FLOOD);
    while !world.is_all_accepted() {
        world.runs[2].reading = false;
        world.run_for(secs(2));
        assert!(world.core(2).gauges().lag < 1000);
        world.runs[2].reading = true;
        world.with_core(2, |_, _| ());
    }
    world.expect_promises(Order::Fifo);
}

#[test]
fn a_frozen_node_or_a_stuck_reader_does_not_stop_the_others() {
    for is_frozen in [true, false] {
        let mut world = cluster(4, Conditions::default(), small);
        if is_frozen {
            world.freeze(2);
        }
        world.runs[2].reading = false;
        world.publish(0, FLOOD);
        world.expect(secs(15), "the others get it all", |world| {
            world.core(1).counters().delivered == FLOOD.len() as u64
        });
        assert!(world.warned(0, "n2 makes no progress"));
        world.runs[2].reading = true;
        world.thaw(2);
        // A node that is awake holds back what its application does not take.
        world.expect_promises_but(Order::Fifo, if is_frozen { &[Excuse::Expired] } else { &[] });
    }
}

#[test]
fn all_publishing_flat_out_does_not_collapse_into_repair() {
    let conditions = Conditions { bandwidth: Some(50_000_000), ..Conditions::default() };
    let mut world = cluster(8, conditions, |host| Settings { order: Order::Causal, ..node(host) });
    (0..8).for_each(|run| world.publish(run, [1000; 1000]));
    world.expect_promises(Order::Causal);
    assert!(
        world.total(|counters| counters.repair_bytes_sent) * 5 < world.total(|counters| counters.bytes_sent)
    );
}

#[test]
fn a_node_that_has_not_joined_blocks_its_publisher_and_loses_nothing() {
    let mut world = World::new(1, Conditions::default());
    let lonely = world.start(small(1), &[0]);
    world.publish(lonely, FLOOD);
    world.run_for(secs(600));
    assert!(!world.core(lonely).can_publish() && world.warned(lonely, "publishers wait"));
    let seed = world.start(small(0), &[]);
    world.expect(secs(30), "the seed gets it all", |world| {
        world.core(seed).counters().delivered == FLOOD.len() as u64
    });
}

#[test]
fn a_node_that_is_cut_off_slows_its_publisher_and_says_so() {
    let mut world = cluster(3, Conditions::default(), small);
    world.network.sides = vec![1];
    world.expect(secs(15), "it gives the others up", |world| world.core(0).gauges().members[2] == 2);
    world.publish(0, FLOOD);
    world.run_for(secs(100));
    assert!(
        world.warned(0, "publishers are slowed") && (500..1500).contains(&world.core(0).counters().published)
    );
    world.network.heal();
    world.expect_promises(Order::Fifo);
}
