//! The checker can fail: each history here breaks one promise, and differs from a good one in little else.

use std::collections::BTreeMap;

use super::*;
use crate::{
    protocol::{NodeSnapshot, Time},
    sim::{
        checker::{Excuse, Promise, judge},
        history::{CUTS, Contents, Diary, Following, History, Holding, RecordId, Switch},
        network::Weather,
    },
};

/// One diary a text. `p` publishes, `1.2` delivers message 2 of run 1, `1.2!` delivers it damaged,
/// `1.2-3` is a gap, and `stop` ends the run. All that happens at the start, on a sound network. Each
/// message is one record, which stays with whoever published or delivered it.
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
        let views = (0..diaries.len() as u64).map(|other| (SenderId(other), on_from(0))).collect();
        let (sender, host, joined) = (Some(SenderId(run)), run as usize, Some(Time(0)));
        Diary {
            name: format!("n{run}"),
            sender,
            host,
            joined,
            stopped,
            acts,
            views,
            retain: secs(60),
            ..Diary::default()
        }
    };
    let diaries = (0..).zip(diaries).map(diary).collect();
    let mut history = History { diaries, ..History::default() };
    history.weather.set(Time(0), &Weather::default());
    for (origin, diary) in (0..).zip(&mut history.diaries) {
        let own: Vec<_> =
            (1..).zip(diary.publishing_times()).map(|(seq, _)| MessageId { origin, seq }).collect();
        for MessageId { origin, seq } in
            own.into_iter().chain(diary.deliveries().map(|(_, id)| id)).collect::<Vec<_>>()
        {
            let record = RecordId { origin, index: seq };
            history.contents.insert(record, Contents { seqs: seq..=seq, ends: true });
            diary.holdings.insert(record, Holding { from: Time(0), until: Time::NEVER });
        }
    }
    history
}

fn second(seconds: i64) -> Time {
    Time(seconds * 1_000_000)
}

fn on_from(seconds: i64) -> Switch {
    let mut switch = Switch::default();
    switch.set(second(seconds), &true);
    switch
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
    let cases: &[(&[&str], Order, bool, &[Promise])] = &[
        (&["p p 0.1 0.2", "0.1 0.2"], Fifo, false, &[]),
        (&["p p 0.1 0.2", "0.1"], Fifo, false, &[Reliable]),
        (&["p p 0.1", "0.1"], Fifo, false, &[Reliable]),
        (&["p 0.1 stop", "", ""], Fifo, false, &[]),
        (&["p 0.1 stop", "0.1", ""], Fifo, false, &[Reliable]),
        (&["p p 0.1 0.2", "0.1-1 0.2"], Fifo, false, &[Reliable]),
        (&["p p 0.1 0.2", "0.1-1 0.2"], Fifo, true, &[]),
        (&["p p 0.1 0.2", "0.1"], Fifo, true, &[NeverSilent]),
        (&["p p 0.1 0.2", "0.2"], Fifo, true, &[Ordered, NeverSilent]),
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
        // A sender's messages leave no hole and keep their turn, whoever stops.
        (&["p p p stop", "0.1 0.2"], Fifo, false, &[]),
        (&["p p p stop", "0.1 0.3"], Fifo, false, &[Ordered, Reliable]),
        (&["p p p stop", "0.1 0.3"], Order::None, false, &[Reliable]),
        (&["p p p stop", "0.1 0.3 stop"], Fifo, false, &[Ordered]),
        (&["p p p stop", "0.2 0.3 stop"], Fifo, false, &[Ordered]),
        (&["p p p 0.1 0.2 0.3", "0.1 0.3 stop"], Total, false, &[Ordered]),
        (&["p p 0.1 0.2", "0.2 0.1-1"], Fifo, true, &[Ordered]),
        (&["p p 0.1 0.2", "0.2-2 0.1"], Fifo, true, &[Ordered]),
        // Nor is a cause left out, or another sender's message from the one sequence.
        (&["p 0.1 1.1", "0.1 p 1.1", "1.1 stop"], Causal, false, &[Ordered]),
        (&["p 0.1 1.1", "0.1 p 1.1", "1.1 0.1-1"], Causal, true, &[Ordered]),
        (&["p 0.1 1.1", "0.1 p 1.1", "0.1-1 1.1"], Causal, true, &[]),
        (&["p 0.1 1.1", "p 0.1 stop"], Total, false, &[]),
        (&["p 0.1 1.1", "p 1.1 stop"], Total, false, &[Ordered]),
        (&["p 0.1 stop", "p 1.1 stop", "0.1 1.1 stop"], Lamport, false, &[Ordered]),
        // Any two of these three agree.
        (&["p 2.1-1 0.1 1.1", "p 0.1-1 1.1 2.1", "p 1.1-1 2.1 0.1"], Total, true, &[Ordered]),
    ];
    for &(diaries, order, gaps_allowed, expected) in cases {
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
        history.diaries[1].acts.iter_mut().for_each(|(at, _)| *at = Time(started));
        assert_eq!(broken(&history, Order::Fifo, true), expected);
    }
}

/// The excuses with which a history passes, or `None` if it fails.
fn excuses(history: &History, order: Order) -> Option<Vec<Excuse>> {
    let verdict = judge(history, Terms { order, reliable: true, gaps_allowed: false });
    verdict.violations.is_empty().then(|| verdict.excuses.into_iter().collect())
}

const FIRST: RecordId = RecordId { origin: 0, index: 1 };

/// Run 1 is cut off until `healed`, and reports run 0's message as a gap at `gave_up`.
fn outage(healed: i64, gave_up: i64) -> History {
    let mut history = history(&["p 0.1", "0.1-1"]);
    history.weather.set(Time(0), &Weather { sides: vec![0, 1], ..Weather::default() });
    history.weather.set(second(healed), &Weather::default());
    history.diaries[1].acts[0].0 = second(gave_up);
    history
}

fn evict(history: &mut History, run: usize, record: RecordId, seconds: i64) {
    history.diaries[run].holdings.insert(record, Holding { from: Time(0), until: second(seconds) });
}

#[test]
fn a_gap_passes_only_if_the_outage_outlasted_retention() {
    let expired = Some(vec![Excuse::Expired]);
    for (healed, gave_up, evicted, expected) in [
        (70, 71, 60, &expired),
        (50, 71, 60, &None),
        // With retention full, the message went long before its time.
        (50, 51, 10, &expired),
        // The node did not wait for the retention time.
        (50, 20, 60, &None),
        (70, 20, 60, &None),
        (70, 60, 60, &expired),
    ] {
        let mut history = outage(healed, gave_up);
        evict(&mut history, 0, FIRST, evicted);
        assert_eq!(excuses(&history, Order::Fifo), *expected, "{healed}, {gave_up}, {evicted}");
    }
}

#[test]
fn a_gap_passes_only_if_all_holders_died_before_they_could_be_asked() {
    for (died, expected) in [(5, Some(vec![Excuse::HoldersDied])), (20, None)] {
        let mut history = outage(10, 80);
        history.diaries[0].stopped = Some(second(died));
        assert_eq!(excuses(&history, Order::Fifo), expected);
    }
    // A node that has the record is a holder, whether or not it has delivered it.
    for holder in [1, 2] {
        let mut history = history(&["p stop", "0.1-1", "stop"]);
        (history.diaries[1].acts[0].0, history.diaries[2].stopped) = (second(80), Some(second(100)));
        assert_eq!(excuses(&history, Order::Fifo), Some(vec![Excuse::HoldersDied]));
        evict(&mut history, holder, FIRST, 100);
        assert_eq!(excuses(&history, Order::Fifo), None);
    }
}

#[test]
fn half_a_message_may_be_given_up_only_once_its_origin_has_been_away_for_the_retention_time() {
    for (gave_up, is_away, is_excused) in [(60, true, true), (59, true, false), (60, false, false)] {
        let mut history = outage(0, gave_up);
        history.contents.insert(FIRST, Contents { seqs: 1..=1, ends: false });
        evict(&mut history, 1, FIRST, 60);
        history.diaries[1].troubled = on_from(9);
        history.diaries[1].views.entry(SenderId(0)).or_default().set(second(5), &!is_away);
        assert_eq!(excuses(&history, Order::Fifo), is_excused.then(|| vec![Excuse::Expired]));
    }
}

#[test]
fn a_full_buffer_or_a_freeze_excuses_a_gap_only_if_it_lasted_while_the_message_was_to_be_had() {
    for (since, is_excused) in [(0, true), (30, false)] {
        let mut history = outage(0, 71);
        evict(&mut history, 0, FIRST, 60);
        let mut frozen = history.clone();
        history.diaries[1].full = on_from(since);
        frozen.diaries[1].frozen = on_from(since);
        assert_eq!(excuses(&history, Order::Fifo), is_excused.then(|| vec![Excuse::HoldBackFull]));
        assert_eq!(excuses(&frozen, Order::Fifo), is_excused.then(|| vec![Excuse::Expired]));
    }
}

#[test]
fn a_gap_may_begin_too_early_only_where_nobody_can_date_it() {
    let undated = Some(vec![Excuse::Undated]);
    for (diaries, evicted, sees_origin, expected) in [
        (&["p 0.1 stop", "0.1-1"][..], false, true, &undated),
        (&["p 0.1 stop", "0.1-1", "0.1"], false, true, &None),
        (&["p 0.1", "0.1-1"], true, true, &None),
        (&["p 0.1", "0.1-1"], true, false, &undated),
        (&["p 0.1", "0.1-1"], false, false, &None),
    ] {
        let mut history = history(diaries);
        (history.diaries[1].started, history.diaries[1].acts[0].0) = (second(2), second(30));
        if evicted {
            evict(&mut history, 0, FIRST, 1);
        }
        if !sees_origin {
            history.diaries[1].views.clear();
        }
        assert_eq!(excuses(&history, Order::Fifo), *expected, "{diaries:?}, {evicted}, {sees_origin}");
    }
}

const FIRST_CUT: RecordId = RecordId { origin: CUTS, index: 1 };

#[test]
fn a_voters_restart_excuses_a_gap_only_before_the_first_cut_that_a_run_gets() {
    for (has_voted, first_cut, is_excused) in [(true, 9, true), (true, 4, false), (false, 9, false)] {
        let mut history = history(&["p 0.1", "0.1-1", ""]);
        history.diaries[1]
            .holdings
            .insert(FIRST_CUT, Holding { from: second(first_cut), until: Time::NEVER });
        (history.diaries[2].started, history.diaries[2].has_voted) = (second(5), has_voted);
        assert_eq!(excuses(&history, Order::Total), is_excused.then(|| vec![Excuse::TakenForRestart]));
    }
}

#[test]
fn the_voters_may_give_up_only_what_one_of_them_could_not_get_and_then_nobody_delivers_it() {
    for (diaries, voter, expected) in [
        (["p stop", "0.1-1", "0.1-1"], 1, Some(vec![Excuse::HoldersDied])),
        (["p 0.1-1", "0.1-1", "0.1-1"], 1, None),
        (["p stop", "0.1-1", "0.1-1"], 0, None),
        (["p 0.1 stop", "0.1-1", "0.1-1"], 1, None),
    ] {
        let mut history = history(&diaries);
        history.cuts.insert(FIRST, FIRST_CUT);
        history.given_up.insert(FIRST);
        history.diaries[voter].has_written = true;
        history.diaries[1].holdings.insert(FIRST_CUT, Holding { from: second(6), until: Time::NEVER });
        assert_eq!(excuses(&history, Order::Total), expected, "{diaries:?}, {voter}");
    }
}

#[test]
fn under_total_order_a_gap_may_not_come_late_even_if_the_cut_was_lost() {
    for healed in [70, 10] {
        let mut history = history(&["p 0.1 1.1", "p 1.1 stop"]);
        history.weather.set(Time(0), &Weather { sides: vec![0, 1], ..Weather::default() });
        history.weather.set(second(healed), &Weather::default());
        (history.diaries[1].acts[1].0, history.diaries[1].stopped) = (second(71), Some(second(72)));
        history.cuts.insert(FIRST, FIRST_CUT);
        evict(&mut history, 0, FIRST_CUT, 60);
        history.diaries[1].troubled = on_from(9);
        assert_eq!(broken(&history, Order::Total, false), [Promise::Ordered]);
    }
}

#[test]
fn a_lamport_group_may_go_on_only_without_what_had_not_come_when_its_sender_was_replaced() {
    for (successor, had_it, is_excused) in [("n0", false, true), ("n0", true, false), ("n2", false, false)] {
        let mut history = history(&["p 0.1 1.1 stop", "p 1.1", ""]);
        (history.diaries[2].name, history.diaries[2].started) = (successor.into(), second(1));
        history.diaries[1].acts[1].0 = second(2);
        if had_it {
            evict(&mut history, 1, FIRST, 60);
        }
        assert_eq!(excuses(&history, Order::Lamport), is_excused.then(|| vec![Excuse::LastWord]));
    }
}

#[test]
fn a_cause_may_be_overtaken_only_after_a_gap_and_if_nothing_of_it_had_come() {
    for (reader, came, is_excused) in
        [("1.1-1 1.2 0.1", 2, true), ("1.1-1 1.2 0.1", 0, false), ("1.1 1.2 0.1", 2, false)]
    {
        let mut history = history(&["p 0.1 1.1 1.2", "0.1 p p 1.1 1.2", reader]);
        history.diaries[2].acts.iter_mut().for_each(|(at, _)| *at = second(1));
        history.diaries[2].holdings.insert(FIRST, Holding { from: second(came), until: Time::NEVER });
        let verdict = judge(&history, Terms { order: Order::Causal, reliable: true, gaps_allowed: true });
        assert_eq!((verdict.violations.is_empty(), verdict.excuses.len()), (is_excused, is_excused.into()));
    }
}

#[test]
fn an_impostor_that_votes_and_a_rightful_node_that_stops_with_an_error_are_found() {
    for (is_impostor, has_written, fails, is_wrong) in [
        (true, false, true, false),
        (true, true, true, true),
        (false, true, false, false),
        (false, true, true, true),
    ] {
        let mut history = history(&["stop"]);
        let diary = &mut history.diaries[0];
        (diary.is_impostor, diary.has_written, diary.error) =
            (is_impostor, has_written, fails.then(String::new));
        assert_eq!(broken(&history, Order::Total, false) == [Promise::RightVoters], is_wrong);
    }
}

#[test]
fn a_node_that_keeps_too_much_or_too_little_is_found() {
    // The node is run with the first limits, and judged by the second.
    for (reads, judged, finding) in [
        (true, (64 << 10, 64 << 20), "retained"),
        (true, (1 << 20, 64 << 20), "evicted a record"),
        (false, (128 << 10, 8 << 10), "held back"),
    ] {
        let mut world =
            cluster(2, Conditions::default(), |host| Settings { retain_bytes: 128 << 10, ..node(host) });
        let reader = &mut world.runs[1];
        (reader.reading, reader.budget.retain_bytes, reader.budget.hold_bytes) = (reads, judged.0, judged.1);
        world.publish(0, [1000; 200]);
        world.run_for(secs(15));
        assert!(
            world.history.diaries[1].excesses[0].starts_with(finding),
            "{:?}",
            world.history.diaries[1].excesses
        );
        assert_eq!(broken(&world.history, Order::Fifo, false)[0], Promise::Bounded);
    }
}

#[test]
fn an_excuse_that_is_needed_too_often_fails_a_campaign() {
    let allowed = (Excuse::Undated.allowed_rate() * 100_000.0) as usize;
    assert!(!Excuse::Undated.is_overused(1, 1) && !Excuse::Undated.is_overused(allowed, 100_000));
    assert!(Excuse::Undated.is_overused(allowed * 5 / 4, 100_000));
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

#[test]
fn a_message_from_before_the_start_may_come_only_if_who_had_delivered_it_was_out_of_reach() {
    for (apart, is_allowed) in [(4..7, true), (0..4, false), (7..9, false)] {
        let mut history = history(&["p 0.1", "0.1"]);
        (history.diaries[1].started, history.diaries[1].acts[0].0) = (second(5), second(6));
        history.weather.set(second(apart.start), &Weather { sides: vec![0, 1], ..Weather::default() });
        history.weather.set(second(apart.end), &Weather::default());
        assert_eq!(excuses(&history, Order::Fifo), is_allowed.then(Vec::new));
    }
}

#[test]
fn ten_seconds_without_delivery_or_sending_are_found_unless_a_problem_or_a_freeze_covers_them() {
    for (run, waited, troubled_from, frozen_from, is_found) in [
        (1, 11, None, None, true),
        (0, 11, None, None, true),
        (1, 9, None, None, false),
        (1, 30, Some(9), None, false),
        (1, 30, Some(11), None, true),
        (1, 30, None, Some(5), false),
    ] {
        let mut history = history(&["p 0.1", "0.1"]);
        let diary = &mut history.diaries[run];
        diary.acts.last_mut().unwrap().0 = second(waited);
        if run == 0 {
            diary.holdings.insert(FIRST, Holding { from: second(waited), until: Time::NEVER });
        }
        (diary.troubled, diary.frozen) =
            (troubled_from.map(on_from).unwrap_or_default(), frozen_from.map(on_from).unwrap_or_default());
        assert_eq!(
            broken(&history, Order::Fifo, false) == [Promise::NeverStuckUnseen],
            is_found,
            "{run}, {waited}"
        );
    }
}

#[test]
fn a_late_message_and_a_verdict_of_death_are_found_where_a_chain_of_links_is_left() {
    for (links, delivered, is_taken_for_dead, is_found) in [
        (&[(0, 1), (1, 2)][..], 9, false, false),
        (&[(0, 1), (1, 2)], 11, false, true),
        (&[(0, 1), (1, 2)], 9, true, true),
        (&[(0, 1)], 11, true, false),
    ] {
        let mut history = History { calm: Some(Time(0)..second(20)), ..history(&["p 0.1", "0.1", "0.1"]) };
        let mut weather = Weather::default();
        weather.keep_only(&[0, 1, 2], links);
        history.weather.set(Time(0), &weather);
        let far = &mut history.diaries[2];
        far.acts[0].0 = second(delivered);
        far.holdings.insert(FIRST, Holding { from: second(delivered), until: Time::NEVER });
        far.views.get_mut(&SenderId(0)).unwrap().set(second(6), &!is_taken_for_dead);
        assert_eq!(broken(&history, Order::Fifo, false) == [Promise::Chained], is_found);
    }
}

#[test]
fn a_holder_at_the_end_of_a_chain_is_a_fair_chance() {
    for (links, is_excused) in [(&[(0, 1), (1, 2)][..], false), (&[(0, 1)], true)] {
        let mut history = history(&["p 0.1", "stop", "0.1-1"]);
        let mut weather = Weather::default();
        weather.keep_only(&[0, 1, 2], links);
        history.weather.set(Time(0), &weather);
        (history.diaries[1].stopped, history.diaries[2].acts[0].0) = (Some(second(100)), second(70));
        evict(&mut history, 0, FIRST, 60);
        assert_eq!(excuses(&history, Order::Fifo), is_excused.then(|| vec![Excuse::Expired]));
    }
}

#[test]
fn an_early_gap_is_excused_only_if_the_origin_is_gone_and_strangers_alone_hold_the_message() {
    for (has_left, knows_holder, is_excused) in
        [(true, false, true), (true, true, false), (false, false, false)]
    {
        let mut history = history(&["p 0.1 stop", "0.1-1", "0.1"]);
        (history.diaries[0].has_left, history.diaries[1].acts[0].0) = (has_left, second(6));
        if !knows_holder {
            history.diaries[1].views.remove(&SenderId(2));
        }
        assert_eq!(excuses(&history, Order::Fifo), is_excused.then(|| vec![Excuse::UnknownHolder]));
    }
}

#[test]
fn a_follower_must_get_each_message_once_and_in_turn_or_a_gap_that_has_an_excuse() {
    let is_sound = |read: &str, certain: &[u32]| {
        let acts = history(&[read]).diaries.remove(0).acts;
        let certain = certain.iter().map(|&seq| MessageId { origin: 0, seq }).collect();
        let mut history = history(&["p p p 0.1 0.2 0.3"]);
        history.followings.push(Following {
            placed: Some(Time(-1)),
            run: Some(0),
            acts,
            certain,
            ..Following::default()
        });
        let broken = broken(&history, Order::Fifo, false);
        assert!(broken.iter().all(|&promise| promise == Promise::Resumable));
        broken.is_empty()
    };
    assert!(is_sound("0.1 0.2 0.3", &[2]) && is_sound("0.1 0.2-2 0.3", &[3]));
    assert!(!is_sound("0.1 0.2-2 0.3", &[2]));
    for read in
        ["0.1 0.2", "0.2 0.3", "0.1 0.3", "0.1 0.2 0.2 0.3", "0.1 0.3 0.2", "0.1 0.2! 0.3", "0.1 0.2-4"]
    {
        assert!(!is_sound(read, &[]), "{read}");
    }
}
