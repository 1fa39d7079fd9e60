//! Queue groups whose members are busy, go, or die.

use super::{
    services::{POOL, services},
    *,
};
use crate::{pubsub::Recall, wire::Workload};

/// The first run produces, and each other has a member.
fn pool(size: usize, conditions: Conditions) -> World {
    let mut world = services(size, conditions, node);
    (1..size).for_each(|run| world.start_worker(run, POOL));
    world.run_for(secs(2));
    world
}

impl World {
    /// Has the first run publish 50 jobs a second.
    fn produce(&mut self, span: Duration) {
        for _ in 0..span.as_millis() / 20 {
            self.publish(0, [10]);
            self.run_for(millis(20));
        }
    }

    fn shares<const N: usize>(&self) -> [usize; N] {
        std::array::from_fn(|at| self.receipts(|receipt| receipt.run == at + 1))
    }
}

#[test]
fn jobs_go_to_the_least_busy_members_and_are_shared_among_equals() {
    let mut world = pool(4, lossy(0.1));
    let publish_with = |world: &mut World, loads: [Workload; 3]| {
        (1..).zip(loads).for_each(|(run, load)| world.set_load(run, load));
        world.run_for(secs(1));
        let before = world.shares::<3>();
        world.publish(0, [10; 60]);
        world.run_for(secs(3));
        (1..4).for_each(|run| world.set_load(run, Workload::Free));
        [0, 1, 2].map(|at| (world.shares::<3>()[at] - before[at] + 5) / 10)
    };
    use Workload::*;
    assert_eq!(publish_with(&mut world, [Slow, Free, Free]), [0, 3, 3]);
    assert_eq!(publish_with(&mut world, [Slow, Silent, Behind]), [6, 0, 0]);
    assert_eq!(publish_with(&mut world, [Full, Full, Full]), [2, 2, 2]);
    assert_eq!(publish_with(&mut world, [Free, Free, Free]), [2, 2, 2]);
    world.expect_receipts(240, Order::Fifo);
}

#[test]
fn a_busy_member_keeps_its_jobs_until_another_is_free() {
    let mut world = pool(3, Conditions::default());
    [1, 2].into_iter().for_each(|run| world.set_load(run, Workload::Slow));
    world.publish(0, [10; 40]);
    world.run_for(secs(1));
    let published = |world: &World| world.core(1).counters().published;
    world.recall_jobs(1, Recall::Relief);
    assert_eq!(published(&world), 0);
    world.set_load(2, Workload::Free);
    world.run_for(secs(1));
    world.recall_jobs(1, Recall::Relief);
    world.set_load(1, Workload::Slow);
    world.expect_receipts(40, Order::Fifo);
    assert_eq!((world.shares(), world.lost_jobs()), ([0, 40], (0, 0)));
}

#[test]
fn jobs_for_which_no_member_is_left_are_counted() {
    let mut world = pool(2, Conditions::default());
    world.set_load(1, Workload::Silent);
    world.publish(0, [10; 7]);
    world.run_for(secs(1));
    // These are on their way when the member goes.
    world.publish(0, [10; 5]);
    world.stop_workers(1, |_| true);
    world.recall_jobs(1, Recall::Left);
    world.run_for(secs(1));
    assert_eq!(world.lost_jobs(), (0, 5));
    world.recall_jobs(1, Recall::Gone);
    assert_eq!(world.lost_jobs(), (0, 12));
}

#[test]
fn when_most_nodes_die_at_once_their_jobs_soon_go_to_the_rest_and_none_vanishes_uncounted() {
    let mut world = pool(41, Conditions::default());
    world.produce(secs(10));
    (11..41).for_each(|run| world.crash(run));
    world.produce(secs(2));
    let first_safe = world.next_job(0).number;
    world.produce(secs(10));
    world.run_for(secs(30));
    world.expect_promises(Order::Fifo);
    assert_eq!(world.receipts(|receipt| receipt.job.number >= first_safe), 500);
    let (lost, (in_doubt, _)) = (1100 - world.receipts(|_| true) as u64, world.lost_jobs());
    assert!(lost > 0 && (lost..lost + 150).contains(&in_doubt), "{lost} are lost, and {in_doubt} in doubt");
}

#[test]
fn all_that_waited_for_a_busy_member_is_in_doubt_when_its_node_dies() {
    let mut world = pool(2, Conditions::default());
    world.set_load(1, Workload::Slow);
    world.produce(secs(2));
    world.run_for(secs(60));
    world.crash(1);
    world.expect(secs(15), "they are counted", |world| world.lost_jobs() == (100, 0));
}

#[test]
fn nothing_is_in_doubt_after_a_node_has_left_or_long_after_its_last_job() {
    let mut world = pool(3, Conditions::default());
    world.produce(secs(2));
    world.stop_workers(1, |_| true);
    world.run_for(millis(250));
    world.with_core(1, |core, now| core.leave(now));
    world.run_for(secs(8));
    world.crash(2);
    world.run_for(secs(20));
    assert_eq!((world.receipts(|_| true), world.lost_jobs()), (100, (0, 0)));
}

#[test]
fn a_member_behind_a_detour_keeps_its_share() {
    let mut world = pool(4, Conditions::default());
    world.network.blocked.extend([(0, 1), (1, 0)]);
    world.produce(secs(15));
    let before = world.shares::<3>()[0];
    world.produce(secs(6));
    assert!(world.shares::<3>()[0] - before >= 95);
    world.expect_receipts(1050, Order::Fifo);
}

#[test]
fn what_a_newcomer_cannot_keep_for_the_groups_is_counted() {
    let mut world = pool(2, Conditions::default());
    world.network.sides = vec![0, 0, 1];
    let newcomer = world.start(node(2), &[0]);
    world.publish(newcomer, [1 << 20; 20]);
    world.run_for(secs(20));
    world.network.heal();
    world.expect(secs(60), "each is done or counted", |world| {
        (world.receipts(|_| true), world.lost_jobs()) == (16, (4, 0))
    });
}
