//! Total order, through the voters' crashes, restarts and partitions.

use super::*;
use crate::sim::world::Health;

pub(super) fn total(voters: usize) -> impl Fn(usize) -> Settings {
    move |host| Settings { order: Order::Total, voters: names(voters), ..node(host) }
}

pub(super) fn leader(world: &World) -> usize {
    let leads = |core: &Core| core.status().leader == Some(core.status().name);
    world.running().find(|(_, core)| leads(core)).expect("there is a leader").0
}

#[test]
fn total_order_resumes_within_three_seconds_of_the_leaders_crash() {
    for (voters, crashes) in [(3, 1), (5, 2)] {
        let mut world = cluster(7, lossy(0.1), total(voters));
        for _ in 0..crashes {
            chatter(&mut world, 100);
            world.crash(leader(&world));
            world.publish(6, [20]);
            let last = MessageId { origin: 6, seq: world.core(6).counters().published as u32 };
            world.expect(secs(3), "delivery resumes", |world| {
                world.running().all(|(run, _)| world.delivered(run).contains(&last))
            });
        }
        world.expect_promises(Order::Total);
    }
}

#[test]
fn the_minority_waits_and_catches_up() {
    let mut world = cluster(5, lossy(0.05), total(3));
    chatter(&mut world, 10);
    world.expect_promises(Order::Total);
    let cut_off = leader(&world);
    world.network.sides = (0..5).map(|host| u8::from(host == cut_off || host == 4)).collect();
    chatter(&mut world, 10);
    world.run_for(secs(20));
    assert_eq!([3, 4].map(|run| world.delivered(run).len()), [80, 50]);
    assert!(world.core(4).status().waiting_for[0].contains("a majority of the voters"));
    world.network.heal();
    world.expect_promises(Order::Total);
    assert!((1..5).all(|run| world.delivered(run) == world.delivered(0)));
}

#[test]
fn the_voters_or_the_whole_cluster_restart_from_small_stored_state() {
    for (voters, restarted) in [(1, 1), (1, 4), (3, 3), (3, 4)] {
        let mut world = cluster(4, lossy(0.05), total(voters));
        chatter(&mut world, 200);
        (0..restarted).for_each(|run| world.crash(run));
        world.run_for(secs(2));
        for host in 0..restarted {
            world.start(total(voters)(host), &[0]);
            world.run_for(millis(700));
        }
        chatter(&mut world, 10);
        let last = world.runs.len() - 1;
        world.expect(secs(5), "delivery resumes", |world| !world.delivered(last).is_empty());
        world.expect_promises(Order::Total);
        assert!(world.disks.len() == voters && world.disks.values().all(|state| state.len() < 8192));
    }
}

#[test]
fn a_restarted_voter_supplies_a_cut_that_only_its_disk_has() {
    let mut world = cluster(3, Conditions::default(), total(1));
    // With this many cuts behind it, the voter takes its start from the peers.
    chatter(&mut world, 100);
    world.expect_promises(Order::Total);
    world.network.blocked.extend([(0, 1), (0, 2)]);
    world.publish(1, [10]);
    world.run_for(millis(20));
    // The next cut shows the hole, and nobody's request for it gets through.
    world.network.heal();
    world.network.blocked.extend([(1, 0), (2, 0)]);
    world.publish(0, [10]);
    world.run_for(millis(20));
    world.crash(0);
    world.network.heal();
    world.run_for(secs(2));
    assert!(
        world.core(1).status().waiting_for.iter().any(|what| what.starts_with("a decision of the voters"))
    );

    world.start(total(1)(0), &[1]);
    world.expect(secs(5), "both are delivered", |world| (1..3).all(|run| world.delivered(run).len() == 302));
    world.expect_promises(Order::Total);
}

#[test]
fn a_node_that_mistook_a_voters_restart_for_the_clusters_reports_what_it_passed_over() {
    let mut world = cluster(2, Conditions::default(), total(1));
    world.network.sides = vec![0, 0, 1];
    let outsider = world.start(total(1)(2), &[0]);
    world.publish(1, [10; 2]);
    world.expect(secs(5), "they are ordered", |world| world.delivered(1).len() == 2);
    world.crash(0);
    world.network.sides = vec![1, 0, 1];
    let voter = world.start(total(1)(0), &[]);
    world.run_for(secs(5));
    world.publish(voter, [10]);
    world.expect(secs(5), "it goes on", |world| !world.delivered(outsider).is_empty());
    assert_eq!(world.gaps(outsider), []);

    world.network.heal();
    world.expect_promises_but(Order::Total, &[Excuse::TakenForRestart]);
    assert_eq!(world.gaps(outsider), [Act::Gap { origin: 1, first: 1, last: 2 }]);
}

#[test]
fn a_restart_of_all_nodes_that_overlaps_the_old_ones_does_not_wait_for_their_messages() {
    let mut world = cluster(3, Conditions::default(), total(3));
    chatter(&mut world, 10);
    world.run_for(secs(2));
    (0..2).for_each(|run| world.crash(run));
    // The first new run meets the last old one, which is gone before it has told of any stream.
    world.start(total(3)(0), &[2]);
    assert!(
        world.run_until(secs(1), millis(1) / 10, |world| !world.ever_saw(3, MemberState::Alive).is_empty())
    );
    world.crash(2);
    for host in 1..3 {
        world.start(total(3)(host), &[0]);
    }
    world.publish(3, [10]);
    world.expect(secs(15), "delivery resumes", |world| (3..6).all(|run| world.delivered(run).len() == 1));
    assert!((3..6).all(|run| world.gaps(run).is_empty()));
}

#[test]
fn a_reader_that_met_a_sender_reports_a_gap_for_what_only_the_voters_disk_knows_of_it() {
    let mut world = cluster(2, Conditions::default(), total(1));
    world.expect(secs(5), "the voter leads", |world| world.core(0).status().leader.is_some());
    world.network.sides = vec![0, 1];
    world.publish(0, [10]);
    world.expect(secs(1), "it is ordered", |world| world.delivered(0).len() == 1);
    world.crash(0);
    world.network.heal();
    let voter = world.start(total(1)(0), &[1]);
    world.publish(voter, [10]);
    world.expect(secs(20), "it goes on", |world| !world.delivered(1).is_empty());
    assert_eq!(world.gaps(1), [Act::Gap { origin: 0, first: 1, last: 1 }]);
    world.expect_promises_but(Order::Total, &[Excuse::HoldersDied]);
}

#[test]
fn what_readers_hold_of_a_dead_sender_is_ordered_although_the_voters_were_away_for_the_retention_time() {
    let settings = |host| Settings { retain: secs(3), ..total(1)(host) };
    let mut world = cluster(3, Conditions::default(), settings);
    world.crash(0);
    world.publish(1, [10; 2]);
    world.run_for(millis(100));
    world.crash(1);
    world.run_for(secs(10));
    world.start(settings(0), &[2]);
    world.expect(secs(20), "the reader delivers them", |world| world.delivered(2).len() == 2);
    world.expect_promises(Order::Total);
}

#[test]
fn cuts_do_not_pile_up_at_a_voter_whose_application_does_not_read() {
    for leads in [true, false] {
        let mut world =
            cluster(4, Conditions::default(), |host| Settings { hold_bytes: 32 << 10, ..total(3)(host) });
        chatter(&mut world, 1);
        world.expect_promises(Order::Total);
        let stuck = (leader(&world) + usize::from(!leads)) % 3;
        world.runs[stuck].reading = false;
        for _ in 0..400 {
            world.publish(3, [10]);
            world.run_for(millis(100));
        }
        assert!(world.core(stuck).memory().held < 42 << 10);
        world.runs[stuck].reading = true;
        world.expect_promises(Order::Total);
    }
}

#[test]
fn what_only_the_leader_still_holds_of_a_dead_sender_is_ordered() {
    let settings = |host| Settings { retain: secs(3), ..total(2)(host) };
    let mut world = cluster(3, Conditions::default(), settings);
    chatter(&mut world, 1);
    world.expect_promises(Order::Total);
    world.crash(0);
    world.publish(2, [10]);
    world.run_for(millis(100));
    world.crash(2);
    world.run_for(secs(10));
    // The other voter learns of the stream and retires it, before its slow disk lets it follow the leader.
    world.set_disk_health("n0", Health::Takes(secs(2)));
    world.start(settings(0), &[1]);
    world.expect(secs(30), "it is delivered", |world| {
        world.delivered(1).contains(&MessageId { origin: 2, seq: 2 })
    });
    assert_eq!(leader(&world), 1);
    world.expect_promises(Order::Total);
}

#[test]
fn a_voter_that_is_cut_off_gives_no_message_up() {
    let settings = |host| Settings { retain: secs(2), ..total(3)(host) };
    let mut world = cluster(3, Conditions::default(), settings);
    chatter(&mut world, 1);
    world.expect_promises(Order::Total);
    // Run 0 hears of the message, but cannot ask for it.
    world.crash(1);
    world.withhold(|datagram| datagram.from == address(0) || carries_record(datagram));
    world.publish(2, [10]);
    world.run_for(secs(15));
    world.withhold(|datagram| datagram.from == address(0) || datagram.to == address(0));
    world.run_for(secs(10));
    world.tap = None;
    world.expect(secs(30), "both deliver it", |world| {
        [0, 2].iter().all(|&run| world.delivered(run).contains(&MessageId { origin: 2, seq: 2 }))
    });
}

#[test]
fn a_reader_does_not_give_up_a_dead_senders_message_that_the_voter_has_yet_to_hear_of() {
    let settings = |host| Settings { retain: secs(1), ..total(1)(host) };
    let mut world = cluster(3, Conditions::default(), settings);
    world.crash(0);
    world.publish(1, [10]);
    world.run_for(millis(100));
    world.crash(1);
    world.run_for(secs(10));
    let dead = world.history.diaries[1].sender;
    world.withhold(move |datagram| {
        rows_of(datagram, wire::TableId::Heads).iter().any(|head: &wire::Head| Some(head.sender) == dead)
    });
    world.start(settings(0), &[2]);
    world.run_for(millis(100));
    world.publish(2, [10]);
    world.run_for(secs(20));
    assert_eq!(world.gaps(2), []);
}

#[test]
fn a_new_leader_does_not_pass_over_owed_cuts_that_its_ledger_has_forgotten() {
    let mut world = cluster(4, Conditions::default(), total(3));
    chatter(&mut world, 10);
    world.expect_promises(Order::Total);
    // Both followers restart, and are not told where the cuts begin for them until one of them leads.
    world.withhold(|datagram| {
        let tells = |frame: &wire::Frame| {
            matches!(
                frame,
                wire::Frame::Response(wire::Response {
                    reply: wire::Reply::Past(wire::Past {
                        head: wire::Head { sender: SenderId::CUTS, .. },
                        ..
                    }),
                    ..
                })
            )
        };
        frames_of(datagram).iter().any(tells)
    });
    let first = leader(&world);
    for follower in (0..3).filter(|&run| run != first) {
        world.crash(follower);
        world.start(total(3)(follower), &[3]);
        chatter(&mut world, 400);
    }
    world.crash(first);
    let old_name = world.history.diaries[first].name.clone();
    world.expect(secs(10), "one of them leads", |world| {
        world.core(4).status().leader.is_some_and(|name| name != old_name)
    });
    world.run_for(millis(100));
    world.tap = None;
    chatter(&mut world, 10);
    world.expect_promises(Order::Total);
}

#[test]
fn the_last_cut_is_waited_for_while_only_a_voter_that_is_down_has_it() {
    let settings = |host| Settings { retain: secs(2), ..total(1)(host) };
    let mut world = cluster(3, Conditions::default(), settings);
    chatter(&mut world, 1);
    world.expect_promises(Order::Total);
    world.withhold(|datagram| datagram.from == address(0) && carries_record(datagram));
    world.publish(1, [10]);
    world.expect(secs(5), "the others hear of the cut", |world| {
        let waits = |run| world.core(run).status().waiting_for;
        (1..3).all(|run| waits(run).iter().any(|what| what.starts_with("a decision of the voters")))
    });
    world.crash(0);
    world.tap = None;
    world.run_for(secs(20));
    world.start(settings(0), &[1]);
    world.expect(secs(10), "it is delivered", |world| (1..3).all(|run| world.delivered(run).len() == 4));
    world.expect_promises(Order::Total);
}

#[test]
fn a_node_gets_on_in_a_quiet_cluster_whose_restarted_voter_has_only_the_last_of_the_cuts_that_it_lacks() {
    let settings = |host| Settings { retain: secs(2), ..total(1)(host) };
    let mut world = cluster(2, Conditions::default(), settings);
    chatter(&mut world, 1);
    world.expect_promises(Order::Total);
    world.withhold(carries_record);
    for _ in 0..300 {
        world.publish(0, [10]);
        world.run_for(millis(3));
    }
    world.run_for(secs(1));
    world.crash(0);
    world.start(settings(0), &[1]);
    world.run_for(secs(5));
    world.tap = None;
    world.expect(secs(30), "it waits no more", |world| world.core(1).status().waiting_for.is_empty());
    world.expect_promises_but(Order::Total, &[Excuse::HoldersDied]);
}

#[test]
fn a_newcomer_has_a_gap_for_a_lost_cut_that_follows_its_first() {
    let settings = |host| Settings { retain: secs(2), ..total(1)(host) };
    let mut world = settled_cluster(2, Conditions::default(), settings);
    chatter(&mut world, 1);
    world.run_for(secs(2));
    let is_checkpoint = |frame: &wire::Frame| {
        matches!(frame, wire::Frame::Ask { question: wire::Question::Standings(_), .. })
    };
    let asks = move |datagram: &Datagram| frames_of(datagram).iter().any(is_checkpoint);
    world.withhold(asks);
    world.start(settings(2), &[0]);
    world.run_for(secs(1));
    world.publish(0, [10]);
    world.run_for(secs(1));
    world.withhold(move |datagram| asks(datagram) || (datagram.to == address(2) && carries_record(datagram)));
    world.publish(1, [10]);
    world.run_for(secs(6));
    world.withhold(asks);
    // These push that cut out of the ledger.
    world.network.blocked.extend([(2, 0), (2, 1)]);
    for _ in 0..300 {
        world.publish(0, [10]);
        world.run_for(millis(3));
    }
    world.network.heal();
    world.run_for(secs(10));
    assert_eq!(world.delivered(2).len(), 0);

    world.tap = None;
    world.expect_promises_but(Order::Total, &[Excuse::Expired]);
    assert_eq!(world.gaps(2), [Act::Gap { origin: 1, first: 2, last: 2 }]);
}

#[test]
fn a_newcomer_has_no_gap_for_an_older_message_that_is_ordered_after_its_start_and_expires() {
    let settings = |host| Settings { retain: secs(2), ..total(1)(host) };
    let mut world = settled_cluster(2, Conditions::default(), settings);
    world.withhold(carries_record);
    world.publish(1, [10]);
    world.run_for(secs(1));
    world.start(settings(2), &[0]);
    world.run_for(millis(500));
    let origin = world.core(1).id();
    world.withhold(move |datagram| {
        datagram.to == address(2) && headers_of(datagram).iter().any(|header| header.sender == origin)
    });
    world.run_for(secs(10));
    world.tap = None;
    world.publish(1, [10]);
    world.expect(secs(10), "the newcomer goes on", |world| world.delivered(2).len() == 1);
    assert_eq!(world.gaps(2), []);
}
