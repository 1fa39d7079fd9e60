//! Cursors, durable subscriptions and the history on disk.

use std::{fs, ops::Range, path::Path};

use rumord::{Config, Node, Start};
use serde_json::json;
use tempfile::tempdir;

use crate::support::{Client, NodeProcess, Process, Signal, await_members, cluster, eventually, rumord};

pub fn lines(numbers: Range<usize>) -> String {
    numbers.map(|number| format!("{number}\n")).collect()
}

#[track_caller]
pub fn publish(node: &NodeProcess, numbers: Range<usize>) {
    Process::run(&mut node.tool("pub a --confirm"), lines(numbers).as_bytes()).succeeds();
}

#[track_caller]
pub fn read(node: &NodeProcess, cursor: &Path, count: usize) -> String {
    node.run(&format!("sub a --cursor {} --count {count}", cursor.display())).succeeds()
}

pub fn disk_flags(directory: &Path) -> String {
    format!("--retain-disk 64MB --data-dir {}", directory.display())
}

#[test]
fn sub_goes_on_from_its_cursor_on_any_node() {
    let (nodes, directory) = (cluster(3, "--inject-loss 0.1"), tempdir().unwrap());
    let cursor = directory.path().join("cursor");
    assert_eq!(read(&nodes[0], &cursor, 0), "");
    publish(&nodes[1], 0..3000);
    let parts = Vec::from_iter(nodes.iter().map(|node| read(node, &cursor, 1000)));
    assert_eq!(parts.concat(), lines(0..3000));
    assert_eq!(nodes[2].run("sub a --since 1h --count 2").succeeds(), lines(0..2));
}

#[test]
fn sub_fails_over_and_its_cursor_is_exact_after_a_signal() {
    let (nodes, directory) = (cluster(3, ""), tempdir().unwrap());
    let cursor = directory.path().join("cursor");
    let servers = format!("{},{}", nodes[2].client, nodes[1].client);
    let mut reader =
        Process::spawn(&mut rumord(&format!("sub a --cursor {} --server {servers}", cursor.display())));
    reader.await_log("subscribed");
    nodes[0].run(&format!("sub b --cursor {}", cursor.display())).fails_with(&["a file of its own"]);
    publish(&nodes[0], 0..100);
    nodes[2].signal(Signal::KILL);
    Process::run(&mut nodes[0].tool("pub a"), lines(100..200).as_bytes()).succeeds();
    eventually("it has read all", || reader.stdout() == lines(0..200));

    reader.signal(Signal::TERM);
    assert_eq!(reader.finish().stdout, lines(0..200).as_bytes());
    nodes[0].run("pub a 200").succeeds();
    assert_eq!(read(&nodes[0], &cursor, 1), "200\n");
}

#[test]
fn a_cursor_file_that_cannot_be_used_is_an_error_and_stays_as_it_is() {
    let (node, directory) = (NodeProcess::start(""), tempdir().unwrap());
    let cursor = directory.path().join("cursor");
    let sub = format!("sub a --cursor {} --count 0", cursor.display());
    node.run(&sub).succeeds();
    let sound = fs::read_to_string(&cursor).unwrap();
    for (text, cause) in [
        ("", "empty"),
        ("42\n", "not a rumord cursor"),
        (&sound[..sound.len() - 4], "damaged"),
        (&sound.replace("cursor-1:", "cursor-2:"), "later release"),
    ] {
        fs::write(&cursor, text).unwrap();
        node.run(&sub).fails_with(&[cause, "delete it"]);
        assert_eq!(fs::read_to_string(&cursor).unwrap(), text);
    }

    fs::write(&cursor, format!("\u{feff}{}\r\n", sound.trim())).unwrap();
    node.run(&sub).succeeds();
    NodeProcess::start("--cluster other")
        .run(&sub.replace("--count 0", "--count 1"))
        .fails_with(&["another name or order"]);
}

#[test]
fn a_cursor_serves_only_its_own_filter() {
    let (node, directory) = (NodeProcess::start(""), tempdir().unwrap());
    let path = directory.path().join("cursor");
    let sub = |filter: &str| node.run(&format!("sub {filter} --cursor {} --count 0", path.display()));
    sub("a.>").succeeds();
    let text = fs::read_to_string(&path).unwrap();
    sub("b.>").fails_with(&["\"a.>\"", "\"b.>\"", "of its own"]);
    assert_eq!(fs::read_to_string(&path).unwrap(), text);

    let mut client = node.connect();
    client.publish("$RUMORD.start", json!({ "cursor": text }).to_string());
    let answer = client.exchange("SUB $RUMORD.history.b.> 1\r\n").concat();
    assert!(answer.starts_with("-ERR") && answer.contains("a.>"), "{answer}");

    let mut config = Config::default();
    config.bind.set_port(0);
    let library = Node::start(config).unwrap();
    let cursor = library.subscribe_from("a.>", Start::Now).wait().unwrap().cursor().unwrap();
    let refusal = library.subscribe_from("b.>", Start::After(cursor)).wait().unwrap_err().to_string();
    assert!(refusal.contains("a.>") && refusal.contains("b.>"), "{refusal}");
}

#[test]
fn confirmed_messages_outlive_the_death_of_all_nodes() {
    let directory = tempdir().unwrap();
    let (flags, cursor) = (disk_flags(&directory.path().join("{}")), directory.path().join("cursor"));
    let nodes = cluster(3, &flags);
    read(&nodes[0], &cursor, 0);
    publish(&nodes[1], 0..2000);
    drop(nodes);

    let nodes = cluster(3, &flags);
    assert_eq!(read(&nodes[2], &cursor, 2000), lines(0..2000));
    assert!(nodes[2].metric("history_disk_bytes") > 2000.0);
}

#[test]
fn a_node_fetches_what_it_missed_while_it_was_down() {
    let directory = tempdir().unwrap();
    let (seed, cursor) = (NodeProcess::start("--name seed"), directory.path().join("cursor"));
    let flags = format!("--name keeper --join {} {}", seed.gossip, disk_flags(directory.path()));
    let mut nodes = vec![seed, NodeProcess::start(&flags)];
    await_members(&nodes);
    read(&nodes[1], &cursor, 0);
    publish(&nodes[0], 0..100);
    nodes[1].signal(Signal::TERM);
    nodes[1].finish().succeeds();
    publish(&nodes[0], 100..200);

    nodes[1] = NodeProcess::start(&flags);
    assert_eq!(read(&nodes[1], &cursor, 200), lines(0..200));
}

#[test]
fn a_history_is_for_one_node_of_one_cluster() {
    let directory = tempdir().unwrap();
    let flags = disk_flags(directory.path());
    let start = |more: &str| Process::run(&mut NodeProcess::command(&format!("{flags} {more}")), b"");
    let node = NodeProcess::start(&flags);
    publish(&node, 0..1);
    start("").fails_with(&["another running node"]);
    drop(node);
    start("--cluster other").fails_with(&["another cluster's", "--cluster"]);
    start("--order causal").fails_with(&["another cluster's", "--order"]);
    NodeProcess::start(&format!("--data-dir {}", directory.path().display())).await_log("are not used");
    Process::run(&mut NodeProcess::command("--retain-disk 1GB"), b"").fails_with(&["--data-dir"]);
}

/// The next message's payload, and the subject that acknowledges it.
#[track_caller]
fn receive(client: &mut Client) -> (String, String) {
    let line = client.line();
    let ["MSG", "jobs.a", "1", ack, _] = Vec::from_iter(line.split(' '))[..] else { panic!("{line}") };
    (client.line(), ack.into())
}

/// The messages that come next, which must be these. Returns the subject that acknowledges the last.
#[track_caller]
fn expect_jobs(client: &mut Client, numbers: Range<usize>) -> String {
    let (payloads, mut acks): (Vec<_>, Vec<_>) = numbers.clone().map(|_| receive(client)).unzip();
    assert_eq!(payloads, Vec::from_iter(numbers.map(|number| number.to_string())));
    acks.pop().unwrap()
}

fn subscribe_durably(node: &NodeProcess) -> Client {
    let mut client = node.connect();
    client.send("SUB $RUMORD.durable.worker.jobs.* 1\r\n");
    client
}

#[test]
fn a_durable_subscription_gets_again_what_it_has_not_acknowledged_even_after_a_restart() {
    let directory = tempdir().unwrap();
    let flags = format!("--max-unacked 4 {}", disk_flags(directory.path()));
    let mut node = NodeProcess::start(&flags);
    let mut worker = subscribe_durably(&node);
    worker.sync();
    Process::run(&mut node.tool("pub jobs.a --confirm"), lines(0..10).as_bytes()).succeeds();
    let second = expect_jobs(&mut worker, 0..2);
    expect_jobs(&mut worker, 2..4);
    worker.sync();
    worker.publish(&second, "");
    expect_jobs(&mut worker, 4..6);
    let listed =
        json!([{ "name": "worker", "filter": "jobs.*", "connected": true, "lag": 8, "unacknowledged": 4 }]);
    eventually("it is listed", || node.status()["durables"] == listed);

    drop(worker);
    eventually("it is away", || node.status()["durables"][0]["connected"] == false);
    let mut worker = subscribe_durably(&node);
    let fourth = expect_jobs(&mut worker, 2..4);
    worker.publish(&fourth, "+ACK");
    expect_jobs(&mut worker, 4..8);

    node.signal(Signal::TERM);
    node.finish().succeeds();
    expect_jobs(&mut subscribe_durably(&NodeProcess::start(&flags)), 4..8);
}

#[test]
fn a_durable_subscription_has_one_reader_and_one_filter_and_can_be_deleted() {
    let node = NodeProcess::start("--max-durables 1");
    let answer =
        |subject: &str| node.connect().exchange(&format!("SUB $RUMORD.durable.{subject} 1\r\n")).concat();
    let mut worker = subscribe_durably(&node);
    worker.sync();
    for (subject, cause) in [
        ("worker.jobs.*", "a reader already"),
        ("worker.other", "has the filter"),
        ("second.a", "--max-durables"),
    ] {
        assert!(answer(subject).contains(cause), "{}", answer(subject));
    }
    node.run("durable delete worker").fails_with(&["has a reader"]);

    assert_eq!(worker.exchange("UNSUB 1\r\n"), [""; 0]);
    assert!(node.run("status").succeeds().contains("worker"));
    node.run("durable delete worker").succeeds();
    node.run("durable delete worker").fails_with(&["no durable subscription"]);
    assert_eq!(answer("second.a"), "");
}
