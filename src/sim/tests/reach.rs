//! The spreads and the experiment's figures, against theory and against each other.

use super::*;
use crate::{
    protocol::Spread,
    sim::{Experiment, Report},
};

fn push_only(nodes: usize, spread: Spread) -> Experiment {
    Experiment {
        nodes,
        spread,
        senders: 10,
        messages: 40,
        order: Order::None,
        repair: false,
        ..Experiment::default()
    }
}

fn run(experiment: Experiment) -> Report {
    experiment.check().unwrap();
    let report = experiment.run(|_| ());
    assert_eq!(report.violation_examples, [""; 0]);
    report
}

#[test]
fn independent_draws_reach_what_theory_says() {
    for (fanout, root) in [(2, 0.7968), (3, 0.9405)] {
        let report = run(Experiment { fanout, ..push_only(2000, Spread::Independent) });
        assert!((report.theory_push_reach.unwrap() - root).abs() < 0.0001);
        assert!((report.reach - root).abs() < 0.008, "{} at fan-out {fanout}", report.reach);
        assert_eq!((report.push_reach, report.all_reached), (report.reach, 0.0));
    }
}

#[test]
fn rings_leave_nobody_out_and_withstand_loss_and_crashes() {
    let rings = || push_only(1000, Spread::Rings);
    let lossless = run(rings());
    assert_eq!((lossless.reach, lossless.all_reached), (1.0, 1.0));
    assert!((2.98..=3.0).contains(&lossless.copies_per_delivery));
    // A plain graph model of three random cycles gives these shares.
    for (model, experiment) in [
        (0.998, Experiment { conditions: lossy(0.1), ..rings() }),
        (0.94, Experiment { crashed: 0.3, messages: 100, ..rings() }),
    ] {
        let reach = run(experiment).intervals.reach;
        assert!(reach.low - 0.001 < model && model < reach.high + 0.001, "{reach} against {model}");
    }
}

#[test]
fn repair_reaches_all_at_half_loss_and_does_not_change_the_push() {
    let experiment = Experiment { conditions: lossy(0.5), messages: 800, ..push_only(100, Spread::Rings) };
    let (alone, repaired) =
        (run(experiment.clone()), run(Experiment { repair: true, order: Order::Causal, ..experiment }));
    assert_eq!((repaired.reach, repaired.all_reached), (1.0, 1.0));
    let (a, b) = (alone.intervals.push_reach, repaired.intervals.push_reach);
    assert!(a.low < b.high && b.low < a.high && b.high < 0.8, "{a} and {b}");
}

#[test]
fn every_order_gets_through_bursts_duplicates_a_thin_link_and_a_partition() {
    let conditions = Conditions {
        loss: 0.1,
        burst: 4.0,
        duplication: 0.1,
        bandwidth: Some(10_000_000),
        ..Conditions::default()
    };
    for order in [Order::None, Order::Fifo, Order::Causal, Order::Total, Order::Lamport] {
        let base = Experiment {
            nodes: 12,
            senders: 4,
            order,
            conditions,
            partition: (0.5, secs(2)),
            ..Experiment::default()
        };
        let report = run(Experiment { membership: order == Order::Causal, ..base });
        assert_eq!(report.reach, 1.0, "{order}");
        assert!(report.latency_ms.max > 1900.0);
    }
}

#[test]
fn a_partition_ends_on_time_however_slow_the_links() {
    let conditions = Conditions { delay: millis(100), ..Conditions::default() };
    let partition = (0.5, millis(100));
    let report = run(Experiment { nodes: 12, messages: 40, conditions, partition, ..Experiment::default() });
    // The ten messages of the first 100 ms lose their first hops at most.
    assert!(report.push_reach > 0.8, "{}", report.push_reach);
}

#[test]
fn one_seed_gives_one_report() {
    let json = |seed| {
        serde_json::to_string(&run(Experiment { seed, conditions: lossy(0.2), ..Experiment::default() }))
            .unwrap()
    };
    assert_eq!(json(7), json(7));
    assert_ne!(json(7).replace("\"seed\":7", ""), json(8).replace("\"seed\":8", ""));
}

#[test]
fn impossible_experiments_are_refused_by_the_name_of_the_flag() {
    let base = Experiment::default;
    for (flag, experiment) in [
        ("--nodes", Experiment { nodes: 1, ..base() }),
        ("--nodes", Experiment { nodes: 1_000_000, ..base() }),
        ("--senders", Experiment { senders: 101, ..base() }),
        ("--fanout", Experiment { fanout: 0, ..base() }),
        ("--rate", Experiment { rate: f64::NAN, ..base() }),
        ("--loss", Experiment { conditions: lossy(1.0), ..base() }),
        ("--crashed", Experiment { crashed: 1.0, ..base() }),
        ("--order none", Experiment { repair: false, ..base() }),
        ("--payload", Experiment { nodes: 10_000, payload: 1 << 20, ..base() }),
        ("eager", Experiment { nodes: 10_000, spread: Spread::Eager, ..base() }),
    ] {
        assert!(experiment.check().is_err_and(|error| error.contains(flag)), "{flag}");
    }
}

/// How many of the nine survivors deliver if the origin dies after its first datagram, and how
/// many datagrams carry a message when it does not.
fn crash_and_cost(spread: Spread) -> (usize, usize) {
    let mut world = cluster(10, Conditions::default(), |host| Settings { spread, ..node(host) });
    let tape = world.record();
    world.publish(9, [10]);
    world.run_for(secs(1));
    let datagrams = tape.borrow().iter().filter(|datagram| carries_record(datagram)).count();

    let mut first = true;
    world.tap = Some(Box::new(move |_| std::mem::take(&mut first)));
    world.publish(9, [10]);
    world.crash(9);
    world.tap = None;
    world.run_for(secs(30));
    ((0..9).filter(|&run| world.delivered(run).len() == 2).count(), datagrams)
}

#[test]
fn direct_disagrees_after_a_crash_eager_costs_n_squared_and_gossip_does_neither() {
    assert_eq!(crash_and_cost(Spread::Direct), (1, 9));
    assert_eq!(crash_and_cost(Spread::Eager), (9, 9 * 9));
    for spread in [Spread::Rings, Spread::Independent] {
        let (survivors, datagrams) = crash_and_cost(spread);
        assert!(survivors == 9 && datagrams <= 3 * 10, "{spread}: {survivors} and {datagrams}");
    }
}
