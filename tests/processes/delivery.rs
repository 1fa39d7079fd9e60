//! The main job: every message, once and in order, through loss.

use std::thread;

use crate::support::{Client, Judge, Process, Violation, cluster};

const NODES: usize = 16;
const OPENINGS: usize = 25;
/// An opening is answered by the next node, and that answer by the one after it.
const REPLIES: usize = 2;

/// One node's application. Each message has its depth as a reply, and then the judge's stamp.
fn converse(own: usize, client: &mut Client, causal: bool) {
    let say = |client: &mut Client, depth: usize, judge: &mut Judge| {
        client.publish("talk", [vec![depth as u8], judge.stamp()].concat());
    };
    let (mut judge, mut openings) = (Judge::new(own, NODES), 1);
    say(client, 0, &mut judge);
    for _ in 0..NODES * OPENINGS * (1 + REPLIES) {
        let payload = client.message().payload;
        let (depth, (from, violation)) = (usize::from(payload[0]), judge.check(&payload[1..]));
        let violation = violation.filter(|violation| causal || *violation == Violation::Fifo);
        assert_eq!(violation, None, "node {own} got a message of node {from} after {:?}", judge.seen);
        if (from + 1) % NODES == own && depth < REPLIES {
            say(client, depth + 1, &mut judge);
        }
        if from == own && openings < OPENINGS {
            openings += 1;
            say(client, 0, &mut judge);
        }
    }
}

fn sixteen_nodes_converse_under_loss(order: &str) {
    let nodes = cluster(NODES, &format!("--order {order} --inject-loss 0.1"));
    let mut clients: Vec<_> = nodes.iter().map(|node| node.subscribe("talk")).collect();
    thread::scope(|scope| {
        for (own, client) in clients.iter_mut().enumerate() {
            scope.spawn(move || converse(own, client, order == "causal"));
        }
    });
    clients.iter_mut().for_each(Client::sync);
    for node in &nodes {
        assert_eq!(node.metric("delivered_total"), (NODES * OPENINGS * (1 + REPLIES)) as f64);
        assert_eq!(node.metric("gaps_total"), 0.0);
        assert!(node.metric("dropped_datagrams_total{reason=\"injected\"}") > 0.0);
    }
}

#[test]
fn sixteen_nodes_deliver_in_fifo_order_under_loss() {
    sixteen_nodes_converse_under_loss("fifo");
}

#[test]
fn sixteen_nodes_deliver_in_causal_order_under_loss() {
    sixteen_nodes_converse_under_loss("causal");
}

#[test]
fn a_piped_file_comes_out_unchanged_on_another_node() {
    let odd_lines = b"\n\n  spaces \t\nwindows\r\nsame\nsame\n\xff\0 binary\nPING\r\n";
    let file = [include_bytes!("../../Cargo.lock"), &odd_lines[..], &[b'x'; 300_000], b"\n"].concat();
    let lines = file.iter().filter(|&&byte| byte == b'\n').count();
    for flags in ["--inject-loss 0.1", "--inject-loss 0.1 --no-offload"] {
        let nodes = cluster(3, flags);
        let mut sub = nodes[2].sub(&format!("file --count {lines}"));
        Process::run(&mut nodes[1].tool("pub file"), &file).succeeds();
        let finished = sub.finish();
        assert!(finished.status.success() && finished.stdout == file, "{flags}: {}", finished.stderr);
    }
}

#[test]
fn bursts_arrive_whole_through_a_small_socket_buffer() {
    let nodes = cluster(4, "--socket-buffer 104KiB");
    let mut subscribers: Vec<_> = nodes.iter().map(|node| node.subscribe("burst")).collect();
    nodes[0].connect().publish_numbers("burst", 0..4, 1 << 20);
    subscribers.iter_mut().for_each(|subscriber| subscriber.expect_numbers(0..4, 1 << 20));
}

#[test]
fn a_smaller_buffer_than_asked_for_gets_one_warning_with_the_sysctl() {
    let nodes = cluster(1, "--socket-buffer 1GiB");
    nodes[0].await_log("gossip on");
    assert_eq!(nodes[0].log().matches("sysctl -w").count(), 1);
}

#[test]
fn lamport_order_is_the_same_everywhere() {
    let nodes = cluster(3, "--order lamport --group n0,n1,n2 --inject-loss 0.1");
    let mut subs: Vec<_> = nodes.iter().map(|node| node.sub("> --count 600 --json")).collect();
    thread::scope(|scope| {
        for node in &nodes {
            scope.spawn(|| Process::run(&mut node.tool("pub a"), "x\n".repeat(200).as_bytes()).succeeds());
        }
    });
    let screens: Vec<_> = subs.iter_mut().map(|sub| sub.finish().succeeds()).collect();
    assert!(screens.iter().all(|screen| *screen == screens[0]));
    let stamp = |line: &str| {
        let message: serde_json::Value = serde_json::from_str(line).unwrap();
        (message["time"].as_u64().unwrap(), message["sender"].to_string())
    };
    assert!(screens[0].lines().map(stamp).is_sorted_by(|earlier, later| earlier < later));
}
