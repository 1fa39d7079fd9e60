//! The checker can fail: each history here breaks one promise, and differs from a good one in little else.

use std::collections::BTreeMap;

use super::*;
use crate::{
    protocol::{NodeSnapshot, Time},
    sim::{
        checker::{Limit, Promise, judge},
        history::{Diary, History},
    },
};

/// One diary a text. `p` publishes, `1.2` delivers message 2 of run 1, `1.2!` delivers it damaged,
/// `1.2-3` is a gap, and `stop` ends the run.
fn history(diaries: &[&str]) -> History {
    let diary = |(run, text): (u64, &&str)| {
        let act = |word: &str| {
            let numbers: Vec<u32> =
                word.split(['.', '-', '!']).filter_map(|number| number.parse().ok()).collect();
            match numbers[..] {
                [origin, seq] => Act::Delivered {
                    message: MessageId { origin, seq },
                    intact: !word.ends_with('!'),
                    hops: 1,
                    logical_time: 0,
                },
                [origin, first, last] => Act::Gap { origin, first, last },
                _ => Act::Published,
            }
        };
        let acts =
            text.split_whitespace().filter(|&word| word != "stop").map(|word| (Time(0), act(word))).collect();
        let stopped = text.ends_with("stop").then_some(Time(1));
        let views = (0..diaries.len() as u64).map(|other| (SenderId(other), vec![(Time(0), true)])).collect();
        Diary { sender: Some(SenderId(run)), joined: Some(Time(0)), stopped, acts, views, ..Diary::default() }
    };
    History { diaries: (0..).zip(diaries).map(diary).collect(), snapshots: Vec::new() }
}

fn broken(history: &History, order: Order, gaps_allowed: bool) -> Vec<Promise> {
    let mut promises: Vec<_> = check(history, Terms { order, reliable: true, gaps_allowed })
        .iter()
        .map(|found| found.promise)
        .collect();
    promises.dedup();
    promises
}

#[test]
fn each_broken_promise_is_found_and_each_good_history_passes() {
    use Order::{Causal, Fifo, Lamport, Total};
    use Promise::*;
    let cases: [(&[&str], Order, bool, &[Promise]); 20] = [
        (&["p p 0.1 0.2", "0.1 0.2"], Fifo, false, &[]),
        (&["p p 0.1 0.2", "0.1"], Fifo, false, &[Reliable]),
        (&["p p 0.1", "0.1"], Fifo, false, &[Reliable]),
        (&["p 0.1 stop", "", ""], Fifo, false, &[]),
        (&["p 0.1 stop", "0.1", ""], Fifo, false, &[Reliable]),
        (&["p p 0.1 0.2", "0.1-1 0.2"], Fifo, false, &[Reliable]),
        (&["p p 0.1 0.2", "0.1-1 0.2"], Fifo, true, &[]),
        (&["p p 0.1 0.2", "0.2"], Fifo, true, &[NeverSilent]),
        (&["p p 0.1 0.2", "0.1 0.1-2"], Fifo, true, &[NeverSilent]),
        (&["p 0.1", "0.1 0.2-9"], Fifo, true, &[NeverSilent]),
        (&["p 0.1", "0.1 0.1"], Fifo, false, &[Once]),
        (&["p 0.1", "0.1 0.2"], Fifo, false, &[Intact]),
        (&["p 0.1", "0.1! stop"], Fifo, false, &[Intact]),
        (&["p p 0.1 0.2", "0.2 0.1"], Order::None, false, &[]),
        (&["p p 0.1 0.2", "0.2 0.1"], Fifo, false, &[Ordered]),
        (&["p 0.1 1.1", "0.1 p 1.1", "1.1 0.1"], Fifo, false, &[]),
        (&["p 0.1 1.1", "0.1 p 1.1", "1.1 0.1"], Causal, false, &[Ordered]),
        (&["p 0.1 1.1", "p 1.1 0.1"], Causal, false, &[]),
        (&["p 0.1 1.1", "p 1.1 0.1 stop"], Total, false, &[Ordered]),
        (&["p 0.1 1.1", "p 1.1 0.1"], Lamport, false, &[Ordered]),
    ];
    for (diaries, order, gaps_allowed, expected) in cases {
        assert_eq!(broken(&history(diaries), order, gaps_allowed), expected, "{diaries:?} under {order}");
    }
}

#[test]
fn a_newcomer_may_neither_deliver_nor_mourn_what_is_older_than_a_second() {
    for (diary, started, expected) in [
        ("", 1, &[][..]),
        ("0.1", 1_000_000, &[]),
        ("0.1", 1_000_001, &[Promise::FromItsStart]),
        ("0.1-1", 1_000_001, &[Promise::FromItsStart]),
    ] {
        let mut history = history(&["p 0.1", diary]);
        history.diaries[1].started = Time(started);
        assert_eq!(broken(&history, Order::Fifo, true), expected);
    }
}

#[test]
fn a_gap_may_begin_too_early_only_where_nobody_can_date_it() {
    for (origin, gaps_allowed, is_excused) in
        [("p 0.1", true, false), ("p 0.1 stop", true, true), ("p 0.1 stop", false, true)]
    {
        let mut history = history(&[origin, "0.1-1"]);
        history.diaries[1].started = Time(2_000_000);
        let verdict = judge(&history, Terms { order: Order::Fifo, reliable: true, gaps_allowed });
        assert_eq!(
            (verdict.violations.is_empty(), verdict.limits.contains(&Limit::Undated)),
            (is_excused, is_excused)
        );
    }
    let mut out_of_reach = history(&["p 0.1", "0.1-1"]);
    out_of_reach.diaries[1].started = Time(2_000_000);
    out_of_reach.diaries[1].views.clear();
    assert_eq!(broken(&out_of_reach, Order::Fifo, true), []);
    let mut held_by_a_survivor = history(&["p 0.1 stop", "0.1-1", "0.1"]);
    held_by_a_survivor.diaries[1].started = Time(2_000_000);
    assert_eq!(broken(&held_by_a_survivor, Order::Fifo, false), [Promise::FromItsStart]);
}

#[test]
fn a_voters_restart_excuses_a_gap_only_at_a_node_that_had_not_met_the_origin() {
    for (has_voted, met, expected) in
        [(true, 9, &[][..]), (true, 4, &[Promise::Reliable]), (false, 9, &[Promise::Reliable])]
    {
        let mut history = history(&["p 0.1", "0.1-1", ""]);
        history.diaries[1].views.insert(SenderId(0), vec![(Time(met), true)]);
        (history.diaries[2].started, history.diaries[2].has_voted) = (Time(5), has_voted);
        assert_eq!(broken(&history, Order::Total, false), expected);
    }
}

#[test]
fn a_node_beyond_its_limits_is_found() {
    let mut world = cluster(2, Conditions::default(), node);
    world.publish(0, [1000]);
    world.expect_promises(Order::Fifo);
    world.runs[1].retain_bytes = 100;
    world.audit_memory();
    assert_eq!(broken(&world.history, Order::Fifo, false), [Promise::Bounded]);
}

#[test]
fn a_snapshot_that_misses_a_message_in_flight_or_has_one_from_the_future_is_found() {
    let part = |run, cut: usize, sent, [delivered, in_flight]: [u64; 2]| NodeSnapshot {
        name: String::new(),
        sender: SenderId(run),
        sent,
        delivered: BTreeMap::from([(SenderId(0), delivered), (SenderId(1), 0)]),
        in_flight: BTreeMap::from([(SenderId(0), in_flight), (SenderId(1), 0)]),
        state: Some(cut.to_le_bytes().to_vec().into()),
        in_flight_messages: (1..=in_flight).map(|seq| (SenderId(0), seq, bytes::Bytes::new())).collect(),
    };
    for (parts, expected) in [
        ([part(0, 2, 1, [1, 0]), part(1, 0, 0, [0, 1])], &[][..]),
        ([part(0, 2, 1, [1, 0]), part(1, 0, 0, [1, 0])], &[Promise::ConsistentSnapshot]),
        ([part(0, 0, 0, [0, 0]), part(1, 1, 0, [0, 0])], &[Promise::ConsistentSnapshot]),
    ] {
        let history = History { snapshots: vec![parts.to_vec()], ..history(&["p 0.1", "0.1"]) };
        assert_eq!(broken(&history, Order::Fifo, false), expected);
    }
}
