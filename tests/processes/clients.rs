//! The NATS client protocol. `scripts/check-clients` compares more of it with a stock server.

use std::net::Shutdown;

use crate::support::{Client, NodeProcess, cluster, eventually};

#[test]
fn exchanges_go_as_with_a_broker() {
    let node = NodeProcess::start("");
    let cases: [(&str, &[&str]); 13] = [
        ("sub a.* 1\r\npUb a.b r 2\r\nhi\r\n", &["MSG a.b 1 r 2", "hi"]),
        ("SUB a.> 1\r\nPUB a 1\r\nx\r\nPUB a.b.c 0\r\n\r\n", &["MSG a.b.c 1 0", ""]),
        ("SUB a 1\r\nHPUB a 12 13\r\nNATS/1.0\r\n\r\nx\r\n", &["HMSG a 1 12 13", "NATS/1.0", "", "x"]),
        ("CONNECT {}\r\nSUB a 1\r\nUNSUB 1\r\n", &["+OK", "+OK", "+OK"]),
        ("SUB a 1\r\nUNSUB 1 1\r\nPUB a 1\r\nx\r\nPUB a 1\r\ny\r\n", &["MSG a 1 1", "x"]),
        ("SUB a 1\r\nPUB a 1\r\nx\r\nUNSUB 1\r\nPUB a 1\r\ny\r\n", &["MSG a 1 1", "x"]),
        ("PUB a 1\r\nx\r\nSUB a 1\r\n", &[]),
        ("SUB a..b 1\r\n", &["-ERR 'Invalid Subject'"]),
        ("SUB > 1\r\nPUB a.* 0\r\n\r\n", &["-ERR 'Invalid Publish Subject'"]),
        ("HELLO\r\n", &["-ERR 'Unknown Protocol Operation'", "EOF"]),
        ("PUB a\r\n", &["-ERR 'Permissions Violation for this operation: Parser Error'", "EOF"]),
        ("PUB a 1048577\r\n", &["-ERR 'Maximum Payload Violation'", "EOF"]),
        (
            "SUB $RUMORD.gap 1\r\nPUB $RUMORD.gap 2\r\n{}\r\n",
            &["-ERR 'Permissions Violation for Publish to \"$RUMORD.gap\": the node has no such service'"],
        ),
    ];
    for (operations, lines) in cases {
        assert_eq!(node.connect().exchange(operations), lines, "{operations}");
    }
}

#[test]
fn a_bad_subject_gets_an_error_that_stock_clients_survive() {
    let node = NodeProcess::start("");
    let mut client = Client::connect(node.client, ",\"pedantic\":false");
    for operations in
        ["PUB users..updated 0\r\n\r\n", "PUB a.* 0\r\n\r\n", "SUB \u{7f} 1\r\n", "SUB $RUMORD.gap q 1\r\n"]
    {
        let lines = client.exchange(operations);
        assert!(lines.len() == 1 && lines[0].starts_with("-ERR 'Permissions Violation for "), "{lines:?}");
    }
}

#[test]
fn input_may_be_split_at_any_byte() {
    let node = NodeProcess::start("");
    let (mut client, mut witness) = (node.connect(), node.connect());
    for byte in "SUB a 1\r\nHPUB a r 12 14\r\nNATS/1.0\r\n\r\nhi\r\n".bytes() {
        client.send([byte]);
        // A round trip gives the node a turn in which to read that byte alone.
        witness.sync();
    }
    assert_eq!(client.exchange(""), ["HMSG a 1 r 12 14", "NATS/1.0", "", "hi"]);
}

#[test]
fn requests_are_answered_across_nodes() {
    let nodes = cluster(2, "");
    let (mut service, mut asker) = (nodes[0].subscribe("help"), nodes[1].subscribe("_INBOX.x.*"));
    asker.send("PUB help _INBOX.x.1 0\r\n\r\n");
    assert_eq!(service.line(), "MSG help 1 _INBOX.x.1 0");
    service.publish("_INBOX.x.1", "gladly");
    assert_eq!(asker.message().text(), "gladly");
}

#[test]
fn echo_off_mutes_only_the_publishing_connection() {
    let nodes = cluster(2, "");
    let mut quiet = Client::connect(nodes[0].client, ",\"echo\":false");
    // The first connection of each node, so the two have the same client id.
    let others = [nodes[1].subscribe("a"), nodes[0].subscribe("a")];
    assert_eq!(quiet.exchange("SUB a 1\r\nPUB a 1\r\nx\r\n"), [""; 0]);
    others.into_iter().for_each(|mut other| assert_eq!(other.message().text(), "x"));
    quiet.sync();
}

#[test]
fn a_client_without_header_support_gets_the_bare_payload() {
    let node = NodeProcess::start("");
    let mut old = Client::open(node.client);
    assert_eq!(old.exchange("SUB a 1\r\n"), ["+OK"]);
    node.connect().send("HPUB a 12 13\r\nNATS/1.0\r\n\r\nx\r\n");
    assert_eq!(old.message().text(), "x");
}

#[test]
fn events_and_metadata_are_only_for_those_who_ask() {
    let first = NodeProcess::start("");
    let mut plain = first.subscribe(">");
    let (mut members, mut stamped) = (first.subscribe("$RUMORD.member"), first.subscribe("$RUMORD.msg.a.*"));
    let second = NodeProcess::start(&format!("--name newcomer --join {}", first.gossip));
    second.connect().send("HPUB a.b 18 19\r\nNATS/1.0\r\nK: v\r\n\r\nx\r\n");
    assert!(members.message().text().contains("\"name\":\"newcomer\""));
    assert_eq!(plain.line(), "HMSG a.b 1 18 19");
    let lines: Vec<_> = (0..8).map(|_| stamped.line()).collect();
    assert_eq!(lines[1..4], ["NATS/1.0", &format!("Rumord-Sender: {}", second.sender), "Rumord-Seq: 1"]);
    assert_eq!(lines[5..], ["K: v", "", "x"]);
}

#[test]
fn what_a_client_wrote_before_it_left_is_published() {
    let node = NodeProcess::start("");
    let (mut subscriber, mut publisher) = (node.subscribe("a"), node.connect());
    publisher.publish_numbers("a", 0..5000, 100);
    publisher.socket().shutdown(Shutdown::Write).unwrap();
    subscriber.expect_numbers(0..5000, 100);
    assert_eq!(publisher.line(), "EOF");
    drop(subscriber);
    eventually("both clients are forgotten", || node.metric("clients") + node.metric("subscriptions") == 0.0);
}

#[test]
fn a_silent_client_is_pinged_and_then_dropped() {
    let node = NodeProcess::start("--ping-interval 300ms");
    let mut silent = node.connect();
    let lines = [(); 4].map(|()| silent.line());
    assert_eq!(lines, ["PING", "PING", "-ERR 'Stale Connection'", "EOF"]);
    let mut lively = node.connect();
    for _ in 0..4 {
        assert_eq!(lively.line(), "PING");
        lively.send("PONG\r\n");
    }
}
