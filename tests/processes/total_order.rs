//! Total order with real crashes and real directories.

use std::{fs, path::Path, thread, time::Duration};

use crate::support::{Client, Message, NodeProcess, Process, await_members, cluster, eventually};

fn flags(voters: &str, dir: &Path) -> String {
    format!("--order total --voters {voters} --data-dir {}/{{}}", dir.display())
}

fn take(client: &mut Client, count: usize) -> Vec<Message> {
    (0..count).map(|_| client.message()).collect()
}

#[test]
fn the_order_survives_the_leader_and_a_restart_of_everything() {
    const EACH: usize = 300;
    let dir = tempfile::tempdir().unwrap();
    let flags = flags("n0,n1,n2", dir.path());
    let mut nodes = cluster(4, &format!("{flags} --inject-loss 0.05"));
    let mut leader = None;
    eventually("a voter leads", || {
        leader = (0..3).find(|&index| nodes[index].status()["leader"] == format!("n{index}"));
        leader.is_some()
    });
    let doomed = nodes.remove(leader.unwrap());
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
