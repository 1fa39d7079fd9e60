//! Joining, leaving, crashing and restarting.

use rand::RngExt;

use super::*;
use crate::protocol::Gauges;

#[test]
fn a_crash_is_seen_by_a_hundred_nodes_within_ten_seconds() {
    let mut world = cluster(100, Conditions::default(), node);
    for victim in [17, 0] {
        world.crash(victim);
        world.expect(secs(10), "all call it dead", World::is_whole);
    }
}

#[test]
fn a_node_that_misses_the_rumor_of_a_crash_sees_it_within_ten_seconds_too() {
    let mut world = cluster(100, Conditions::default(), node);
    world.tap = Some(Box::new(|datagram| {
        let is_rumor = |frame: &_| matches!(frame, wire::Frame::Rows(rows) if rows.are_rumors);
        datagram.to != address(9) || !frames_of(datagram).iter().any(is_rumor)
    }));
    for victim in [17, 0] {
        world.crash(victim);
        world.expect(secs(10), "all call it dead", World::is_whole);
    }
}

#[test]
fn a_node_that_starts_before_its_seed_sends_what_it_accepted_once_it_has_joined() {
    let mut world = World::new(1, lossy(0.1));
    let early = world.start(Settings { retain: secs(2), ..node(1) }, &[0]);
    world.publish(early, [10; 500]);
    world.run_for(secs(20));
    assert!(
        !world.core(early).is_ready() && world.problem(early, "no_seed").unwrap().contains("10.0.0.0:7946")
    );
    let seed = world.start(node(0), &[]);
    world.expect(secs(10), "the seed delivers them", |world| world.delivered(seed).len() == 500);
    assert!(world.core(early).is_ready());
}

#[test]
fn a_newcomer_gets_what_came_after_its_start_and_nothing_old() {
    let mut world = cluster(3, lossy(0.1), node);
    world.publish(1, [10; 5]);
    world.run_for(secs(2));
    world.network.sides = vec![0, 0, 0, 1];
    let newcomer = world.start(node(3), &[0]);
    world.publish(1, [10; 2]);
    world.run_for(secs(30));
    world.network.heal();
    world.expect_promises(Order::Fifo);
    assert_eq!(world.delivered(newcomer), [6, 7].map(|seq| MessageId { origin: 1, seq }));
    assert_eq!(world.gaps(newcomer), []);
}

#[test]
fn a_leaving_node_hands_over_what_it_has_accepted() {
    let mut world = cluster(6, lossy(0.3), node);
    world.publish(2, [1000; 200]);
    world.leave(2);
    world.expect(secs(5), "it stops", |world| world.runs[2].core.is_none());
    assert!(world.running().all(|(run, _)| world.delivered(run).len() == 200));
    world.expect(secs(3), "all know", |world| {
        world.running().all(|(run, _)| world.ever_saw(run, MemberState::Left) == ["n2"])
    });
}

#[test]
fn a_goodbye_survives_the_loss_of_two_datagrams() {
    let mut world = cluster(2, Conditions::default(), node);
    let mut goodbyes = 0;
    world.tap = Some(Box::new(move |datagram| {
        let entries: Vec<wire::Entry> = rows_of(datagram, wire::TableId::Members);
        let is_goodbye = entries.iter().any(|entry| entry.state == MemberState::Left);
        goodbyes += usize::from(is_goodbye);
        !is_goodbye || goodbyes > 2
    }));
    world.leave(1);
    world.expect(secs(1), "it is seen to have left", |world| world.ever_saw(0, MemberState::Left) == ["n1"]);
}

#[test]
fn a_restart_works_under_any_name_address_and_wall_clock_before_anyone_notices() {
    const HOUR: i64 = 3_600_000_000;
    let mut world = cluster(4, lossy(0.1), node);
    let mut run = 3;
    for (name, host, wall_offset) in
        [("n3", 3, -HOUR), ("other", 3, 2 * 8760 * HOUR), ("other", 9, 0), ("n3", 3, 0)]
    {
        world.publish(run, [10; 3]);
        world.run_for(millis(200));
        world.crash(run);
        run = world.start(Settings { name: name.into(), ..node(host) }, &[0]);
        world.runs[run].wall_offset = wall_offset;
        world.publish(run, [10; 3]);
        world.publish(1, [10]);
        world.expect_promises(Order::Fifo);
    }
    world.expect(secs(10), "the earlier runs are dead", World::is_whole);
    world.run_for(secs(10));
    assert!(world.running().all(|(run, _)| !world.warned(run, "same name")));
}

#[test]
fn a_late_greeting_from_a_crashed_run_does_not_oust_the_next_run_at_its_address() {
    let mut world = cluster(1, Conditions::default(), node);
    let withheld = world.withhold(|datagram| {
        let is_proof =
            |frame: &_| matches!(frame, wire::Frame::Greeting(greeting) if greeting.proof.is_some());
        datagram.from == address(1) && frames_of(datagram).iter().any(is_proof)
    });
    let crashed = world.start(node(1), &[0]);
    world.expect(secs(1), "it has answered the challenge", |_| !withheld.borrow().is_empty());
    world.crash(crashed);
    world.tap = None;
    let next = world.start(node(1), &[0]);
    world.expect(secs(1), "the next run has joined", World::is_whole);

    world.release(&withheld);
    world.run_for(secs(10));
    let (next, view) = (&world.history.diaries[next], &world.history.diaries[0]);
    assert!(world.is_whole());
    assert!(!world.events(0).any(|event| {
        matches!(event, Event::Member(member) if Some(member.sender) == next.sender && !member.state.is_live())
    }));
    assert_eq!(view.views.len(), 2, "the late greeting was taken in");
}

#[test]
fn a_first_node_that_restarts_without_seeds_is_found_again() {
    let mut world = cluster(4, Conditions::default(), node);
    world.crash(0);
    let again = world.start(node(0), &[]);
    world.publish(again, [10]);
    world.publish(2, [10]);
    world.expect_promises(Order::Fifo);
}

#[test]
fn two_live_nodes_of_one_name_get_a_warning() {
    let mut world = cluster(3, Conditions::default(), |host| Settings {
        name: format!("n{}", host.min(1)),
        ..node(host)
    });
    world.expect(secs(10), "all warn", |world| (0..3).all(|run| world.warned(run, "same name \"n1\"")));
}

#[test]
fn after_a_thousand_restarts_all_is_as_small_as_before() {
    let settings = |host| Settings { retain: secs(10), ..node(host) };
    let mut world = cluster(5, lossy(0.1), settings);
    let idle = |world: &mut World| {
        world.run_for(secs(150));
        let before = world.core(1).counters().bytes_sent;
        world.run_for(secs(100));
        (
            world.running().map(|(_, core)| core.gauges()).collect::<Vec<Gauges>>(),
            world.core(1).counters().bytes_sent - before,
        )
    };
    let (sizes, traffic) = idle(&mut world);
    world.freeze(2);
    let mut run = 4;
    for _ in 0..1000 {
        world.publish(run, [10]);
        world.run_for(millis(200));
        world.crash(run);
        run = world.start(settings(4), &[0]);
    }
    world.thaw(2);
    let (later_sizes, later_traffic) = idle(&mut world);
    assert_eq!(later_sizes, sizes);
    assert!(later_traffic < traffic * 3 / 2, "{later_traffic} bytes against {traffic}");
    assert!(world.delivered(0).len() > 700);
    world.expect_promises_but(Order::Fifo, &[Excuse::Expired]);
}

#[test]
fn a_node_that_is_deaf_or_starved_gets_no_healthy_node_declared_dead() {
    let mut world = cluster(12, lossy(0.05), node);
    world.network.blocked.extend((0..12).map(|host| (host, 11)));
    for _ in 0..30 {
        world.freeze(10);
        let nap = millis(world.rng.random_range(200..4000));
        world.run_for(nap);
        world.thaw(10);
        world.run_for(millis(5));
    }
    world.network.heal();
    world.expect(secs(20), "the deaf node comes back", World::is_whole);
    for run in 0..=10 {
        let dead = world.ever_saw(run, MemberState::Dead);
        assert!(
            (run == 10 || dead.contains(&"n11")) && dead.iter().all(|name| ["n10", "n11"].contains(name)),
            "run {run}: {dead:?}"
        );
    }
}

#[test]
fn data_flows_while_hundreds_join_and_leave() {
    let mut world = cluster(4, lossy(0.05), node);
    for wave in 0..20 {
        let guests: Vec<_> =
            (0..10).map(|guest| world.start(node(4 + wave * 10 + guest), &[guest % 4])).collect();
        for &guest in &guests {
            world.publish(guest % 4, [100; 5]);
            world.run_for(millis(30));
        }
        for guest in guests {
            world.leave(guest);
        }
        assert!(
            (0..4).all(|run| world.core(run).gauges().queued_bytes < 1 << 20
                && world.delivered(run).len() >= wave * 50)
        );
    }
    world.expect_promises(Order::Fifo);
    world.expect(secs(20), "only the four are left", World::is_whole);
}

#[test]
fn another_cluster_or_order_at_a_dead_members_address_stays_apart() {
    for (cause, foreign) in [
        ("--cluster", Settings { cluster: "other".into(), ..node(2) }),
        ("--order", Settings { order: Order::Causal, ..node(2) }),
    ] {
        let mut world = cluster(3, Conditions::default(), node);
        world.crash(2);
        let stranger = world.start(foreign, &[]);
        world.publish(stranger, [10]);
        world.publish(0, [10]);
        world.run_for(secs(30));
        assert_eq!([0, 1, stranger].map(|run| world.core(run).gauges().members[0]), [2, 2, 1]);
        assert_eq!(world.deliveries, 3);
        assert!(world.warned(0, cause) && world.warned(stranger, cause));
    }
}

#[test]
fn a_node_of_an_unknown_wire_version_is_refused_alone_and_by_name() {
    let mut world = cluster(3, Conditions::default(), node);
    let tape = world.record();
    world.run_for(secs(1));
    let mut bytes = tape.borrow()[0].bytes.clone();
    bytes[2] += 1;
    world.inject(world.now, Datagram { from: address(7), to: address(1), bytes });
    world.publish(1, [10]);
    world.expect_promises(Order::Fifo);
    assert!(world.warned(1, "10.0.0.7:7946: it has another wire version") && world.is_whole());
}

#[test]
fn a_new_source_port_behind_nat_leaves_membership_steady() {
    let mut world = cluster(8, Conditions::default(), node);
    for port in [40_000, 40_001, 7946] {
        world.remap(5, port);
        world.publish(5, [10]);
        world.publish(1, [10]);
        world.run_for(secs(30));
        let sees_it = |core: &Core| {
            core.status().members.iter().any(|member| member.name == "n5" && member.addr.port() == port)
        };
        assert!(world.running().all(|(_, core)| sees_it(core)));
    }
    world.expect_promises(Order::Fifo);
    assert!((0..8).all(|run| world.ever_saw(run, MemberState::Dead).is_empty()));
}
