//! Confirmations, and the count that their majority is taken of.

use super::*;
use crate::{
    protocol::{Refusal, Ticket, Unconfirmed},
    sim::{checker::Promise, world::Health},
};

impl World {
    /// Publishes a message, and waits for the answer to its confirmation.
    pub(super) fn publish_confirmed(
        &mut self,
        run: usize,
        needed: Needed,
        timeout: Duration,
    ) -> Result<usize, Unconfirmed> {
        self.publish(run, [100]);
        let ticket = self.confirm(run, needed, timeout).unwrap();
        self.answer_to(run, ticket, timeout)
    }

    fn answer_to(&mut self, run: usize, ticket: Ticket, timeout: Duration) -> Result<usize, Unconfirmed> {
        let outcome = |world: &World| {
            world.events(run).find_map(|event| match event {
                Event::Confirmed(of, outcome) if *of == ticket => Some(outcome.clone()),
                _ => None,
            })
        };
        self.expect(timeout + secs(1), "the confirmation ends", |world| outcome(world).is_some());
        outcome(self).unwrap()
    }

    fn holders(&mut self, run: usize) -> Result<usize, Unconfirmed> {
        self.publish_confirmed(run, Needed::Majority, secs(10))
    }

    /// The run must find no majority. Returns whom it misses.
    #[track_caller]
    fn misses(&mut self, run: usize) -> Vec<String> {
        let outcome = self.holders(run);
        let Err(Unconfirmed::TooFew { missing, .. }) = outcome else {
            panic!("run {run} has answered {outcome:?}")
        };
        assert!(self.problem(run, "minority").is_some());
        missing
    }

    pub(super) fn forget(&mut self, run: usize, names: &[&str]) -> Result<(), Refusal> {
        let (names, asked) = (Vec::from_iter(names.iter().map(|&name| name.to_owned())), self.now);
        let mut outcome = Err(Refusal::Busy);
        self.run_until(secs(20), millis(10), |world| {
            outcome = world.with_core(run, |core, now| core.forget(now, &names, asked)).unwrap();
            outcome != Err(Refusal::Busy)
        });
        outcome
    }
}

/// Nodes that are all counted.
fn counted(size: usize, settings: impl Fn(usize) -> Settings) -> World {
    let mut world = cluster(size, Conditions::default(), settings);
    world.run_for(secs(3));
    world
}

fn on_disk(host: usize) -> Settings {
    Settings { retain_disk: 1 << 30, ..node(host) }
}

fn lacking(names: &[&str]) -> Result<usize, Unconfirmed> {
    Err(Unconfirmed::Lacking(names.iter().map(|&name| name.into()).collect()))
}

#[test]
fn a_confirmation_waits_for_every_live_member_and_names_those_that_fail() {
    let mut world = cluster(8, lossy(0.2), node);
    world.publish(0, [200_000]);
    assert_eq!(world.holders(0), Ok(8));
    assert_eq!(world.deliveries, 2 * 8);

    world.freeze(5);
    assert_eq!(world.publish_confirmed(0, Needed::Majority, secs(2)), lacking(&["n5"]));
    assert_eq!(
        world.publish_confirmed(0, Needed::Majority, secs(20)),
        Ok(7),
        "a dead member is not waited for"
    );
}

#[test]
fn a_confirmation_fails_at_its_time_out_however_long_the_round_trip() {
    let mut world = cluster(2, Conditions { delay: millis(300), ..Conditions::default() }, node);
    world.freeze(1);
    let began = world.now;
    assert!(world.publish_confirmed(0, Needed::Majority, millis(100)).is_err());
    let (ended, _) =
        world.runs[0].events.iter().find(|(_, event)| matches!(event, Event::Confirmed(..))).unwrap();
    assert_eq!(*ended, began + millis(100));
}

#[test]
fn two_of_five_that_are_cut_off_confirm_nothing_and_say_so_while_the_three_go_on() {
    for order in [Order::Fifo, Order::Total] {
        let mut world = counted(5, ordered(order, 5));
        world.network.sides = vec![0, 0, 1, 0, 1];
        world.run_for(secs(12));
        assert!([2, 4].iter().all(|&run| world.problem(run, "minority").is_some()));
        assert_eq!(
            world.misses(4),
            if order == Order::Total { &["n0", "n1"][..] } else { &["n0", "n1", "n3"] }
        );
        assert_eq!(world.publish_confirmed(4, Needed::Copies(2), secs(10)), Ok(2));
        assert!(matches!(
            world.publish_confirmed(4, Needed::Copies(3), secs(1)),
            Err(Unconfirmed::TooFew { .. })
        ));
        assert_eq!(world.holders(0), Ok(3));
        assert!(!world.kinds_of_problem(0).contains("minority"));

        world.network.heal();
        world.expect(secs(10), "it ends", |world| world.problem(4, "minority").is_none());
        assert_eq!(world.holders(4), Ok(5));
        world.expect_promises(order);
    }
}

#[test]
fn a_node_that_loses_a_large_cluster_says_so_within_seconds() {
    let mut world = counted(60, node);
    world.network.sides = vec![1];
    assert!(matches!(
        world.publish_confirmed(0, Needed::Majority, secs(6)),
        Err(Unconfirmed::TooFew { holders: 1, .. })
    ));
    assert!(world.problem(0, "minority").is_some());
}

#[test]
fn most_nodes_are_no_majority_without_most_voters() {
    let mut world = counted(6, ordered(Order::Total, 6));
    world.network.sides = vec![1, 1];
    world.run_for(secs(12));
    assert_eq!(world.misses(5), ["n0", "n1"]);
    assert!(matches!(world.forget(5, &["n0"]), Err(Refusal::Impossible(why)) if why.contains("voter")));
    assert_eq!(world.holders(0), Ok(2));
}

#[test]
fn a_node_confirms_alone_only_if_it_has_no_other_seeds() {
    for (seeds, confirms) in [(&[][..], true), (&[0], true), (&[1], false), (&[0, 1], false)] {
        let mut world = World::new(1, Conditions::default());
        world.start(node(0), seeds);
        world.run_for(secs(15));
        for needed in [Needed::Majority, Needed::Copies(1)] {
            assert_eq!(world.publish_confirmed(0, needed, secs(5)).is_ok(), confirms, "{seeds:?}");
        }
        assert_eq!(world.core(0).problems().count(), usize::from(!confirms));

        world.start(node(1), &[0]);
        world.expect(secs(5), "they meet", World::is_whole);
        assert_eq!(world.holders(0), Ok(2));
    }
}

#[test]
fn a_minority_stays_one_through_time_newcomers_and_restarts_and_the_majority_drops_it() {
    let short = |host| Settings { retain: secs(5), ..node(host) };
    let mut world = counted(5, short);
    world.network.sides = vec![1, 1, 1];
    world.run_for(secs(120));
    (5..9).for_each(|host| _ = world.start(short(host), &[3]));
    world.crash(4);
    let restarted = world.start(short(4), &[3]);
    world.run_for(secs(120));
    for run in [3, 5, restarted] {
        assert_eq!(world.misses(run), ["n0", "n1", "n2"]);
    }

    world.crash(2);
    assert_eq!(world.holders(0), Ok(2), "they are two of three now");
    world.network.heal();
    world.expect(secs(60), "the two sides meet", World::is_whole);
    assert_eq!(world.holders(restarted), Ok(8));
}

#[test]
fn a_cluster_that_shrinks_in_good_order_needs_no_operator() {
    for pause in [Duration::ZERO, secs(1)] {
        let mut world = counted(7, node);
        for run in 0..6 {
            world.leave(run);
            world.run_for(pause);
        }
        world.run_for(secs(1));
        assert_eq!(world.holders(6), Ok(1));
        assert!(world.core(6).status().absent.is_empty());
    }
}

#[test]
fn a_cluster_whose_crashed_nodes_are_replaced_one_by_one_needs_no_operator() {
    // The successor starts before the crash is noticed, or after.
    for pause in [Duration::ZERO, secs(10)] {
        let mut world = counted(3, node);
        for run in 0..9 {
            world.crash(run);
            world.run_for(pause);
            world.start(node(run + 3), &[run + 2]);
            world.run_for(secs(2));
        }
        assert_eq!(world.holders(11), Ok(3));
    }
}

#[test]
fn a_third_node_makes_the_cluster_outlast_a_crash_within_milliseconds_of_being_ready() {
    for (seed, victim) in (0..30).zip([0, 1].into_iter().cycle()) {
        let mut world = World::new(seed, links(1000));
        for host in 0..3 {
            world.start(node(host), &[0]);
            world.run_until(secs(1), millis(1), |world| world.core(host).is_ready());
            world.run_for(millis(10));
        }
        world.crash(victim);
        assert_eq!(world.holders(2), Ok(2), "seed {seed}");
    }
}

#[test]
fn a_member_that_has_left_is_counted_again_though_another_has_crashed_meanwhile() {
    let mut world = counted(3, node);
    world.leave(1);
    world.run_for(secs(5));
    world.crash(2);
    assert_eq!(world.misses(0), ["n2"]);
    world.start(node(1), &[0]);
    world.run_for(secs(1));
    assert_eq!(world.holders(0), Ok(2));
}

#[test]
fn members_that_have_left_cannot_return_to_outvote_the_others() {
    let mut world = counted(6, node);
    (3..6).for_each(|run| world.leave(run));
    world.run_for(secs(5));
    world.network.sides = vec![1, 1];
    (3..6).for_each(|host| _ = world.start(node(host), &[2]));
    assert_eq!(world.misses(2), ["n0", "n1"]);
    assert_eq!(world.holders(0), Ok(2));
}

#[test]
fn edge_nodes_hold_messages_but_make_no_majority() {
    let mut world = counted(7, |host| Settings { edge: host >= 3, ..node(host) });
    assert_eq!(world.holders(6), Ok(7));
    world.network.sides = vec![1, 1];
    assert_eq!(world.misses(6), ["n0", "n1"]);
    assert_eq!(world.holders(0), Ok(2));
}

#[test]
fn an_operator_can_have_the_dead_forgotten_but_not_the_living_or_strangers() {
    let mut world = counted(5, node);
    (2..5).for_each(|run| world.crash(run));
    let refused =
        |outcome, why: &str| matches!(outcome, Err(Refusal::Impossible(text)) if text.contains(why));
    assert!(refused(world.forget(0, &["n2", "n1"]), "\"n1\": it is running"));
    assert!(refused(world.forget(0, &["n2", "n9"]), "\"n9\": no member has that name"));
    assert_eq!(world.misses(1), ["n2", "n3", "n4"]);

    assert_eq!(world.forget(0, &["n2", "n3", "n4"]), Ok(()));
    assert_eq!(world.holders(1), Ok(2));
    world.expect(secs(2), "they are gone", |world| {
        world.running().all(|(_, core)| core.status().members.len() == 2 && core.problems().count() == 0)
    });
}

#[test]
fn a_member_that_was_forgotten_by_mistake_comes_back() {
    let mut world = counted(3, node);
    world.network.sides = vec![1];
    assert_eq!(world.forget(0, &["n1", "n2"]), Ok(()));
    assert_eq!(world.holders(0), Ok(1));
    world.network.heal();
    world.expect(secs(20), "they meet", World::is_whole);
    world.run_for(secs(3));
    world.network.sides = vec![1];
    assert_eq!(world.misses(0), ["n1", "n2"]);
}

#[test]
fn a_node_with_a_directory_knows_after_a_restart_that_it_is_a_minority() {
    let mut world = counted(3, on_disk);
    (0..3).for_each(|run| world.crash(run));
    let first = world.start(on_disk(0), &[]);
    assert_eq!(world.misses(first), ["n1", "n2"]);
    // The seat goes with the directory.
    world.start_in("n1", Settings { name: "renamed".into(), ..on_disk(1) }, vec![address(0)]);
    world.run_for(secs(1));
    assert_eq!(world.holders(first), Ok(2));
    assert_eq!(world.core(first).status().absent, ["n2"]);
}

#[test]
fn a_disk_in_trouble_fails_no_confirmation_that_most_disks_have_synced() {
    for (trouble, origin) in [(Health::Hangs, 0), (Health::Fails, 0), (Health::Fails, 2)] {
        let mut world = counted(4, |host| if host < 3 { on_disk(host) } else { node(host) });
        world.set_drive_health(2, trouble);
        assert_eq!(world.holders(origin), Ok(4));
        world.set_drive_health(1, trouble);
        assert_eq!(world.holders(origin), lacking(&["n1", "n2"]));
        assert_eq!(world.publish_confirmed(origin, Needed::Copies(1), secs(10)), Ok(4));
    }
}

#[test]
fn members_that_have_lost_some_of_the_messages_or_started_later_are_no_holders() {
    let is_final = |outcome| {
        matches!(
            outcome,
            Err(Unconfirmed::TooFew { holders: 1, shortfall: crate::protocol::Shortfall::PassedOver(_), .. })
        )
    };
    let short = |host| Settings { retain: secs(2), ..node(host) };
    let mut world = counted(3, short);
    world.network.sides = vec![1];
    world.publish(0, [100]);
    world.run_for(secs(20));
    world.network.heal();
    world.expect(secs(20), "they meet", World::is_whole);
    assert_eq!(world.holders(0), Ok(3), "the latest message is safe");
    let ticket =
        world.with_core(0, |core, now| core.confirm(now, 0, Needed::Majority, secs(5))).unwrap().unwrap();
    assert!(is_final(world.answer_to(0, ticket, secs(1))), "the first is not");

    world.run_for(secs(5));
    for host in 1..3 {
        world.crash(host);
        world.start(short(host), &[0]);
    }
    world.expect(secs(20), "they meet", World::is_whole);
    let ticket = world.confirm(0, Needed::Majority, secs(5)).unwrap();
    assert!(is_final(world.answer_to(0, ticket, secs(5))));
}

#[test]
fn members_that_start_amid_the_messages_are_holders_only_if_a_majority_was_there_before() {
    for at_once in [false, true] {
        let mut world = counted(3, node);
        for hosts in [1, 2].chunks(if at_once { 2 } else { 1 }) {
            hosts.iter().for_each(|&host| world.crash(host));
            world.publish(0, [100]);
            world.run_for(secs(5));
            hosts.iter().for_each(|&host| _ = world.start(node(host), &[0]));
            world.run_for(secs(5));
        }
        world.publish(0, [100]);
        let ticket =
            world.with_core(0, |core, now| core.confirm(now, 0, Needed::Majority, secs(5))).unwrap().unwrap();
        assert_eq!(world.answer_to(0, ticket, secs(5)).is_ok(), !at_once);
    }
}

#[test]
fn a_cluster_at_rest_calls_no_roll() {
    for seed in 0..20 {
        let mut world = World::new(seed, Conditions::default());
        for host in 0..8 {
            world.start(node(host), &[host / 2]);
            world.run_for(millis(seed % 4));
        }
        world.run_for(secs(5));
        let tape = world.record();
        world.run_for(secs(2));
        let is_call = |frame: &wire::Frame| {
            matches!(frame, wire::Frame::Ask { question: wire::Question::Presence, .. })
        };
        assert!(!tape.take().iter().flat_map(frames_of).any(|frame| is_call(&frame)), "seed {seed}");
    }
}

#[test]
fn a_hundred_nodes_that_start_together_confirm_at_once_and_have_no_problem() {
    let mut world = cluster(100, lossy(0.05), node);
    assert_eq!(world.holders(99), Ok(100));
    world.run_for(secs(5));
    assert!((0..100).all(|run| world.kinds_of_problem(run).is_empty()));
}

#[test]
fn the_checker_finds_a_false_confirmation_and_a_gap_that_went_untold() {
    let promises = |history: &_| {
        let terms = Terms { order: Order::Total, reliable: true, gaps_allowed: true };
        Vec::from_iter(check(history, terms).iter().map(|found| found.promise))
    };
    let mut world = counted(3, ordered(Order::Total, 3));
    assert_eq!(world.holders(0), Ok(3));
    world.run_for(secs(5));
    assert_eq!(promises(&world.history), []);

    let mut inflated = world.history.clone();
    inflated.diaries[0].confirmations[0].holders = 4;
    let mut outvoted = world.history.clone();
    outvoted.diaries[0].voters.extend(["x", "y", "z"].map(String::from));
    assert!([inflated, outvoted].iter().all(|history| promises(history) == [Promise::TrueConfirmation]));

    world.history.diaries[1].acts[0].1 = Act::Gap { origin: 0, first: 1, last: 1 };
    assert_eq!(promises(&world.history), [Promise::NeverSilent]);
}

#[test]
fn a_large_message_is_not_confirmed_while_its_last_parts_are_unsent() {
    let mut world = cluster(3, links(10), ordered(Order::Lamport, 3));
    world.run_for(secs(3));
    world.publish(0, [1_000_000]);
    let ticket = world.confirm(0, Needed::Majority, secs(30)).unwrap();
    // The answers to these are control records between the parts.
    for _ in 0..20 {
        world.publish(1, [10]);
        world.run_for(millis(20));
    }
    assert_eq!(world.answer_to(0, ticket, secs(30)), Ok(3));
    world.expect_promises(Order::Lamport);
}
