//! Networks in which only chains of links join some of the members.

use super::{inquiries::survey, *};
use crate::sim::{network::Flaw, shape::Shape};

impl World {
    fn take_shape(&mut self, shape: Shape) {
        let links = shape.links(self.runs.len(), &mut self.rng);
        self.network.keep_only(&Vec::from_iter(0..self.runs.len()), &links);
    }

    /// The members through which a run reaches the one of this name.
    fn via(&self, run: usize, name: &str) -> Vec<String> {
        self.core(run).status().members.into_iter().find(|member| member.name == name).unwrap().via
    }

    fn slowest_delivery(&self) -> Duration {
        let diaries = &self.history.diaries;
        let published: Vec<Vec<_>> = diaries.iter().map(|diary| diary.publishing_times().collect()).collect();
        let deliveries = diaries.iter().flat_map(|diary| diary.deliveries());
        deliveries.map(|(at, id)| at.since(published[id.origin as usize][id.seq as usize - 1])).max().unwrap()
    }
}

#[test]
fn four_nodes_that_reach_only_a_fifth_deliver_all_in_every_order_and_suspect_nobody() {
    for order in ORDERS {
        let mut world = World::new(1, lossy(0.01));
        world.network.keep_only(&[0, 1, 2, 3, 4], &Shape::Star.links(5, &mut world.rng));
        for host in 0..5 {
            world.start(ordered(order, 5)(host), &[0]);
        }
        for _ in 0..60 {
            (0..5).for_each(|run| world.publish(run, [100]));
            world.run_for(millis(500));
        }
        world.expect_promises(order);
        assert!(world.slowest_delivery() < secs(5), "{order}: {:?}", world.slowest_delivery());
        assert!((0..5).all(|run| world.ever_saw(run, MemberState::Suspect).is_empty()), "{order}");
        assert!((0..5).all(|run| world.core(run).problems().count() == 0), "{order}");
    }
}

#[test]
fn confirmations_surveys_and_snapshots_reach_the_far_end_of_every_shape() {
    for shape in Shape::ALL {
        let mut world = cluster(9, lossy(0.01), node);
        world.take_shape(shape);
        world.publish(8, [100_000]);
        assert!(world.publish_confirmed(8, Needed::Majority, secs(10)).is_ok(), "{shape:?}");
        assert_eq!(world.deliveries, 2 * 9);

        let answers = survey(&mut world, 20).members.into_iter().filter_map(|(_, probes)| probes);
        assert_eq!(answers.flatten().flatten().count(), 8 * 20, "{shape:?}");

        world.with_core(8, |core, now| core.snapshot(now, secs(10))).unwrap().unwrap();
        world.expect(secs(10), "the snapshot is whole", |world| {
            world.history.snapshots.iter().any(|parts| parts.len() == 9)
        });
        world.expect_promises(Order::Fifo);
        assert!((0..9).all(|run| world.ever_saw(run, MemberState::Dead).is_empty()), "{shape:?}");
    }
}

#[test]
fn the_status_names_the_relays_until_the_path_has_healed() {
    let mut world = cluster(4, Conditions::default(), node);
    world.take_shape(Shape::Row);
    world.expect(secs(5), "the detour is shown", |world| world.via(0, "n3") == ["n1", "n2"]);
    assert_eq!(world.via(0, "n1"), [""; 0]);
    world.network.heal();
    world.expect(secs(10), "no detour is left", |world| {
        world.running().all(|(_, core)| core.env.outbox.detours.is_empty())
    });
}

#[test]
fn a_path_that_works_in_one_direction_only_is_gone_around() {
    let mut world = cluster(3, Conditions::default(), node);
    world.network.blocked.insert((2, 0));
    assert!(world.publish_confirmed(0, Needed::Majority, secs(5)).is_ok());
    world.expect(secs(1), "the status shows the way", |world| world.via(0, "n2") == ["n1"]);
}

#[test]
fn another_relay_takes_over_from_one_that_crashes() {
    let mut world = cluster(4, Conditions::default(), node);
    world.network.blocked.extend([(0, 3), (3, 0)]);
    world.expect(secs(10), "a detour is found", |world| !world.via(0, "n3").is_empty());
    let (relay, other) = if world.via(0, "n3") == ["n1"] { (1, "n2") } else { (2, "n1") };
    world.crash(relay);
    world.expect(secs(10), "the other is used", |world| world.via(0, "n3") == [other]);
    world.run_for(secs(10));
    assert_eq!(world.ever_saw(0, MemberState::Dead), [format!("n{relay}")]);
}

#[test]
fn a_crash_behind_a_relay_is_noticed() {
    let mut world = cluster(5, Conditions::default(), node);
    world.take_shape(Shape::Row);
    world.run_for(secs(10));
    world.crash(4);
    world.expect(secs(15), "all know", World::is_whole);
}

#[test]
fn a_node_that_is_cut_off_from_many_soon_takes_them_all_for_dead() {
    let mut world = settled_cluster(60, Conditions::default(), node);
    world.network.sides = vec![1];
    world.expect(secs(15), "it is alone", |world| world.core(0).peers.roster.live_count() == 1);
}

#[test]
fn the_two_sides_of_a_partition_meet_again_over_a_single_link() {
    let mut world = cluster(8, Conditions::default(), node);
    world.network.sides = vec![0, 1, 0, 1, 0, 1, 0, 1];
    chatter(&mut world, 10);
    world.run_for(secs(20));
    world.network.heal();
    world.take_shape(Shape::Bridge);
    world.expect(secs(30), "all are live again", World::is_whole);
    world.expect_promises(Order::Fifo);
}

#[test]
fn what_missed_the_push_while_links_broke_does_not_crawl_down_a_row() {
    let mut world = cluster(16, Conditions::default(), node);
    world.take_shape(Shape::Row);
    world.publish(0, [100]);
    world.expect(secs(4), "the far end has it", |world| world.deliveries == 16);
}

#[test]
fn once_paths_are_known_the_push_alone_reaches_all_around_a_hub() {
    let mut world = cluster(12, Conditions::default(), node);
    world.take_shape(Shape::Star);
    world.run_for(secs(10));
    chatter(&mut world, 20);
    world.expect_promises(Order::Fifo);
    assert!(world.slowest_delivery() < millis(5), "{:?}", world.slowest_delivery());
    assert!(world.running().all(|(_, core)| core.counters().repaired == 0));
}

#[test]
fn each_member_has_a_round_trip_of_its_own() {
    let mut world = cluster(3, Conditions::default(), node);
    let far = Flaw { delay: millis(100), ..Flaw::default() };
    world.network.flaws.extend([((0, 2), far), ((2, 0), far)]);
    world.run_for(secs(20));
    let millis =
        world.core(0).status().members.into_iter().map(|member| Some(member.round_trip_micros? / 1000));
    assert_eq!(Vec::from_iter(millis), [None, Some(2), Some(202)]);
    assert_eq!(world.via(0, "n2"), [""; 0]);
}

#[test]
fn a_suspended_host_and_late_datagrams_lose_nothing() {
    for order in ORDERS {
        let mut world = cluster(5, lossy(0.01), ordered(order, 5));
        world.network.stragglers = 0.1;
        world.suspend(4);
        (0..4).for_each(|run| world.publish(run, [100; 5]));
        world.run_for(secs(11));
        world.thaw(4);
        world.expect_promises(order);
        assert_eq!(world.delivered(4).len(), 20);
    }
}
