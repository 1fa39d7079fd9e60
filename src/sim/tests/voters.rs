//! Total order under the mistakes that operators make with voters, and with disks that let them down.

use super::{
    total::{leader, total},
    *,
};
use crate::sim::world::Health;

/// Voters n0, n1 and n2, and the readers n3 and n4, after some messages.
fn voted(seed: u64, rounds: usize) -> World {
    let mut world = World::new(seed, Conditions::default());
    for host in 0..5 {
        world.start(total(3)(host), &[0]);
    }
    world.run_for(secs(2));
    vote(&mut world, rounds);
    world
}

fn vote(world: &mut World, rounds: usize) {
    chatter(world, rounds);
    world.run_for(secs(1));
}

impl World {
    fn copy_directory(&mut self, from: &str, to: &str) {
        self.disks.insert(to.into(), self.disks[from].clone());
    }

    /// Starts a node that the checker must never see vote.
    fn misstart(&mut self, directory: &str, settings: Settings, seed: usize) -> usize {
        let run = self.start_in(directory, settings, vec![address(seed)]);
        self.history.diaries[run].is_impostor = true;
        run
    }

    /// Starts it again and again, as a supervisor would, and sees it stop with `error` every time.
    #[track_caller]
    fn expect_refusals(&mut self, directory: &str, settings: &Settings, seed: usize, error: &str) {
        let before = self.disks.get(directory).cloned();
        for _ in 0..12 {
            let run = self.misstart(directory, settings.clone(), seed);
            self.expect(secs(5), "it stops", |world| world.runs[run].core.is_none());
            let said = self.history.diaries[run].error.as_ref().unwrap();
            assert!(said.contains(error), "{said}");
            self.run_for(secs(2));
        }
        assert_eq!(self.disks.get(directory), before.as_ref());
    }

    /// Sees that the order goes on without the voter `other`, which takes both of the rest.
    #[track_caller]
    fn expect_order_without(&mut self, other: usize) {
        self.crash(other);
        vote(self, 3);
        self.expect_promises(Order::Total);
    }
}

#[test]
fn a_voter_that_loses_its_disk_and_changes_sides_is_refused_at_every_start() {
    let mut world = voted(1, 3);
    world.network.sides = vec![0, 0, 1, 0, 1];
    world.publish(3, [10]);
    world.publish(4, [10]);
    world.run_for(secs(10));
    world.crash(1);
    world.network.sides[1] = 1;
    world.expect_refusals(
        "empty",
        &total(3)(1),
        2,
        "has voted before, as n2 remembers, but its --data-dir holds no state",
    );
    world.network.heal();
    world.expect_promises(Order::Total);
    assert_eq!(world.delivered(3), world.delivered(4));
}

#[test]
fn an_old_or_foreign_directory_is_refused_and_the_right_one_works_afterwards() {
    let mut world = voted(1, 3);
    world.copy_directory("n1", "its own backup");
    world.copy_directory(&format!("n{}", leader(&world)), "the leader's backup");
    world.disks.insert("a younger cluster's".into(), voted(2, 1).disks["n1"].clone());
    world.disks.insert("an older cluster's".into(), voted(3, 50).disks["n1"].clone());
    vote(&mut world, 3);
    world.crash(1);
    for (directory, error) in [
        ("its own backup", "holds an older state"),
        ("the leader's backup", "holds an older state"),
        ("a younger cluster's", "from another cluster"),
        ("an older cluster's", "from another cluster"),
    ] {
        world.expect_refusals(directory, &total(3)(1), 0, error);
    }
    world.start(total(3)(1), &[0]);
    world.expect_order_without(2);
}

#[test]
fn a_voter_remembers_the_last_vote_of_another_and_still_does_after_its_own_restart() {
    let mut world = voted(1, 3);
    let (leads, other) = (leader(&world), (leader(&world) + 1) % 3);
    world.copy_directory(&format!("n{other}"), "backup");
    world.publish(3, [10]);
    world.run_for(millis(20));
    world.crash(other);
    world.crash((leads + 2) % 3);
    world.expect_refusals("backup", &total(3)(other), 3, "holds an older state");
    world.crash(leads);
    world.start(total(3)(leads), &[3]);
    world.expect_refusals("backup", &total(3)(other), 3, "holds an older state");
}

#[test]
fn a_second_node_of_a_voters_name_is_refused_and_the_first_votes_on() {
    let error = "another running node is the voter";
    for directory in ["empty", "clone"] {
        let mut world = voted(1, 3);
        world.copy_directory("n1", "clone");
        // It is refused by the voter itself, and then, out of that one's reach, by the others.
        let twin = Settings { bound: address(7), ..total(3)(1) };
        world.network.blocked.extend([(7, 0), (7, 2)]);
        world.expect_refusals(directory, &twin, 3, error);
        world.network.blocked = [(7, 1), (1, 7)].into_iter().collect();
        world.expect_refusals(
            directory,
            &twin,
            3,
            if directory == "clone" { error } else { "holds no state" },
        );
        world.expect_order_without(2);
    }
}

#[test]
fn a_voter_whose_clone_has_voted_in_its_absence_stops_when_it_returns() {
    let mut world = voted(1, 3);
    world.freeze(1);
    world.copy_directory("n1", "clone");
    world.start_in("clone", Settings { bound: address(7), ..total(3)(1) }, vec![address(0)]);
    world.run_for(secs(5));
    vote(&mut world, 3);
    world.thaw(1);
    world.expect(secs(10), "it stops", |world| world.runs[1].core.is_none());
    assert!(
        world.history.diaries[1]
            .error
            .take()
            .unwrap()
            .contains("another node has voted under this voter's name")
    );
    world.expect_order_without(2);
}

#[test]
fn two_empty_directories_make_no_majority_while_anyone_in_reach_knows_better() {
    for (is_third_up, error) in
        [(true, "has voted before"), (false, "the cluster has ordered messages before")]
    {
        let mut world = voted(1, 3);
        (0..if is_third_up { 2 } else { 3 }).for_each(|run| world.crash(run));
        let blanks = [0, 1].map(|host| world.misstart(&format!("empty {host}"), total(3)(host), 3));
        world.run_for(secs(20));
        assert!(
            blanks.iter().any(|&run| world.history.diaries[run]
                .error
                .as_ref()
                .is_some_and(|said| said.contains(error)))
        );
        blanks.into_iter().for_each(|run| world.crash(run));
        world.start(total(3)(0), &[3]);
        world.start(total(3)(1), &[3]);
        world.expect_order_without(2);
    }
}

#[test]
fn voters_that_have_all_lost_their_directories_are_refused_by_what_the_readers_have_seen() {
    let mut world = voted(1, 3);
    (0..3).for_each(|run| world.crash(run));
    let blanks = [0, 1, 2].map(|host| world.misstart(&format!("empty {host}"), total(3)(host), 3));
    world.expect(secs(5), "a majority stops", |world| {
        blanks.iter().filter(|&&run| world.runs[run].core.is_none()).count() >= 2
    });
    world.expect_promises(Order::Total);
}

#[test]
fn a_first_start_is_not_refused_on_the_stale_report_of_a_voter_that_has_begun_to_vote() {
    let mut world = World::new(1, Conditions::default());
    // n1 meets n2 while both are applicants, and then hears only the reader, while n0 and n2 go ahead.
    world.network.blocked.extend([(0, 1), (1, 0)]);
    for host in [3, 1, 2] {
        world.start(total(3)(host), &[3]);
    }
    world.run_for(millis(100));
    world.network.blocked.extend([(2, 1), (1, 2)]);
    world.start(total(3)(0), &[3]);
    world.freeze(1);
    world.run_for(secs(3));
    world.thaw(1);
    world.run_for(secs(10));
    world.network.heal();
    vote(&mut world, 1);
    world.expect_promises(Order::Total);
}

#[test]
fn a_single_voter_is_refused_by_what_the_other_nodes_have_seen() {
    let mut world = cluster(3, Conditions::default(), total(1));
    vote(&mut world, 3);
    world.run_for(secs(3));
    world.copy_directory("n0", "backup");
    vote(&mut world, 3);
    // A node that names itself as the only voter is the same mistake.
    let usurper = Settings { voters: vec!["n5".into()], ..total(1)(5) };
    world.expect_refusals("n5", &usurper, 1, "check --voters");
    world.crash(0);
    world.expect_refusals("empty", &total(1)(0), 1, "holds no state");
    world.expect_refusals("backup", &total(1)(0), 1, "holds an older state");
    // It keeps asking, so that the loss of the first answers does not let it in.
    for _ in 0..12 {
        world.withhold(|datagram| !rows_of::<wire::Head>(datagram, wire::TableId::Heads).is_empty());
        let run = world.misstart("empty", total(1)(0), 1);
        world.run_for(millis(1600));
        world.tap = None;
        world.expect(secs(5), "it stops", |world| world.runs[run].core.is_none());
        world.run_for(secs(10));
    }
    world.start(total(1)(0), &[1]);
    vote(&mut world, 3);
    world.expect_promises(Order::Total);
}

/// n0 and n1 order a message while n2 is cut off with the reader n4. Then n1 moves to n2's side.
fn split_and_move() -> World {
    let mut world = voted(1, 3);
    world.copy_directory("n1", "backup");
    world.network.sides = vec![0, 0, 1, 0, 1];
    world.publish(3, [10]);
    world.publish(4, [10]);
    world.run_for(secs(10));
    world.crash(1);
    world.network.sides[1] = 1;
    world
}

#[test]
fn a_copy_of_another_voters_directory_does_not_vote_until_every_witness_has_accepted_it() {
    let mut world = split_and_move();
    world.copy_directory("n2", "copy");
    let copy = world.misstart("copy", total(3)(1), 2);
    world.run_for(secs(20));
    assert!(world.problem(copy, "voter_waiting").unwrap().contains("was another voter's"));
    world.network.heal();
    world.expect(secs(10), "it stops", |world| world.runs[copy].core.is_none());
    world.expect_promises(Order::Total);
}

#[test]
fn a_rollback_that_no_voter_in_reach_can_tell_is_held_up_by_a_reader_that_has_seen_more() {
    for is_reader_in_reach in [true, false] {
        let mut world = split_and_move();
        world.network.sides[3] = is_reader_in_reach.into();
        world.run_for(secs(10));
        let rolled_back = world.start_in("backup", total(3)(1), vec![address(2)]);
        world.run_for(secs(20));
        // Without the reader it looks like a restart, which is a stated limit: the order forks.
        let has_forked = !world.delivered(3).starts_with(&world.delivered(4));
        assert_eq!(has_forked, !is_reader_in_reach);
        assert_eq!(world.problem(rolled_back, "voter_waiting").is_some(), is_reader_in_reach);
        // Nor does any node panic when the two sides meet.
        world.network.heal();
        (0..20).for_each(|_| vote(&mut world, 1));
        assert!(has_forked || world.runs[rolled_back].core.is_none());
    }
}

#[test]
fn a_lost_disk_is_replaced_with_a_copy_of_the_leaders() {
    let mut world = voted(1, 3);
    let (leads, lost) = (leader(&world), (leader(&world) + 1) % 3);
    world.crash(lost);
    vote(&mut world, 1);
    (0..3).for_each(|run| world.crash(run));
    world.copy_directory(&format!("n{leads}"), &format!("n{lost}"));
    let runs = [0, 1, 2].map(|host| world.start(total(3)(host), &[3]));
    vote(&mut world, 1);
    world.expect_order_without(runs[leads]);

    // The copy is its own directory now, and needs no more consent than any other.
    world.crash(runs[lost]);
    world.start(total(3)(lost), &[3]);
    vote(&mut world, 1);
    world.expect_promises(Order::Total);
}

#[test]
fn two_voters_that_swap_directories_at_rest_lose_nothing() {
    let mut world = voted(1, 3);
    (0..2).for_each(|run| world.crash(run));
    world.start_in("n1", total(3)(0), vec![address(3)]);
    world.start_in("n0", total(3)(1), vec![address(3)]);
    vote(&mut world, 1);
    world.expect_order_without(2);
}

#[test]
fn a_foreign_voter_that_starts_first_ends_no_healthy_one() {
    let mut world = voted(1, 3);
    (0..3).for_each(|run| world.crash(run));
    world.disks.insert("foreign".into(), voted(2, 50).disks["n1"].clone());
    let foreign = world.misstart("foreign", total(3)(1), 3);
    let healthy = world.start(total(3)(0), &[3]);
    world.run_for(secs(20));
    for run in [foreign, healthy] {
        assert!(world.problem(run, "voter_refused").unwrap().contains("different clusters"));
    }
    world.start(total(3)(2), &[3]);
    world.expect(secs(10), "the majority refuses it", |world| world.runs[foreign].core.is_none());
    vote(&mut world, 3);
    world.expect_promises(Order::Total);
}

#[test]
fn a_voter_that_keeps_crashing_before_it_answers_does_not_keep_the_others_from_starting() {
    let mut world = voted(1, 3);
    (0..3).for_each(|run| world.crash(run));
    world.start(total(3)(0), &[3]);
    world.start(total(3)(1), &[3]);
    world.publish(3, [10]);
    world.network.blocked.extend([(2, 0), (2, 1)]);
    for _ in 0..10 {
        let run = world.start(total(3)(2), &[3]);
        world.run_for(secs(1));
        world.crash(run);
    }
    assert_eq!(world.delivered(4).len(), 16);
}

#[test]
fn a_voter_is_heard_again_after_so_many_namesakes_have_come_and_gone_that_its_link_was_dropped() {
    let mut world = voted(1, 3);
    world.crash(1);
    world.crash(2);
    // It has not taken its seat yet when it freezes: its last run still seems to be there.
    let voter = world.start(Settings { bound: address(6), ..total(3)(1) }, &[0]);
    world.run_for(millis(100));
    world.freeze(voter);
    world.run_for(secs(10));
    world.expect_refusals("empty", &Settings { bound: address(7), ..total(3)(1) }, 0, "holds no state");
    world.thaw(voter);
    vote(&mut world, 1);
    world.expect_promises(Order::Total);
}

#[test]
fn a_voter_that_is_killed_at_any_moment_of_its_first_start_can_start_again() {
    for lifetime in (0..400).step_by(7).chain(0..7) {
        let mut world = cluster(2, Conditions::default(), total(3));
        world.run_for(secs(3));
        let first = world.start(total(3)(2), &[0]);
        world.run_for(millis(lifetime));
        world.crash(first);
        world.start(total(3)(2), &[0]);
        world.run_for(secs(2));
        world.expect_order_without(1);
    }
}

#[test]
fn a_voter_that_was_killed_as_it_stood_for_election_follows_the_leader_after_its_restart() {
    let mut world = voted(1, 3);
    let leads = leader(&world);
    let candidate = (0..3).rfind(|&voter| voter != leads).unwrap();
    world.set_disk_health(&format!("n{}", 3 - leads - candidate), Health::Takes(millis(100)));
    world.freeze(leads);
    let stands = |world: &mut World| world.core(candidate).status().leader.is_none();
    assert!(world.run_until(secs(3), millis(1), stands));
    // Its promise to itself reaches its disk, and nobody else. It is higher than any leader's ballot.
    world.network.blocked.extend([(candidate, 0), (candidate, 1), (candidate, 2)]);
    world.run_for(millis(10));
    world.crash(candidate);
    world.network.heal();
    world.thaw(leads);
    world.run_for(secs(3));
    let restarted = world.start(total(3)(candidate), &[3]);
    world.expect(secs(5), "it follows", |world| world.core(restarted).status().leader.is_some());
    world.expect_order_without(leads);
}

#[test]
fn a_leader_whose_disk_hangs_is_replaced_and_named_and_votes_again_when_it_recovers() {
    let mut world = voted(1, 3);
    let (stuck, other) = (leader(&world), (leader(&world) + 1) % 3);
    world.set_disk_health(&format!("n{stuck}"), Health::Hangs);
    world.publish(3, [10]);
    world.expect(secs(10), "all deliver, and the voters name the disk", |world| {
        (0..5).all(|run| world.delivered(run).len() == 16)
            && (0..3).all(|run| world.problem(run, "disk_stalled").is_some())
    });
    assert!(world.problem(other, "disk_stalled").unwrap().contains(&format!("n{stuck}")));
    world.set_disk_health(&format!("n{stuck}"), Health::SOUND);
    world.expect(secs(3), "the problems end", |world| {
        world.running().all(|(_, core)| core.problems().count() == 0)
    });
    world.expect_order_without(other);
}

#[test]
fn readers_say_within_ten_seconds_that_live_voters_order_nothing() {
    let mut world = voted(1, 3);
    names(2).iter().for_each(|voter| world.set_disk_health(voter, Health::Hangs));
    world.publish(3, [10]);
    world.expect(secs(10), "it is named", |world| world.problem(4, "order_stalled").is_some());
    assert_eq!(world.problem(4, "voter_missing"), None);
}

#[test]
fn two_voters_between_which_only_pings_pass_say_so() {
    let mut world = voted(1, 3);
    world.network.blocked.extend([(0, 1), (1, 0)]);
    // The others pass on pings, which keep the two alive for each other, and nothing else.
    let is_ping = |frame: Result<wire::RawFrame<'_>, _>| {
        matches!(frame.and_then(wire::RawFrame::decode), Ok(wire::Frame::Ping(_) | wire::Frame::Ack(_)))
    };
    world.withhold(move |datagram| {
frames_of(datagram).iter().any(|frame| matches!(frame, wire::Frame::Relayed(relayed) if !wire::frames(&relayed.bytes).all(is_ping)))
});
    world.expect(secs(10), "both name the other", |world| {
        [(0, "n1 at"), (1, "n0 at")]
            .iter()
            .all(|&(run, other)| world.problem(run, "voter_missing").is_some_and(|text| text.contains(other)))
    });
}

#[test]
fn voters_that_no_member_is_named_after_are_a_problem_with_its_near_misses() {
    for (voters, expected) in [
        (["a", "b", "c"], r#""a" or "b" or "c", so nothing can be delivered"#),
        (["N0", "N1", "n2"], r#""N0" (is "n0" meant?) or "N1" (is "n1" meant?), so nothing can"#),
        (["n0", "n1", "n9"], r#""n9", so the others carry on"#),
    ] {
        let settings = |host| Settings { voters: voters.map(String::from).to_vec(), ..total(3)(host) };
        let mut world = cluster(5, Conditions::default(), settings);
        world.expect(secs(10), "all name them", |world| {
            (0..5).all(|run| world.problem(run, "voter_missing").is_some_and(|text| text.contains(expected)))
        });
        world.run_for(secs(30));
        let is_logged = |event: &&Event| matches!(event, Event::Problem(problem) if problem.kind().label() == "voter_missing");
        assert_eq!(world.events(4).filter(is_logged).count(), 1);
    }
}

#[test]
fn restarts_of_voters_are_no_problem_and_a_reader_that_does_not_read_is_not_their_fault() {
    let mut world = voted(1, 3);
    world.runs[4].reading = false;
    for host in 0..3 {
        world.crash(host);
        world.start(Settings { bound: address(10 + host), ..total(3)(host) }, &[3]);
        (0..10).for_each(|_| vote(&mut world, 1));
    }
    let problems =
        (0..8).flat_map(|run| world.kinds_of_problem(run).into_iter().map(move |kind| (run, kind)));
    assert_eq!(Vec::from_iter(problems), [(4, "subscriber_stalled")]);
}
