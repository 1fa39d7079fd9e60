//! Queue groups, no-responders, and pausing by subject.

use super::*;
use crate::sim::{
    checker::Promise,
    history::{Job, Receipt},
    world::{TOPICS, Worker},
};

pub(super) const POOL: Worker = Worker { topic: None, group: Some(0) };
const ON_FIRST_TOPIC: Worker = Worker { topic: Some(0), group: None };

pub(super) fn services(size: usize, conditions: Conditions, settings: impl Fn(usize) -> Settings) -> World {
    let mut world = World::new(1, conditions);
    world.has_services = true;
    (0..size).for_each(|host| _ = world.start(settings(host), &[0]));
    world.expect(secs(60), "the cluster forms", World::is_whole);
    world.run_for(secs(10));
    world
}

impl World {
    /// Starts a worker, and returns how long its `PONG` took.
    pub(super) fn hire(&mut self, run: usize, worker: Worker) -> Duration {
        let began = self.now;
        self.start_worker(run, worker);
        assert!(self.run_until(secs(3), Duration::from_micros(100), |world| world.are_workers_in_force(run)));
        self.now.since(began)
    }

    pub(super) fn receipts(&self, of: impl Fn(&Receipt) -> bool) -> usize {
        self.history.receipts.iter().filter(|receipt| of(receipt)).count()
    }

    fn bytes_sent(&self) -> u64 {
        self.running().map(|(_, core)| core.counters().bytes_sent).sum()
    }

    /// Runs until so many have come in all, and the checker has nothing against them.
    #[track_caller]
    pub(super) fn expect_receipts(&mut self, count: usize, order: Order) {
        self.expect(secs(30), "the jobs are done", |world| world.receipts(|_| true) >= count);
        self.run_for(secs(3));
        self.expect_promises(order);
        assert_eq!(self.receipts(|_| true), count);
    }
}

#[test]
fn from_its_pong_on_a_group_gets_each_message_once_under_loss_in_every_order() {
    for order in ORDERS {
        let mut world = services(6, lossy(0.2), ordered(order, 6));
        world.hire(5, POOL);
        (0..6).for_each(|run| world.publish(run, [10; 5]));
        world.expect_receipts(30, order);
        assert_eq!(world.receipts(|receipt| receipt.is_copy), 0);
    }
}

#[test]
fn one_producer_shares_the_work_out_by_the_nodes_members() {
    let mut world = services(4, Conditions::default(), node);
    [1, 2, 3, 3].into_iter().for_each(|run| _ = world.hire(run, POOL));
    world.run_for(secs(1));
    world.publish(0, [10; 400]);
    world.expect_receipts(400, Order::Fifo);
    let shares = [1, 2, 3].map(|run| world.receipts(|receipt| receipt.run == run));
    assert!(shares.iter().zip([100, 100, 200]).all(|(share, fair)| share.abs_diff(fair) <= 4), "{shares:?}");
}

#[test]
fn each_of_many_groups_gets_every_message() {
    const GROUPS: u16 = 300;
    let mut world = services(4, lossy(0.1), node);
    (0..GROUPS)
        .for_each(|group| world.start_worker(usize::from(group % 3), Worker { group: Some(group), ..POOL }));
    (0..3).for_each(|run| _ = world.hire(run, POOL));
    world.hire(1, Worker { topic: None, group: None });
    world.publish(3, [10; 4]);
    world.expect_receipts(4 * (usize::from(GROUPS) + 1), Order::Fifo);
}

#[test]
fn a_message_whose_member_has_just_gone_goes_to_another() {
    let mut world = services(3, Conditions::default(), node);
    [1, 2].into_iter().for_each(|run| _ = world.hire(run, POOL));
    world.publish(0, [10; 20]);
    world.stop_workers(1, |_| true);
    world.expect_receipts(20, Order::Fifo);
    assert!(world.receipts(|receipt| receipt.is_copy) >= 8);
}

#[test]
fn what_a_newcomer_publishes_before_it_has_found_the_cluster_reaches_the_groups() {
    let mut world = services(3, Conditions::default(), node);
    world.hire(2, POOL);
    world.network.sides = vec![0, 0, 0, 1];
    let newcomer = world.start(node(3), &[0]);
    world.publish(newcomer, [10; 5]);
    world.run_for(secs(20));
    world.network.heal();
    world.expect_receipts(5, Order::Fifo);
    assert!(world.history.unmatched.is_empty());
}

#[test]
fn a_frozen_member_delays_a_pong_for_a_bounded_time_and_then_gets_no_work() {
    let mut world = services(4, Conditions::default(), node);
    assert!(world.hire(1, POOL) < millis(10));
    assert!(world.hire(1, POOL).is_zero());
    world.freeze(1);
    assert!((secs(1)..millis(2010)).contains(&world.hire(2, POOL)));
    world.run_for(secs(2));
    world.publish(0, [10; 20]);
    world.expect(secs(1), "the other member does it all", |world| {
        world.receipts(|receipt| receipt.run == 2) == 20
    });
}

#[test]
fn a_node_that_wakes_after_it_was_forgotten_tells_of_its_groups_again() {
    let mut world = services(3, Conditions::default(), |host| Settings { retain: secs(5), ..node(host) });
    world.hire(1, POOL);
    world.suspend(1);
    world.run_for(secs(60));
    world.thaw(1);
    world.run_for(secs(10));
    world.publish(0, [10; 5]);
    world.expect_receipts(5, Order::Fifo);
}

#[test]
fn a_request_that_nobody_matches_is_told_so_at_once_in_every_order() {
    for order in ORDERS {
        let mut world = services(8, Conditions::default(), ordered(order, 8));
        assert!(world.hire(7, ON_FIRST_TOPIC).is_zero());
        world.publish(4, [10; TOPICS as usize]);
        world.expect(millis(100), "the two others are told", |world| world.history.unmatched.len() == 2);
        world.expect_receipts(1, order);
        assert_eq!(world.history.unmatched.len(), 2);
    }
}

#[test]
fn a_member_that_the_push_has_missed_does_not_keep_a_request_in_doubt() {
    let sparse = |host| Settings { spread: Spread::Independent, fanout: 1, ..node(host) };
    let mut world = services(16, Conditions::default(), sparse);
    for told in 1..=20 {
        world.publish(told % 16, [10]);
        world.expect(millis(100), "it is told", |world| world.history.unmatched.len() == told);
    }
}

#[test]
fn a_responder_that_has_had_the_request_and_has_gone_counts() {
    let mut world = services(3, Conditions::default(), node);
    world.hire(2, ON_FIRST_TOPIC);
    world.publish(0, [10]);
    world.expect(millis(4), "it has the request", |world| world.receipts(|_| true) == 1);
    world.stop_workers(2, |_| true);
    world.run_for(secs(5));
    assert!(world.history.unmatched.is_empty());
}

#[test]
fn requests_that_are_served_cost_little_more_than_themselves() {
    let mut world = services(64, Conditions::default(), node);
    world.hire(40, Worker { topic: None, group: None });
    let before = world.bytes_sent();
    for _ in 0..500 {
        world.publish(0, [100]);
        world.run_for(millis(2));
    }
    let copies = 500 * 63 * 3;
    assert!(world.history.unmatched.is_empty());
    assert!(world.bytes_sent() - before < copies * 220, "{}", (world.bytes_sent() - before) / copies);
}

#[test]
fn a_request_takes_one_hop_to_its_worker_and_still_reaches_everyone() {
    let mut world = services(30, Conditions::default(), node);
    [10, 20].into_iter().for_each(|run| _ = world.hire(run, POOL));
    for done in 1..=20 {
        world.publish(0, [100]);
        world.run_for(Duration::from_micros(1250));
        assert_eq!(world.receipts(|_| true), done);
        world.run_for(millis(if done % 3 == 0 { 20 } else { 0 }));
    }
    world.expect_receipts(20, Order::Fifo);
}

#[test]
fn a_subscriber_that_is_behind_pauses_its_subject_and_is_named() {
    let mut world = services(3, lossy(0.1), node);
    world.hire(2, ON_FIRST_TOPIC);
    world.set_behind(2, true);
    [0, 1].into_iter().for_each(|run| world.publish(run, [10]));
    world.run_for(secs(1));
    world.publish(0, [10; 3]);
    assert_eq!(world.next_job(0).number, 3, "the other two topics go on");
    let names =
        |world: &World, run| Vec::from_iter(world.core(run).problems().map(|problem| problem.kind().label()));
    world.expect(secs(9), "both ends name it", |world| {
        names(world, 0) == ["publishing_stalled"] && names(world, 2) == ["subscriber_stalled"]
    });
    assert!(names(&world, 1).is_empty());
    world.set_behind(2, false);
    world.expect_receipts(3, Order::Fifo);
}

#[test]
fn neither_an_edge_node_nor_a_frozen_one_keeps_a_publisher_paused() {
    let mut world = services(3, Conditions::default(), |host| Settings { edge: host == 1, ..node(host) });
    for run in [1, 2] {
        world.hire(run, Worker { topic: None, group: None });
        world.set_behind(run, true);
    }
    world.publish(0, [10]);
    world.run_for(secs(1));
    world.publish(0, [10]);
    assert!(!world.is_accepted(0));
    world.freeze(2);
    world.expect(secs(4), "the pause lapses", |world| world.is_accepted(0));
}

#[test]
fn a_stalled_node_accepts_its_reserve_and_then_goes_on_at_half_the_pace() {
    let settings = |host| Settings { stall_reserve: 1 << 20, ..ordered(Order::Lamport, 2)(host) };
    let mut world = World::new(1, links(10));
    world.start(settings(0), &[0]);
    world.publish(0, [1000; 3000]);
    let accepted = |world: &World| world.core(0).counters().published;
    assert!(accepted(&world) < 300);
    world.run_for(millis(300));
    assert!((950..1050).contains(&accepted(&world)));
    world.start(settings(1), &[0]);
    world.expect(secs(5), "the queue moves", |world| world.core(0).unsent() < 800);
    assert!(accepted(&world) > 1100);
    world.expect_promises(Order::Lamport);
}

#[test]
fn the_checker_finds_a_doubled_job_and_a_false_answer() {
    let mut history = services(2, Conditions::default(), node).history;
    let job = Job { origin: 0, number: 0 };
    history.receipts =
        Vec::from([0, 1].map(|run| Receipt { job, run, at: history.end, group: Some(0), is_copy: false }));
    history.unmatched = vec![(job, vec![0])];
    let found = check(&history, Terms { order: Order::Fifo, reliable: true, gaps_allowed: false });
    assert_eq!(
        Vec::from_iter(found.iter().map(|found| found.promise)),
        [Promise::OneMember, Promise::TrueNoResponders, Promise::TrueNoResponders]
    );
}

/// `cargo test --release --lib thousand_nodes_with -- --ignored --nocapture`
#[test]
#[ignore = "takes minutes"]
fn a_thousand_nodes_with_a_hundred_thousand_subscriptions_tell_each_other_little() {
    let mut world = services(1000, Conditions::default(), node);
    let bytes_of = |world: &mut World, act: &dyn Fn(&mut World)| {
        let before = world.bytes_sent();
        act(world);
        world.run_for(secs(5));
        (world.bytes_sent() - before) / 1000
    };
    let idle = bytes_of(&mut world, &|_| {});
    let plain = bytes_of(&mut world, &|world| {
        (0..100_000).for_each(|n| {
            world.start_worker(n % 1000, Worker { topic: Some(TOPICS + n as u32), group: None })
        });
    });
    let queued = bytes_of(&mut world, &|world| {
        (0..100_000)
            .for_each(|n| world.start_worker(n / 100, Worker { topic: Some(TOPICS), group: Some(0) }));
    });
    let after = bytes_of(&mut world, &|_| {});
    println!(
        "bytes a node in 5 s: idle {idle}, plain subscriptions {plain}, one group {queued}, idle again {after}"
    );
    world.publish(0, [10]);
    let took = world.expect(millis(250), "a request is told", |world| world.history.unmatched.len() == 1);
    println!("no responders after {took:?}");
    assert!(plain.max(after) < 2 * idle);
}

#[test]
fn a_request_gets_its_503_just_after_the_network_was_slow() {
    let mut world = services(16, Conditions::default(), ordered(Order::Total, 16));
    world.network.conditions.delay = millis(700);
    world.run_for(secs(8));
    world.network.conditions.delay = millis(10);
    world.run_for(millis(1600));
    (0..16).for_each(|run| world.publish(run, [10]));
    world.expect(secs(3), "all are told", |world| world.history.unmatched.len() == 16);
}
