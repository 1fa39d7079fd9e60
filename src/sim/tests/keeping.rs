//! The history belongs to the cluster: it outlasts its nodes, and a reader waits for a disk that is away.

use super::{
    history::{on_disk, with_disk},
    *,
};
use crate::{protocol::Start, sim::world::Health};

fn numbered(origin: usize, seqs: std::ops::RangeInclusive<usize>) -> Vec<String> {
    seqs.map(|seq| format!("{origin}:{seq}")).collect()
}

impl World {
    #[track_caller]
    fn expect_all_read(&mut self, follower: usize, expected: Vec<String>) {
        self.expect_read(follower, &Vec::from_iter(expected.iter().map(String::as_str)));
        assert_eq!(self.unknown_gaps(follower), 0);
    }

    fn await_ready(&mut self, run: usize) {
        assert!(self.run_until(secs(30), millis(1), |world| world.core(run).is_ready()));
    }

    fn stop(&mut self, run: usize) {
        self.leave(run);
        assert!(self.run_until(secs(5), millis(1), |world| world.runs[run].core.is_none()));
    }
}

#[test]
fn it_outlasts_replacing_each_node_as_soon_as_the_last_is_ready() {
    for (size, settings) in [(2, node as fn(usize) -> Settings), (4, node), (2, on_disk), (4, on_disk)] {
        let mut world = cluster(size, links(20), settings);
        let follower = world.place_follower(1);
        world.publish(0, [100; 5000]);
        assert!(world.confirms(0));
        for host in 0..size {
            world.stop(host);
            world.replace_drive(&format!("n{host}"));
            // The first has no seed but itself, so it is ready before the others have found it.
            let run = world.start(settings(host), &[0]);
            world.await_ready(run);
        }
        world.follow(follower, size + 1);
        world.expect_all_read(follower, numbered(0, 1..=5000));
    }
}

#[test]
fn a_newcomer_is_ready_only_once_it_has_its_copy() {
    let mut world = cluster(1, links(1), node);
    world.publish(0, [1000; 500]);
    world.run_for(secs(10));
    let newcomer = world.start(node(1), &[0]);
    world.await_ready(newcomer);
    assert_eq!(world.core(newcomer).counters().backfilled, 500);
}

#[test]
fn a_copy_that_gets_nowhere_delays_readiness_only_for_seconds_and_is_a_problem() {
    let mut world = cluster(1, Conditions::default(), node);
    world.publish(0, [10]);
    world.run_for(secs(10));
    world.withhold(|datagram| frames_of(datagram).iter().any(super::history::is_query));
    let newcomer = world.start(node(1), &[0]);
    world.run_for(secs(2));
    assert!(world.core(newcomer).has_joined() && !world.core(newcomer).is_ready());
    world.expect(secs(15), "it gives up", |world| {
        world.core(newcomer).is_ready() && world.problem(newcomer, "history_stalled").is_some()
    });
}

#[test]
fn an_edge_node_copies_nothing() {
    let mut world = cluster(1, Conditions::default(), node);
    world.publish(0, [10]);
    world.run_for(secs(10));
    let edge = world.start(Settings { edge: true, ..node(1) }, &[0]);
    world.await_ready(edge);
    world.run_for(secs(5));
    assert_eq!(world.total(|counters| counters.history_bytes_sent), 0);
}

/// Run 0 alone has a disk, and so the messages that follow the follower's place. It has crashed, or was stopped.
fn absent_disk(is_stopped: bool) -> (World, usize) {
    let mut world = cluster(3, Conditions::default(), brief);
    let follower = world.place_follower(1);
    world.publish(1, [10; 1000]);
    assert!(world.confirms(1));
    world.run_for(secs(30));
    if is_stopped {
        world.stop(0)
    } else {
        world.crash(0)
    }
    world.follow(follower, 2);
    world.expect(secs(15), "it waits", |world| {
        world.problem(2, "history_stalled").is_some_and(|text| text.contains("disk of n0"))
    });
    (world, follower)
}

fn brief(host: usize) -> Settings {
    Settings { retain: secs(10), ..if host == 0 { on_disk(host) } else { node(host) } }
}

#[test]
fn a_reader_waits_for_the_only_disk_that_has_its_messages() {
    for is_stopped in [false, true] {
        let (mut world, follower) = absent_disk(is_stopped);
        world.run_for(secs(3600));
        assert_eq!(world.read_by(follower), [""; 0]);
        world.start(brief(0), &[1]);
        world.expect_all_read(follower, numbered(1, 1..=1000));
    }
}

#[test]
fn it_does_even_if_that_members_seat_has_never_come() {
    let mut world = World::new(1, Conditions::default());
    let [first, _] = [1, 2].map(|host| world.start(brief(host), &[1]));
    world.run_for(secs(5));
    let follower = world.place_follower(first);
    let is_seat = |frame: &_| matches!(frame, wire::Frame::Rows(rows) if rows.table == wire::TableId::Seats);
    world.withhold(move |datagram| frames_of(datagram).iter().any(is_seat));
    let disk = world.start(brief(0), &[1]);
    world.publish(disk, [10; 100]);
    world.run_for(secs(30));
    world.crash(disk);
    world.run_for(secs(10));
    world.follow(follower, first);
    world.run_for(secs(3600));
    assert_eq!(world.read_by(follower), [""; 0]);
    world.tap = None;
    world.start(brief(0), &[1]);
    world.expect_all_read(follower, numbered(disk, 1..=100));
}

#[test]
fn forgetting_that_member_ends_the_wait_in_a_gap() {
    for is_stopped in [false, true] {
        let (mut world, follower) = absent_disk(is_stopped);
        world.run_for(secs(30));
        world.with_core(1, |core, now| core.forget(now, &["n0".into()], now.time).unwrap());
        world.expect_read(follower, &["1:1-1000"]);
    }
}

#[test]
fn so_does_the_end_of_a_day() {
    let (mut world, follower) = absent_disk(false);
    world.run_for(secs(23 * 3600));
    assert_eq!(world.read_by(follower), [""; 0]);
    world.run_for(secs(3600));
    world.expect_read(follower, &["1:1-1000"]);
}

#[test]
fn under_total_order_a_reader_waits_for_the_only_disk_that_knows_an_ordered_sender() {
    let settings = |host| with_disk(ordered(Order::Total, 4)(host));
    let mut world = cluster(4, Conditions::default(), settings);
    (0..4).for_each(|run| world.publish(run, [10]));
    assert!(world.confirms(3));
    let follower = world.place_follower(3);
    (0..3).for_each(|run| world.set_drive_health(run, Health::Fails));
    world.publish(3, [10]);
    world.run_for(secs(2));
    (0..4).for_each(|run| world.crash(run));
    (0..3).for_each(|run| world.set_drive_health(run, Health::default()));
    let [voter, ..] = [0, 1, 2].map(|host| world.start(settings(host), &[0, 1, 2]));
    world.publish(voter, [10]);
    world.expect(secs(30), "the voters go on", |world| world.delivered(voter).len() == 1);
    world.follow(follower, voter);
    world.expect(secs(15), "it waits", |world| {
        world.problem(voter, "history_stalled").is_some_and(|text| text.contains("disk of n3"))
    });
    world.start(settings(3), &[0]);
    world.expect_read(follower, &["3:2", "4:1"]);
}

#[test]
fn a_place_from_now_gets_nothing_older_from_a_disk_that_returns() {
    let mut world = cluster(1, Conditions::default(), on_disk);
    world.publish(0, [10; 3]);
    assert!(world.confirms(0));
    world.crash(0);
    let other = world.start(node(1), &[1]);
    let follower = world.place_follower(other);
    let back = world.start(on_disk(0), &[1]);
    world.run_for(secs(10));
    world.publish(back, [10]);
    world.follow(follower, back);
    world.run_for(secs(10));
    world.expect_all_read(follower, numbered(back, 1..=1));
}

#[test]
fn since_goes_by_the_clock_as_it_was_corrected() {
    let mut world = World::new(1, Conditions::default());
    world.start_skewed("n0", on_disk(0), vec![address(0)], -3 * 86_400_000_000);
    world.publish(0, [10; 2]);
    world.run_for(secs(900));
    world.runs[0].wall_offset = 0;
    world.publish(0, [10; 3]);
    world.run_for(secs(5));
    world.crash(0);
    let (follower, run) = (world.add_follower(), world.start(on_disk(0), &[0]));
    world.follow_from(follower, run, Start::Since(secs(600)));
    world.expect_all_read(follower, numbered(0, 3..=5));
}

#[test]
fn all_begins_with_the_oldest_message_that_any_member_keeps() {
    let mut world = cluster(2, Conditions::default(), |host| Settings { retain: secs(10), ..node(host) });
    world.publish(1, [10; 2]);
    world.run_for(secs(30));
    world.start(Settings { retain: secs(10), ..on_disk(2) }, &[0]);
    world.run_for(secs(1));
    world.publish(1, [10; 2]);
    world.run_for(secs(30));
    let follower = world.add_follower();
    world.follow_from(follower, 0, Start::All);
    world.expect_all_read(follower, numbered(1, 3..=4));
}

#[test]
fn a_peer_sends_only_what_the_filter_matches() {
    let mut world = cluster(2, Conditions::default(), brief);
    let follower = world.add_follower();
    world.history.followings[follower].one_in = Some(128);
    world.publish(0, [1000; 1280]);
    world.run_for(secs(30));
    world.follow_from(follower, 1, Start::All);
    world.expect_all_read(follower, (1..=10).map(|tenth| format!("0:{}", tenth * 128)).collect());
    assert!(world.total(|counters| counters.history_bytes_sent) < 25_000);
}

#[test]
fn a_file_system_that_is_smaller_than_the_limit_is_written_to_again_after_a_burst() {
    let mut world = cluster(1, Conditions::default(), on_disk);
    world.fill_drive(0, 4 << 20);
    world.publish(0, [100_000; 100]);
    world.expect(secs(30), "it is full", |world| world.problem(0, "disk_full").is_some());
    world.run_for(secs(10));
    world.publish(0, [10]);
    assert!(world.confirms(0));
    world.expect(secs(60), "it is over", |world| world.problem(0, "disk_full").is_none());
    world.crash(0);
    let (follower, run) = (world.add_follower(), world.start(on_disk(0), &[0]));
    world.follow_from(follower, run, Start::All);
    world.expect(secs(30), "the last is there", |world| world.read_by(follower).ends_with(&["0:101".into()]));
}

/// How long the messages of run 0 take to run 1, sorted, while 100 nodes start together and copy so many of 1 kB each.
fn delays_beside_newcomers(old: usize) -> Vec<Duration> {
    let mut world = settled_cluster(3, links(100), node);
    world.publish(0, vec![1000; old]);
    world.run_for(secs(5));
    let runs = Vec::from_iter((3..103).map(|host| world.start(node(host), &[0, 1, 2])));
    world.publish_steadily(50, secs(10));
    assert!(runs.iter().all(|&run| world.core(run).counters().backfilled >= old as u64));
    let [origin, reader] = [0, 1].map(|run| &world.history.diaries[run]);
    let journeys = origin.publishing_times().zip(reader.deliveries()).skip(old);
    let mut delays = Vec::from_iter(journeys.map(|(sent, (got, _))| got.since(sent)));
    delays.sort();
    delays
}

#[test]
fn the_copies_of_a_hundred_newcomers_hardly_delay_live_messages() {
    let [without, with] = [0, 1000].map(delays_beside_newcomers);
    for percent in [50, 90, 99] {
        let [without, with] = [&without, &with].map(|delays| delays[delays.len() * percent / 100]);
        assert!(with < without * 2, "p{percent} is {with:?}, and {without:?} with nothing to copy");
    }
}

#[test]
fn a_restarted_seed_is_found_at_once_however_many_other_members_are_missing() {
    let mut world = settled_cluster(6, Conditions::default(), node);
    (2..6).for_each(|run| world.crash(run));
    let mut seed = 0;
    for _ in 0..20 {
        world.stop(seed);
        world.run_for(secs(2));
        world.replace_drive("n0");
        seed = world.start(node(0), &[0]);
        world.expect(millis(1100), "it is found", |world| world.core(seed).gauges().members[0] > 1);
        world.run_for(secs(10));
    }
}

#[test]
fn a_reader_goes_back_for_a_sender_that_only_a_wrong_clock_has_made_seem_old() {
    for moves in [false, true] {
        let mut world = cluster(1, Conditions::default(), node);
        let follower = world.place_follower(0);
        world.follow(follower, 0);
        let (origin, witness) = (world.start(node(1), &[1]), world.start(on_disk(2), &[1]));
        world.run_for(secs(5));
        world.publish(origin, [10]);
        assert!(world.confirms(origin));
        world.crash(witness);
        world.start_skewed(
            "n2",
            Settings { bound: address(3), ..on_disk(2) },
            vec![address(0)],
            86_400_000_000,
        );
        world.run_for(secs(5));
        assert_eq!(world.read_by(follower), [""; 0]);

        if moves {
            world.follow(follower, origin);
        }
        world.start(node(4), &[0, 1]);
        world.run_for(secs(5));
        world.publish(origin, [10]);
        world.expect_all_read(follower, numbered(origin, 1..=2));
    }
}

#[test]
fn a_reader_gets_on_after_the_members_have_given_up_half_of_a_reply() {
    let settings = |host| Settings { order: Order::Causal, mtu: 512, ..on_disk(host) };
    let mut world = settled_cluster(40, Conditions::default(), settings);
    chatter(&mut world, 1);
    world.run_for(secs(2));
    let is_later_part = |frame: &wire::Frame| matches!(frame, wire::Frame::Segment(part) if part.session.service == wire::Service::Responses && part.number > 0);
    let tape = world.withhold(move |datagram| frames_of(datagram).iter().any(is_later_part));
    let follower = world.add_follower();
    world.follow_from(follower, 1, Start::All);
    world.run_for(millis(100));
    assert!(!tape.borrow().is_empty());
    world.suspend(1);
    world.run_for(secs(20));
    world.tap = None;
    world.thaw(1);
    world.expect(secs(30), "it reads them all", |world| world.read_by(follower).len() == 40);
}

#[test]
fn a_founder_that_is_found_late_is_not_ready_while_it_copies() {
    let mut world = settled_cluster(2, links(10), node);
    world.publish(1, [1000; 2000]);
    assert!(world.confirms(1));
    world.crash(0);
    world.replace_drive("n0");
    world.network.blocked.insert((1, 0));
    let founder = world.start(node(0), &[0]);
    world.run_for(secs(5));
    assert!(world.core(founder).is_ready() && world.core(founder).peers.is_certain);
    world.network.heal();
    world.expect(secs(3), "it begins", |world| world.core(founder).counters().backfilled > 0);
    world.await_ready(founder);
    assert_eq!(world.core(founder).counters().backfilled, 2000);
}

#[test]
fn a_node_delivers_what_it_has_copied_from_a_leaving_origin_and_could_not_repair() {
    let mut world = settled_cluster(2, Conditions::default(), node);
    world.withhold(carries_record);
    world.publish(1, [10]);
    world.run_for(secs(2));
    assert_eq!(world.delivered(0).len(), 0);
    world.stop(1);
    world.expect(secs(10), "it is delivered", |world| world.delivered(0).len() == 1);
}

#[test]
fn but_not_what_the_copy_shows_to_be_older_than_the_node() {
    let mut world = settled_cluster(2, Conditions::default(), node);
    world.publish(1, [10]);
    world.run_for(secs(1));
    // Nobody can date the second message while the newcomer settles its start mark.
    world.withhold(|datagram| datagram.from == address(1));
    world.publish(1, [10]);
    world.run_for(millis(1500));
    let newcomer = world.start(node(2), &[0]);
    world.run_for(secs(4));
    world.publish(1, [10]);
    world.withhold(carries_record);
    world.run_for(secs(2));
    world.stop(1);
    world.run_for(secs(2));
    assert_eq!(world.delivered(newcomer), [MessageId { origin: 1, seq: 3 }]);
}
