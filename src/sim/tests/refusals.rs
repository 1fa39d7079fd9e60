//! "No responders" is final.

use super::{services::services, *};
use crate::sim::world::Worker;

const LISTENER: Worker = Worker { topic: None, group: None };

impl World {
    /// Publishes a request, and returns whether it is refused.
    fn is_refused(&mut self, run: usize) -> bool {
        let job = self.next_job(run);
        self.publish(run, [10]);
        self.run_for(secs(3));
        self.history.unmatched.iter().any(|(refused, _)| *refused == job)
    }
}

#[test]
fn a_request_for_a_responder_that_is_cut_off_times_out_and_runs_later() {
    for edge in [false, true] {
        let mut world =
            services(4, Conditions::default(), |host| Settings { edge: edge && host == 3, ..node(host) });
        world.hire(3, LISTENER);
        world.network.sides = vec![0, 0, 0, 1];
        world.run_for(secs(10));
        // A node that has never met the responder knows of it too.
        let newcomer = world.start(node(4), &[0]);
        world.run_for(secs(1));
        assert!(!world.is_refused(0) && !world.is_refused(newcomer));
        world.network.heal();
        world.expect(secs(10), "they run", |world| world.receipts(|_| true) == 2);
    }
}

#[test]
fn requests_are_refused_again_once_a_dead_member_is_restarted_forgotten_or_dropped() {
    let settings = |host| Settings { retain: secs(30), ..node(host) };
    let remedies: [&dyn Fn(&mut World); 3] =
        [&|world| _ = world.start(settings(3), &[0]), &|world| world.forget(1, &["n3"]).unwrap(), &|world| {
            world.run_for(secs(30))
        }];
    for remedy in remedies {
        let mut world = services(4, Conditions::default(), settings);
        world.crash(3);
        assert!((0..4).all(|_| !world.is_refused(0)));
        remedy(&mut world);
        world.run_for(secs(1));
        assert!(world.is_refused(0));
    }
}

#[test]
fn a_responder_that_has_had_the_request_counts_though_its_node_has_restarted() {
    let mut world = services(3, Conditions::default(), node);
    world.hire(2, LISTENER);
    world.publish(0, [10]);
    world.expect(millis(4), "it has the request", |world| world.receipts(|_| true) == 1);
    world.crash(2);
    world.run_for(secs(1));
    world.start(node(2), &[0]);
    world.run_for(secs(5));
    assert!(world.history.unmatched.is_empty());
    assert!(world.is_refused(0));
}

#[test]
fn a_request_that_was_assigned_to_the_last_member_of_a_group_as_it_went_is_refused() {
    let mut world = services(3, Conditions::default(), node);
    world.hire(2, Worker { topic: None, group: Some(0) });
    world.stop_workers(2, |_| true);
    assert!(world.is_refused(0));
}

#[test]
fn a_newcomer_that_was_out_of_reach_gets_no_request_that_was_refused_and_every_other() {
    let mut world = services(3, lossy(0.05), node);
    world.network.sides = vec![0, 0, 0, 1];
    let newcomer = world.start(node(3), &[0]);
    world.hire(newcomer, LISTENER);
    world.hire(1, Worker { topic: Some(0), group: None });
    // Far more than one answer of the origin's has room for.
    for _ in 0..30 {
        world.publish(0, [10; 150]);
        world.run_for(millis(200));
    }
    world.expect(secs(3), "two of three are refused", |world| world.history.unmatched.len() == 3000);

    world.network.heal();
    world.expect_promises(Order::Fifo);
    assert_eq!(world.receipts(|receipt| receipt.run == newcomer), 1500);
}

#[test]
fn a_member_that_was_dropped_while_it_was_cut_off_gets_no_request_that_was_refused() {
    let mut world = services(3, Conditions::default(), |host| Settings { retain: secs(20), ..node(host) });
    world.hire(2, LISTENER);
    world.network.sides = vec![0, 0, 1];
    world.run_for(secs(30));
    assert!(world.is_refused(0));
    world.network.heal();
    world.expect_promises(Order::Fifo);
    assert_eq!(world.receipts(|_| true), 0);
    assert!(!world.is_refused(0));
}

#[test]
fn a_first_node_that_has_restarted_alone_sends_no_copy_of_a_request_that_it_has_refused() {
    let mut world = services(3, Conditions::default(), node);
    world.hire(2, Worker { topic: None, group: Some(0) });
    world.network.sides = vec![1];
    world.crash(0);
    let lone = world.start(node(0), &[]);
    assert!(world.is_refused(lone));
    world.network.heal();
    world.run_for(secs(15));
    world.expect_promises(Order::Fifo);
    assert_eq!(world.receipts(|_| true), 0);
}
