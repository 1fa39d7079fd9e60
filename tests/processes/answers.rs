//! Confirmations that need a majority, "no responders" that is final, and gaps that reach people.

use std::{num::NonZeroUsize, path::Path, time::Duration};

use rumord::{Config, Error, Node};
use serde_json::{Value, json};
use tempfile::tempdir;

use crate::support::{Client, NodeProcess, PATIENCE, Process, Signal, await_members, cluster, eventually};

fn problem(node: &NodeProcess, kind: &str) -> Option<String> {
    let status = node.status();
    let found = status["problems"].as_array().unwrap().iter().find(|problem| problem["kind"] == kind);
    found.map(|problem| problem["text"].as_str().unwrap().into())
}

fn ask(client: &mut Client, service: &str, body: &Value) -> Value {
    let body = body.to_string();
    client.send(format!(
        "SUB answer 99\r\nUNSUB 99 1\r\nPUB $RUMORD.{service} answer {}\r\n{body}\r\n",
        body.len()
    ));
    serde_json::from_slice(&client.message().payload).unwrap()
}

#[test]
fn a_minority_confirms_nothing_until_it_is_told_how_few_will_do_or_who_is_gone() {
    let nodes = cluster(5, "");
    let mut client = nodes[0].connect();
    client.publish("a", "x");
    assert_eq!(ask(&mut client, "confirm", &json!({})), json!({ "confirmed": true, "holders": 5 }));

    nodes[2..].iter().for_each(|node| node.signal(Signal::KILL));
    for node in &nodes[..2] {
        eventually("they are dead", || {
            node.members("dead").len() == 3 && problem(node, "minority").is_some()
        });
    }
    let ways_out = ["no majority without n2, n3, n4", "rumord forget", "--min-copies"];
    nodes[0].run("pub a x --confirm --timeout 1s").fails_with(&ways_out);
    assert_eq!(
        ask(&mut client, "confirm", &json!({ "timeout_ms": 1 }))["missing"],
        json!(["n2", "n3", "n4"])
    );
    assert_eq!(ask(&mut client, "confirm", &json!({ "min_copies": 2 }))["holders"], 2);
    assert!(ask(&mut client, "confirm", &json!({ "min_copies": 0 }))["error"].is_string());
    nodes[0].run("pub a x --confirm --min-copies 2 --timeout 60s").succeeds();
    nodes[0].run("pub a x --confirm --min-copies 3 --timeout 1s").fails_with(&["--min-copies is 3"]);
    assert!(nodes[0].run("status").succeeds().contains("Expected back: n2, n3, n4"));

    nodes[0].run("forget n2 n1").fails_with(&["\"n1\"", "running"]);
    nodes[0].run("forget n2 n33").fails_with(&["\"n33\"", "n2, n3, n4"]);
    nodes[0].run("forget n2 n3 n4").succeeds();
    nodes[1].run("pub a x --confirm --timeout 60s").succeeds();
    eventually("the problem ends", || nodes[..2].iter().all(|node| problem(node, "minority").is_none()));
}

#[test]
fn a_node_whose_seeds_are_silent_confirms_nothing_even_once_it_is_ready() {
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut config = Config::default();
    config.bind = "127.0.0.1:0".parse().unwrap();
    let node = Node::start(config).unwrap();
    node.publish("a", "x").unwrap();
    assert_eq!(node.confirm_copies(None, PATIENCE).wait().unwrap(), 1);
    let error = node.confirm_copies(NonZeroUsize::new(2), Duration::ZERO).wait().unwrap_err();
    assert!(error.to_string().contains("`min_copies` is 2"), "{error}");
    assert!(matches!(node.forget(["nobody"], PATIENCE).wait(), Err(Error::Invalid(_))));

    node.set_seeds([silent.local_addr().unwrap().to_string()]).unwrap();
    eventually("it has the problem", || {
        node.status().wait().unwrap().problems.iter().any(|one| one.kind == "minority")
    });
    let outcome = node.confirm(Duration::from_millis(100)).wait();
    assert!(matches!(outcome, Err(Error::TooFewHolders { holders: 1, .. })), "{outcome:?}");
}

fn has_stored(directory: &Path, name: &str) -> bool {
    let count = std::fs::read(directory.join("members")).unwrap_or_default();
    count.windows(name.len()).any(|window| window == name.as_bytes())
}

#[test]
fn a_node_with_a_directory_remembers_its_members_and_refuses_a_damaged_file() {
    let directory = tempdir().unwrap();
    let flags = format!("--name first --data-dir {}", directory.path().display());
    let first = NodeProcess::start(&flags);
    let second = NodeProcess::start(&format!("--name second --join {}", first.gossip));
    eventually("the count is stored", || has_stored(directory.path(), "second"));
    drop((first, second));

    let first = NodeProcess::start(&flags);
    first.run("pub a x --confirm --timeout 1s").fails_with(&["no majority without second"]);
    drop(first);

    std::fs::write(directory.path().join("members"), "").unwrap();
    Process::run(&mut NodeProcess::command(&flags), b"").fails_with(&["members", "damaged", "delete it"]);
}

/// Sends a request to `subject`, and then others to nobody until one is refused. Returns whether the first was too.
fn is_refused(node: &NodeProcess, subject: &str) -> bool {
    let mut asker = Client::connect(node.client, ",\"no_responders\":true");
    asker.send(format!("SUB inbox.* 1\r\nPUB {subject} inbox.first 0\r\n\r\n"));
    let mut lines = Vec::new();
    eventually("a request to nobody is refused", || {
        lines.extend(asker.exchange("PUB nobody inbox.later 0\r\n\r\n"));
        lines.iter().any(|line| line.starts_with("HMSG inbox.later"))
    });
    lines.iter().any(|line| line.starts_with("HMSG inbox.first"))
}

#[test]
fn a_request_for_a_durable_subscription_whose_reader_is_away_is_not_refused() {
    let nodes = cluster(2, "");
    drop(nodes[1].subscribe("$RUMORD.durable.worker.jobs.*"));
    eventually("it is away", || nodes[1].status()["durables"][0]["connected"] == false);
    assert!(is_refused(&nodes[0], "other"));
    assert!(nodes.iter().all(|node| !is_refused(node, "jobs.a")));

    nodes[1].run("durable delete worker").succeeds();
    assert!(is_refused(&nodes[0], "jobs.a"));
}

#[test]
fn a_stopped_node_is_expected_back_if_its_disk_has_durable_subscriptions() {
    let directory = tempdir().unwrap();
    let asker = NodeProcess::start("");
    let flags = format!(
        "--name keeper --join {} --retain-disk 1MiB --data-dir {}",
        asker.gossip,
        directory.path().display()
    );
    let mut nodes = [asker, NodeProcess::start(&flags)];
    await_members(&nodes);
    drop(nodes[1].subscribe("$RUMORD.durable.worker.jobs.*"));
    // A refusal shows that the two have the same count.
    assert!(is_refused(&nodes[0], "other"));
    nodes[1].signal(Signal::TERM);
    nodes[1].finish().succeeds();

    eventually("it is expected back", || nodes[0].status()["absent"] == json!(["keeper"]));
    nodes[0].run("request jobs.a x --timeout 1s").fails_with(&["no answer"]);
    nodes[0].run("pub a x --confirm --timeout 60s").succeeds();
    nodes[0].run("forget keeper").succeeds();
    assert!(is_refused(&nodes[0], "jobs.a"));
}

#[test]
fn a_gap_is_an_error_for_clients_that_do_not_listen_for_it_and_a_problem() {
    let nodes = cluster(3, "--retain-bytes 256KiB");
    let [mut plain, mut worker, mut listener] =
        ["end", "end pool", "end"].map(|what| nodes[2].subscribe(what));
    assert_eq!(listener.exchange("SUB $RUMORD.* 2\r\n"), [""; 0]);
    let mut publisher = nodes[2].connect();
    publisher.sync();

    nodes[2].signal(Signal::STOP);
    eventually("it is thought dead", || nodes[..2].iter().all(|node| node.members("dead") == ["n2"]));
    nodes[0].connect().publish_numbers("a", 0..3000, 1000);
    eventually("the others have it all", || nodes[1].metric("delivered_total") == 3000.0);
    nodes[2].signal(Signal::CONT);

    let start = format!("-ERR 'Permissions Violation for Publish to \"$RUMORD.gap.{}.1-", nodes[0].sender);
    for client in [&mut plain, &mut worker] {
        let line = client.line();
        assert!(line.starts_with(&start) && line.is_ascii() && line.matches('\'').count() == 2, "{line}");
    }
    eventually("it is a problem", || problem(&nodes[2], "messages_lost").is_some());
    assert_eq!(problem(&nodes[0], "messages_lost"), None);

    publisher.publish("end", "end");
    for client in [&mut plain, &mut worker] {
        assert_eq!(std::iter::repeat_with(|| client.try_message()).flatten().next().unwrap().text(), "end");
    }
    let heard = std::iter::repeat_with(|| listener.message().subject).take_while(|subject| subject != "end");
    assert!(heard.filter(|subject| subject == "$RUMORD.gap").count() > 0);
    publisher.sync();
}

#[test]
fn a_gap_of_a_cursor_or_a_durable_subscription_is_counted_logged_and_a_problem() {
    let (node, directory) = (NodeProcess::start("--retain-bytes 64KiB"), tempdir().unwrap());
    let resume = format!("a.> --count 1 --cursor {}", directory.path().join("cursor").display());
    let mut first = node.sub(&resume);
    drop(node.subscribe("$RUMORD.durable.billing.a.>"));
    eventually("it is away", || node.status()["durables"][0]["connected"] == false);
    let mut publisher = node.connect();
    publisher.publish_numbers("a.b", 0..1000, 1000);
    publisher.sync();
    first.finish().succeeds();
    eventually("all are delivered", || node.metric("delivered_total") == 1000.0);

    let mut billing = node.connect();
    billing.send("SUB $RUMORD.durable.billing.a.> 1\r\n");
    assert_eq!(billing.message().subject, "$RUMORD.gap");
    node.await_log("gap: the durable subscription \"billing\" will never get messages 1 to");
    let _second = node.sub(&resume);
    let names = ["the durable subscription \"billing\"", "a cursor on \"a.>\""];
    eventually("both are named", || {
        problem(&node, "messages_lost").is_some_and(|text| names.iter().all(|name| text.contains(name)))
    });
    assert!(node.metric("reader_gaps_total") >= 2.0 && node.metric("reader_gap_messages_total") > 1000.0);
    assert_eq!(node.metric("gaps_total"), 0.0);
}
