//! What readers of the history get through restarts, restores and their own slowness.

use std::fs;

use serde_json::json;
use tempfile::tempdir;

use crate::{
    history::{disk_flags, lines, publish, read},
    stored::copy_tree,
    support::{Client, NodeProcess, Process, Signal, cluster, eventually},
};

fn stop(node: &mut NodeProcess) {
    node.signal(Signal::TERM);
    node.finish().succeeds();
}

#[test]
fn a_cursor_gets_all_after_each_node_has_been_restarted_in_turn() {
    let (mut nodes, directory) = (cluster(4, ""), tempdir().unwrap());
    let cursor = directory.path().join("cursor");
    read(&nodes[0], &cursor, 0);
    publish(&nodes[1], 0..5000);
    for at in 0..nodes.len() {
        stop(&mut nodes[at]);
        nodes[at] = NodeProcess::start(&format!("--name n{at} --join {}", nodes[(at + 1) % 4].gossip));
        eventually("it is ready", || nodes[at].status()["ready"] == true);
    }
    assert_eq!(read(&nodes[2], &cursor, 5000), lines(0..5000));
    assert_eq!(nodes[3].run("sub a --since all --count 5000").succeeds(), lines(0..5000));
}

#[test]
fn a_cursor_that_is_ahead_of_restored_disks_is_told_so_and_gets_what_is_new() {
    for order in ["--order total --voters n0,n1", "--order lamport --group n0,n1"] {
        let (directory, backup, place) = (tempdir().unwrap(), tempdir().unwrap(), tempdir().unwrap());
        let start = |root: &std::path::Path| cluster(2, &format!("{order} {}", disk_flags(&root.join("{}"))));
        let (mut nodes, cursor) = (start(directory.path()), place.path().join("cursor"));
        read(&nodes[0], &cursor, 0);
        publish(&nodes[0], 0..10);
        nodes.iter_mut().for_each(stop);
        copy_tree(directory.path(), backup.path());

        nodes = start(directory.path());
        publish(&nodes[0], 10..1000);
        assert_eq!(read(&nodes[0], &cursor, 1000), lines(0..1000));
        nodes.iter_mut().for_each(stop);

        nodes = start(backup.path());
        publish(&nodes[1], 1000..1500);
        let mut reader = nodes[0].sub(&format!("a --cursor {}", cursor.display()));
        eventually("it has the new ones", || reader.stdout() == lines(1000..1500));
        reader.signal(Signal::TERM);
        assert!(reader.finish().stderr.contains("gone back"));
        assert!(!fs::read_to_string(&cursor).unwrap().is_empty());
    }
}

/// A client that reads all that is on the subject `a`.
fn read_all(node: &NodeProcess, start: serde_json::Value) -> Client {
    let mut client = node.connect();
    client.publish("$RUMORD.start", start.to_string());
    client.send("SUB $RUMORD.history.a 1\r\n");
    client
}

/// Takes the next operation, and counts it if it is a message. Returns its line if it is not.
fn take(client: &mut Client, messages: &mut usize) -> Option<String> {
    let line = client.line();
    if line.starts_with("-ERR") {
        return Some(line);
    }
    client.bytes(line.rsplit(' ').next().unwrap().parse::<usize>().unwrap() + 2);
    *messages += usize::from(line.starts_with("HMSG a "));
    line.starts_with("MSG $RUMORD.cursor").then_some(line)
}

#[test]
fn a_client_gets_no_more_than_a_window_beyond_the_last_cursor_that_it_has_answered() {
    let node = NodeProcess::start("--max-unacked 100");
    Process::run(&mut node.tool("pub a --confirm"), lines(0..2000).as_bytes()).succeeds();
    let (mut client, mut messages, mut reply) = (read_all(&node, json!({ "all": true })), 0, None);
    let complaint = loop {
        match take(&mut client, &mut messages) {
            Some(line) if line.starts_with("-ERR") => break line,
            Some(line) => reply = line.split(' ').nth(3).map(str::to_owned),
            None => {}
        }
    };
    assert!(complaint.contains("\"window\": false") && messages < 2000, "{messages}: {complaint}");

    client.publish(&reply.unwrap(), "");
    while messages < 2000 {
        if let Some(line) = take(&mut client, &mut messages) {
            client.publish(line.split(' ').nth(3).unwrap(), "");
        }
    }

    let (mut client, mut messages) = (read_all(&node, json!({ "all": true, "window": false })), 0);
    while messages < 2000 {
        assert!(take(&mut client, &mut messages).is_none_or(|line| line.split(' ').count() == 4));
    }
}
