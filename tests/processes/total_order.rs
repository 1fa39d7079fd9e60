//! Total order with real crashes and real directories.

use std::{fs, path::Path, process::Command, thread, time::Duration};

use crate::support::{Client, Message, NodeProcess, Process, Signal, await_members, cluster, eventually};

fn flags(voters: &str, dir: &Path) -> String {
    format!("--order total --voters {voters} --data-dir {}/{{}}", dir.display())
}

fn take(client: &mut Client, count: usize) -> Vec<Message> {
    (0..count).map(|_| client.message()).collect()
}

/// The place of the first voter that says it leads.
fn await_leader(nodes: &[NodeProcess]) -> usize {
    let mut leader = None;
    eventually("a voter leads", || {
        leader = (0..3).find(|&index| nodes[index].status()["leader"] == format!("n{index}"));
        leader.is_some()
    });
    leader.unwrap()
}

/// Publishes through the last node, and waits until all have delivered.
fn order_one(nodes: &[NodeProcess]) {
    let mut subscribers: Vec<_> = nodes.iter().map(|node| node.subscribe("one")).collect();
    subscribers.last_mut().unwrap().publish("one", "more");
    subscribers.iter_mut().for_each(|subscriber| drop(subscriber.message()));
}

#[test]
fn the_order_survives_the_leader_and_a_restart_of_everything() {
    const EACH: usize = 300;
    let dir = tempfile::tempdir().unwrap();
    let flags = flags("n0,n1,n2", dir.path());
    let mut nodes = cluster(4, &format!("{flags} --inject-loss 0.05"));
    let doomed = nodes.remove(await_leader(&nodes));
    let mut witness = doomed.subscribe("from.*");
    let mut subscribers: Vec<_> = nodes.iter().map(|node| node.subscribe("from.*")).collect();
    let before_the_crash = thread::scope(|scope| {
        for (own, node) in nodes.iter().enumerate() {
            scope.spawn(move || {
                let mut publisher = node.connect();
                for number in 0..EACH {
                    publisher.publish(&format!("from.{own}"), number.to_string());
                    // Spreads the load over the crash.
                    thread::sleep(Duration::from_millis(5));
                }
            });
        }
        let seen = take(&mut witness, 100);
        drop(doomed);
        seen
    });
    let histories: Vec<_> = subscribers.iter_mut().map(|subscriber| take(subscriber, 3 * EACH)).collect();
    assert!(
        histories.iter().all(|history| *history == histories[0] && history.starts_with(&before_the_crash))
    );
    for subject in ["from.0", "from.1", "from.2"] {
        let numbers = histories[0]
            .iter()
            .filter(|message| message.subject == subject)
            .map(|message| message.text().parse::<usize>().unwrap());
        assert!(numbers.eq(0..EACH), "{subject} is not in its own order");
    }

    drop(nodes);
    let nodes = cluster(3, &flags);
    let mut subscriber = nodes[2].subscribe("again");
    nodes[1].run("pub again alive").succeeds();
    assert_eq!(subscriber.message().text(), "alive");
}

#[test]
fn a_minority_waits_and_status_says_so() {
    let dir = tempfile::tempdir().unwrap();
    let flags = flags("n0,n1,n2", dir.path());
    let mut nodes = cluster(1, &flags);
    let mut subscriber = nodes[0].subscribe("a");
    nodes[0].run("pub a patient").succeeds();
    eventually("status explains the wait", || nodes[0].run("status").succeeds().contains("Waiting: "));
    subscriber.sync();
    nodes.push(NodeProcess::start(&format!(
        "--name n1 --join {} {}",
        nodes[0].gossip,
        flags.replace("{}", "n1")
    )));
    await_members(&nodes);
    assert_eq!(subscriber.message().text(), "patient");
}

#[test]
fn a_voter_refuses_a_directory_that_it_cannot_trust() {
    let dir = tempfile::tempdir().unwrap();
    let start = |voters: &str| {
        let flags = flags(voters, dir.path()).replace("{}", "n0");
        Process::run(&mut NodeProcess::command(&format!("--name n0 {flags}")), b"")
    };
    let nodes = cluster(1, &flags("n0", dir.path()));
    let mut client = nodes[0].subscribe("a");
    client.publish("a", "voted");
    client.message();
    start("n0").fails_with(&["--data-dir", "locked"]);
    drop(nodes);
    start("n0,n1,n2").fails_with(&["--data-dir", "voters"]);

    let path = dir.path().join("n0/voter.state");
    let mut state = fs::read(&path).unwrap();
    let middle = state.len() / 2;
    state[middle] ^= 1;
    for damaged in [&state[..], &state[..middle], &[]] {
        fs::write(&path, damaged).unwrap();
        start("n0").fails_with(&["--data-dir", "damaged"]);
        assert_eq!(fs::read(&path).unwrap(), damaged);
    }
    Process::run(&mut NodeProcess::command("--name a --order total --voters a"), b"")
        .fails_with(&["needs --data-dir"]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_stops_a_voter() {
    let dir = tempfile::tempdir().unwrap();
    let mut node = cluster(1, &flags("n0", dir.path())).remove(0);
    let mut client = node.subscribe("a");
    client.publish("a", "stored");
    client.message();
    eventually("the next state goes to a full device", || {
        std::os::unix::fs::symlink("/dev/full", dir.path().join("n0/voter.state.new")).is_ok()
    });
    // It may have stopped already.
    let _ = node.run("pub a unstored");
    node.finish().fails_with(&["--data-dir", "No space left"]);
}

#[test]
fn an_empty_or_old_directory_is_refused_at_every_start_and_the_leaders_copy_is_not() {
    let dir = tempfile::tempdir().unwrap();
    let flags = flags("n0,n1,n2", dir.path());
    let state = |name: &str| dir.path().join(name).join("voter.state");
    let mut nodes = cluster(4, &flags);
    order_one(&nodes);
    eventually("n1 has stored a state", || state("n1").exists());
    let backup = fs::read(state("n1")).unwrap();
    // Without n2, nothing is ordered unless n0 sees n1 vote.
    drop(nodes.remove(2));
    order_one(&nodes);
    order_one(&nodes);
    drop(nodes.remove(1));

    let seed = nodes[1].gossip;
    let voter = |name: &str| {
        NodeProcess::command(&format!("--name {name} --join {seed} {}", flags.replace("{}", name)))
    };
    fs::remove_dir_all(dir.path().join("n1")).unwrap();
    for _ in 0..3 {
        Process::run(&mut voter("n1"), b"").fails_with(&["has voted before", "holds no state"]);
    }
    fs::write(state("n1"), &backup).unwrap();
    for _ in 0..3 {
        Process::run(&mut voter("n1"), b"").fails_with(&["has voted before", "holds an older state"]);
    }

    nodes.push(NodeProcess::spawn(&mut voter("n2")));
    order_one(&nodes);
    let leader = nodes[0].status()["leader"].as_str().unwrap().to_owned();
    nodes = vec![nodes.remove(1)];
    fs::copy(state(&leader), state("n1")).unwrap();
    nodes.extend(["n1", "n0", "n2"].map(|name| NodeProcess::spawn(&mut voter(name))));
    eventually("the copy votes", || !nodes[1].status()["leader"].is_null());
    nodes.pop();
    order_one(&nodes);
}

#[test]
fn a_leader_whose_disk_hangs_gives_way_names_the_disk_and_can_be_stopped() {
    let dir = tempfile::tempdir().unwrap();
    let mut nodes = cluster(4, &flags("n0,n1,n2", dir.path()));
    order_one(&nodes);
    let leader = await_leader(&nodes);
    // Opening a named pipe that nobody reads never returns.
    let own = dir.path().join(format!("n{leader}"));
    eventually("the next write hangs", || {
        Command::new("mkfifo").arg(own.join("voter.state.new")).output().unwrap().status.success()
    });
    order_one(&nodes);
    order_one(&nodes);
    nodes[leader].await_log(&format!("problem disk_stalled: a write to --data-dir {own:?}"));
    nodes[leader].signal(Signal::TERM);
    nodes[leader].finish().succeeds();
}

#[test]
fn a_disk_that_hangs_at_the_start_is_named() {
    let dir = tempfile::tempdir().unwrap();
    assert!(Command::new("mkfifo").arg(dir.path().join("voter.state")).status().unwrap().success());
    let flags = format!("--name a --order total --voters a --data-dir {}", dir.path().display());
    Process::run(&mut NodeProcess::command(&flags), b"").fails_with(&["--data-dir", "does not answer"]);
}

#[test]
fn misnamed_voters_are_a_problem_in_the_status_the_log_and_the_metrics() {
    let dir = tempfile::tempdir().unwrap();
    let flags = flags("N0", dir.path());
    let reader = cluster(1, &flags).remove(0);
    reader.await_log(
        r#"problem voter_missing: of the --voters, no live member is named "N0" (is "n0" meant?)"#,
    );
    assert_eq!(reader.status()["problems"][0]["kind"], "voter_missing");
    assert_eq!(reader.metric(r#"problems{kind="voter_missing"}"#), 1.0);
    assert!(reader.run("status").succeeds().contains("Problem voter_missing: "));
    let checked = reader.run("status --check");
    assert!(String::from_utf8_lossy(&checked.stdout).contains("is \"n0\" meant?"));
    checked.fails_with(&["has 2 problems"]);
    assert_eq!(reader.status()["problems"][1]["kind"], "minority");

    let _voter =
        NodeProcess::start(&format!("--name N0 --join {} {}", reader.gossip, flags.replace("{}", "N0")));
    reader.await_log("the problems are over");
    assert_eq!(reader.run("status --check").succeeds(), "No problems.\n");
    assert_eq!((&reader.status()["problems"], reader.metric("problems")), (&serde_json::json!([]), 0.0));
}
