//! Cursors, and the history on disk.

use super::*;
use crate::{
    protocol::{Cursor, Opening, Start},
    sim::world::Health,
};

pub(super) fn with_disk(settings: Settings) -> Settings {
    Settings { retain_disk: 1 << 30, ..settings }
}

pub(super) fn on_disk(host: usize) -> Settings {
    with_disk(node(host))
}

pub(super) fn is_query(frame: &wire::Frame) -> bool {
    matches!(frame, wire::Frame::Segment(segment) if segment.session.service == wire::Service::HistoryRequests)
}

impl World {
    /// A follower that has got its place at this run, and has left.
    pub(super) fn place_follower(&mut self, run: usize) -> usize {
        let follower = self.add_follower();
        self.follow(follower, run);
        self.run_for(secs(4));
        self.unfollow(follower);
        assert!(self.followers[follower].cursor.is_some());
        follower
    }

    /// Each message as `origin:seq`, and each gap as `origin:first-last`.
    pub(super) fn read_by(&self, follower: usize) -> Vec<String> {
        let text = |&(_, act): &(_, Act)| match act {
            Act::Delivered { message, .. } => message.to_string(),
            Act::Gap { origin, first, last } => format!("{origin}:{first}-{last}"),
            Act::Published => unreachable!("a follower only reads"),
        };
        self.history.followings[follower].acts.iter().map(text).collect()
    }

    #[track_caller]
    pub(super) fn expect_read(&mut self, follower: usize, expected: &[&str]) {
        self.run_until(secs(120), millis(100), |world| world.read_by(follower).len() >= expected.len());
        assert_eq!(self.read_by(follower), expected);
    }

    pub(super) fn unknown_gaps(&self, follower: usize) -> usize {
        self.history.followings[follower].unknown_gaps.len()
    }

    fn cursor(&self, follower: usize) -> &Cursor {
        self.followers[follower].cursor.as_ref().expect("it has a place")
    }

    /// Whether a confirmation of all that a run has published succeeds.
    pub(super) fn confirms(&mut self, run: usize) -> bool {
        let ticket = self.confirm(run, Needed::Majority, secs(5)).unwrap();
        self.run_for(secs(6));
        self.events(run).any(|event| matches!(event, Event::Confirmed(of, Ok(_)) if *of == ticket))
    }
}

#[test]
fn a_cursor_goes_from_node_to_node_in_every_order_with_nothing_missed_and_nothing_twice() {
    for order in ORDERS {
        let mut world = cluster(4, lossy(0.1), ordered(order, 4));
        let follower = world.place_follower(0);
        for round in 0..40 {
            world.publish(round % 4, [20, 3000]);
            world.run_for(millis(15));
            world.follow(follower, round * 3 % 4);
        }
        world.expect_promises(order);
        assert_eq!((world.read_by(follower).len(), world.unknown_gaps(follower)), (80, 0), "{order}");
    }
}

#[test]
fn a_cursor_gets_what_came_before_its_node_from_the_peers() {
    let mut world = cluster(2, lossy(0.1), node);
    let follower = world.place_follower(1);
    world.publish(0, [10, 5000, 10]);
    world.run_for(secs(20));
    let newcomer = world.start(node(2), &[0]);
    world.follow(follower, newcomer);
    world.expect_read(follower, &["0:1", "0:2", "0:3"]);
    assert_eq!(world.delivered(newcomer), []);
}

#[test]
fn what_has_left_retention_everywhere_is_an_exact_gap() {
    let mut world = cluster(3, Conditions::default(), |host| Settings { retain: secs(10), ..node(host) });
    world.publish(0, [10; 2]);
    world.run_for(secs(1));
    let follower = world.place_follower(1);
    world.publish(0, [10; 5]);
    world.run_for(secs(60));
    world.publish(0, [10]);
    world.follow(follower, 2);
    world.expect_read(follower, &["0:3-7", "0:8"]);
}

#[test]
fn since_reads_the_recent_past_without_a_disk() {
    let mut world = cluster(2, Conditions::default(), node);
    for _ in 0..3 {
        world.publish(0, [10]);
        world.run_for(secs(10));
    }
    let (follower, newcomer) = (world.add_follower(), world.start(node(2), &[0]));
    world.follow_from(follower, newcomer, Start::Since(secs(25)));
    world.expect_read(follower, &["0:2", "0:3"]);
}

#[test]
fn replay_fetches_the_recent_past_while_its_holders_are_there() {
    let mut world = cluster(2, Conditions::default(), node);
    world.publish(0, [10; 2]);
    world.run_for(secs(10));
    let newcomer = world.start(Settings { replay: secs(60), ..node(2) }, &[0]);
    world.run_for(secs(10));
    (0..2).for_each(|run| world.leave(run));
    let follower = world.add_follower();
    world.follow_from(follower, newcomer, Start::Since(secs(60)));
    world.expect_read(follower, &["0:1", "0:2"]);
}

#[test]
fn a_cursor_that_is_ahead_of_its_new_node_waits_for_it() {
    let mut world = cluster(3, Conditions::default(), node);
    let follower = world.place_follower(0);
    world.run_for(secs(10));
    world.follow(follower, 1);
    world.publish(1, [10]);
    world.follow(follower, 2);
    world.publish(1, [10]);
    world.expect_read(follower, &["1:1", "1:2"]);
    assert_eq!(world.unknown_gaps(follower), 0);
}

#[test]
fn a_cluster_that_has_forgotten_all_says_so_once() {
    let mut world = cluster(2, Conditions::default(), node);
    let follower = world.place_follower(0);
    world.publish(0, [10]);
    (0..2).for_each(|run| world.crash(run));
    let runs = [0, 1].map(|host| world.start(node(host), &[0]));
    for run in runs {
        world.follow(follower, run);
        world.run_for(secs(15));
        world.publish(run, [10]);
        world.run_for(secs(1));
    }
    assert_eq!(world.read_by(follower), ["2:1", "3:1"]);
    assert_eq!(world.unknown_gaps(follower), 1);
}

#[test]
fn a_cursor_does_not_grow_with_all_the_senders_that_ever_were() {
    let brief = |host| Settings { retain: secs(5), ..node(host) };
    let mut world = cluster(2, Conditions::default(), brief);
    let follower = world.place_follower(0);
    for round in 0..100 {
        let run = world.start(brief(2), &[0]);
        world.follow(follower, round % 2);
        world.run_for(secs(2));
        world.publish(run, [10]);
        world.run_for(secs(1));
        world.leave(run);
        world.run_for(secs(1));
    }
    assert_eq!(world.read_by(follower), Vec::from_iter((2..102).map(|run| format!("{run}:1"))));
    assert_eq!(world.unknown_gaps(follower), 0);
    assert!(world.cursor(follower).senders() < 40, "{}", world.cursor(follower).senders());
}

#[test]
fn with_disks_a_partition_of_hours_heals_with_no_gap() {
    let mut world = cluster(5, Conditions::default(), on_disk);
    world.publish(1, [10; 2]);
    world.run_for(secs(1));
    world.network.sides = vec![0, 0, 0, 1, 1];
    world.publish(1, [10, 5000, 10]);
    world.publish(4, [10; 4]);
    world.run_for(secs(2 * 3600));
    world.publish(1, [10]);
    world.network.heal();
    world.expect_promises(Order::Fifo);
    assert!((0..5).all(|run| world.delivered(run).len() == 10));
}

#[test]
fn a_node_that_was_down_for_hours_fetches_what_it_missed() {
    let mut world = cluster(3, Conditions::default(), on_disk);
    let follower = world.place_follower(2);
    world.publish(0, [10]);
    world.run_for(secs(1));
    world.crash(2);
    world.publish(0, [10, 5000]);
    world.run_for(secs(2 * 3600));
    let back = world.start(on_disk(2), &[0]);
    world.run_for(secs(30));
    assert_eq!(world.core(back).counters().backfilled, 2);

    (0..2).for_each(|run| world.leave(run));
    world.follow(follower, back);
    world.expect_read(follower, &["0:1", "0:2", "0:3"]);
}

#[test]
fn confirmed_messages_outlive_a_crash_of_all_nodes_in_every_order() {
    for order in ORDERS {
        let settings = |host| with_disk(ordered(order, 3)(host));
        let mut world = cluster(3, Conditions::default(), settings);
        let follower = world.place_follower(1);
        world.publish(0, [10, 5000]);
        assert!(world.confirms(0));
        (0..3).for_each(|run| world.crash(run));
        let runs = [0, 1, 2].map(|host| world.start(settings(host), &[0, 1, 2]));
        world.follow(follower, runs[2]);
        world.expect_read(follower, &["0:1", "0:2"]);
        world.publish(runs[1], [10]);
        world.expect_read(follower, &["0:1", "0:2", "4:1"]);
        assert_eq!(world.unknown_gaps(follower), 0, "{order}");
    }
}

#[test]
fn a_disk_that_hangs_or_fails_is_a_problem_and_stops_nothing() {
    for (health, kind) in [(Health::Hangs, "disk_stalled"), (Health::Fails, "disk_failing")] {
        let mut world = cluster(3, Conditions::default(), on_disk);
        let follower = world.place_follower(2);
        world.set_drive_health(2, health);
        world.publish(0, [10; 2]);
        assert!(world.confirms(0));
        world.expect(secs(30), kind, |world| world.problem(2, kind).is_some());
        world.publish(2, [10]);
        world.follow(follower, 2);
        world.expect_read(follower, &["0:1", "0:2", "2:1"]);
        world.expect_promises(Order::Fifo);

        world.mend_drives();
        world.expect(secs(30), "it is over", |world| world.problem(2, kind).is_none());
        assert!(world.confirms(0));
    }
}

#[test]
fn a_full_disk_is_a_problem_and_gossip_goes_on() {
    let mut world = cluster(3, Conditions::default(), on_disk);
    world.fill_drive(2, 0);
    world.publish_steadily(100, secs(10));
    world.expect_promises(Order::Fifo);
    assert!(world.kinds_of_problem(2).contains("disk_full"));
}

#[test]
fn what_is_damaged_on_one_disk_comes_from_another() {
    let mut world = cluster(3, Conditions::default(), |host| Settings { retain: secs(5), ..on_disk(host) });
    let follower = world.place_follower(2);
    world.publish_steadily(100, secs(2));
    world.run_for(secs(30));
    (0..10).for_each(|_| world.damage_drive(2));
    world.follow(follower, 2);
    let all = Vec::from_iter((1..=200).map(|seq| format!("0:{seq}")));
    world.expect_read(follower, &Vec::from_iter(all.iter().map(String::as_str)));
    assert!(world.total(|counters| counters.history_bytes_sent) > 0);
}

#[test]
fn even_the_very_first_cursor_of_a_cluster_names_a_sender() {
    let mut world = cluster(1, Conditions::default(), node);
    world.run_for(secs(5));
    let cursor = world.with_core(0, |core, now| {
        let reader = core
            .open_reader(now, Opening { start: Start::Now, filter: Default::default(), made: None })
            .unwrap();
        core.cursor_of(reader).unwrap()
    });
    assert_eq!(cursor.unwrap().senders(), 1);
}

/// Only run 0 has a disk, and with it the messages that follow the follower's place.
fn history_on_one_disk(count: usize) -> (World, usize) {
    let brief = |host| Settings { retain: secs(20), ..if host == 0 { on_disk(host) } else { node(host) } };
    let mut world = cluster(2, Conditions::default(), brief);
    let follower = world.place_follower(0);
    world.publish(0, vec![1000; count]);
    world.run_for(secs(60));
    (world, follower)
}

#[test]
fn a_disk_that_cannot_be_read_for_a_while_costs_no_reader_a_gap() {
    for (health, run) in [(Health::Fails, 0), (Health::Hangs, 0), (Health::Fails, 1)] {
        let (mut world, follower) = history_on_one_disk(2);
        world.set_drive_health(0, health);
        world.follow(follower, run);
        world.run_for(secs(12));
        world.mend_drives();
        world.expect_read(follower, &["0:1", "0:2"]);
    }
}

#[test]
fn a_disk_that_stays_unreadable_ends_in_a_gap() {
    let (mut world, follower) = history_on_one_disk(2);
    world.set_drive_health(0, Health::Fails);
    world.follow(follower, 0);
    world.expect_read(follower, &["0:1-2"]);
}

#[test]
fn more_readers_than_a_peer_has_room_for_wait_their_turn() {
    let (mut world, first) = history_on_one_disk(400);
    world.network.conditions = links(1);
    let followers = Vec::from_iter((0..20).map(|_| world.fork_follower(first)));
    followers.iter().for_each(|&follower| world.follow(follower, 1));
    world.expect(secs(300), "all have read all", |world| {
        followers.iter().all(|&follower| world.history.followings[follower].acts.len() == 400)
    });
}

#[test]
fn a_hole_of_another_sender_does_not_hide_what_a_peer_has() {
    let mut world = cluster(3, Conditions::default(), node);
    let follower = world.place_follower(0);
    world.publish(0, [10]);
    world.run_for(secs(5));
    let newcomer = world.start(on_disk(3), &[0]);
    world.run_for(secs(5));
    world.publish(0, [10]);
    world.run_for(secs(1));

    // Only now does a message die with its origin, so the peers' histories begin with a hole that the newcomer's has later.
    world.withhold(|datagram| datagram.from == address(2) && carries_record(datagram));
    world.publish(2, [10]);
    world.run_for(secs(2));
    world.crash(2);
    world.start(node(2), &[0]);
    world.expect(secs(30), "it is given up", |world| !world.gaps(newcomer).is_empty());
    world.follow(follower, newcomer);
    world.expect_read(follower, &["2:1-1", "0:1", "0:2"]);
}

#[test]
fn a_reader_gets_what_a_peer_has_while_that_is_still_copying() {
    let brief = |settings| Settings { retain: secs(2), ..settings };
    let mut world = cluster(1, Conditions::default(), |host| brief(node(host)));
    // The holder gets no answer about the time before its start, and its own messages stand behind that.
    world.withhold(move |datagram| datagram.from == address(1) && frames_of(datagram).iter().any(is_query));
    let holder = world.start(Settings { replay: secs(60), ..brief(on_disk(1)) }, &[0]);
    world.run_for(secs(1));
    world.publish(holder, [10]);
    world.run_for(secs(4));
    let follower = world.add_follower();
    world.follow_from(follower, 0, Start::Since(secs(60)));
    world.expect_read(follower, &["1:1"]);
}

#[test]
fn under_causal_order_a_young_node_does_not_read_ahead_of_a_sender_that_it_has_yet_to_hear_of() {
    let causal = ordered(Order::Causal, 3);
    let mut world = cluster(1, Conditions::default(), &causal);
    let follower = world.place_follower(0);
    let cause = world.start(causal(1), &[0]);
    world.publish(cause, [10]);
    world.run_for(secs(2));
    // The marker of run 0 names that message as a cause, so its next record does not.
    world.with_core(cause, |core, now| core.snapshot(now, secs(5)).unwrap());
    world.run_for(secs(2));

    let unheard = world.core(cause).id().0.to_le_bytes();
    let names_it = move |datagram: &Datagram| memchr::memmem::find(&datagram.bytes, &unheard).is_some();
    world.withhold(move |datagram| datagram.to == address(2) && names_it(datagram));
    let newcomer = world.start(causal(2), &[0]);
    world.follow(follower, newcomer);
    world.run_for(millis(500));
    world.publish(0, [10]);
    world.run_for(millis(1000));
    world.tap = None;
    world.expect_read(follower, &["1:1", "0:1"]);
}
