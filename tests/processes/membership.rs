//! Signals, restarts and address families, on real processes.

use std::{fs, net::UdpSocket};

use serde_json::Value;

use crate::support::{NodeProcess, Signal, await_members, cluster, eventually};

#[test]
fn a_node_that_is_told_to_stop_hands_over_and_says_goodbye() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut nodes = cluster(3, "--inject-loss 0.1");
        let (mut subscriber, mut publisher) = (nodes[1].subscribe("a"), nodes[0].connect());
        publisher.publish_numbers("a", 0..2000, 1000);
        publisher.sync();
        nodes[0].signal(signal);
        nodes[0].finish().succeeds();
        subscriber.expect_numbers(0..2000, 1000);
        eventually("it is seen to have left", || nodes[2].members("left") == ["n0"]);
    }
}

#[test]
fn live_peers_lose_nothing_while_others_are_killed_and_restarted() {
    let mut nodes = cluster(5, "");
    let (mut subscriber, mut publisher) = (nodes[1].subscribe("a"), nodes[0].connect());
    publisher.publish_numbers("a", 0..2000, 500);
    let address = nodes[2].gossip;
    nodes.truncate(2);
    nodes.push(NodeProcess::start(&format!("--name n2 --bind {address} --join {}", nodes[1].gossip)));
    let mut reborn = nodes[2].subscribe("b");
    publisher.publish_numbers("a", 2000..4000, 500);
    publisher.publish("b", "welcome back");
    subscriber.expect_numbers(0..4000, 500);
    assert_eq!(reborn.message().text(), "welcome back");
    await_members(&nodes);
    eventually("the killed are seen dead", || {
        nodes[0].members("dead").ends_with(&["n3".into(), "n4".into()])
    });
}

#[test]
fn a_frozen_node_gets_exact_gaps_for_what_is_no_longer_kept() {
    const MESSAGES: u64 = 3000;
    let nodes = cluster(3, "--retain-bytes 256KiB");
    let sub = nodes[2].sub("a --json");
    nodes[2].signal(Signal::STOP);
    eventually("it is thought dead", || nodes[..2].iter().all(|node| node.members("dead") == ["n2"]));
    nodes[0].connect().publish_numbers("a", 0..MESSAGES as usize, 1000);
    eventually("the others have it all", || nodes[1].metric("delivered_total") == MESSAGES as f64);
    nodes[2].signal(Signal::CONT);
    eventually("the last message is there", || {
        sub.stdout().contains(&format!("\"seq\":{MESSAGES},")) && sub.stdout().ends_with('\n')
    });

    let mut next = 1;
    for line in sub.stdout().lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        let (first, last) = if line["type"] == "gap" { ("first", "last") } else { ("seq", "seq") };
        assert!(line[first] == next && line["sender"] == nodes[0].sender, "expected {next}: {line}");
        next = line[last].as_u64().unwrap() + 1;
    }
    assert!(nodes[2].metric("gaps_total") > 0.0);
    nodes[2].await_log("gap: messages");
    await_members(&nodes);
}

#[test]
fn what_is_published_before_the_seed_is_up_is_not_lost() {
    let placeholder = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = placeholder.local_addr().unwrap();
    let early = NodeProcess::start(&format!("--join localhost:{}", address.port()));
    early.run("pub a first").succeeds();
    drop(placeholder);
    let seed = NodeProcess::start(&format!("--bind {address} --join {address}"));
    eventually("the seed delivers it", || seed.metric("delivered_total") == 1.0);
    assert_eq!((early.get("/readyz").0, seed.get("/readyz").0), (200, 200));
}

#[test]
fn a_node_of_another_order_or_cluster_is_kept_out_and_both_sides_name_both_values() {
    let cases = [
        ("--order causal", "--order causal, and this one fifo", "--order fifo, and this one causal"),
        ("--cluster other", r#""other", and this one "rumord""#, r#""rumord", and this one "other""#),
        ("--mtu 900", "--mtu 900, and this one 1232", "--mtu 1232 or more, and this one 900"),
    ];
    for (flags, seen_by_member, seen_by_stranger) in cases {
        let member = NodeProcess::start("--log-level warn --socket-buffer 64KiB");
        let stranger = NodeProcess::start(&format!("{flags} --join {}", member.gossip));
        member.await_log(seen_by_member);
        stranger.await_log(seen_by_stranger);
        assert_eq!((stranger.get("/readyz").0, member.members("alive").len()), (503, 1));
    }
}

#[test]
fn two_live_nodes_with_one_name_get_a_warning() {
    let nodes = cluster(2, "--name twin --log-level warn");
    nodes[0].await_log("twin");
}

#[test]
fn an_ipv6_cluster_works_on_every_port() {
    if UdpSocket::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this host has no IPv6");
    }
    let nodes = cluster(3, "--bind [::1]:0 --client [::1]:0 --http [::1]:0");
    let mut subscriber = nodes[2].subscribe("a");
    nodes[1].run("pub a six").succeeds();
    assert_eq!(subscriber.message().text(), "six");
    NodeProcess::start(&format!("--join {}", nodes[0].gossip)).await_log("bind [::] to use both");
}

#[test]
fn a_wildcard_bind_needs_no_advertised_address() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("key"), rumord::Key::generate().reveal()).unwrap();
    let flags = format!("--bind 0.0.0.0:0 --key-file {}/key", dir.path().display());
    let seed = NodeProcess::start(&flags);
    // On Linux all of 127/8 is local, so a seed can be called at an address that is not its first.
    let second_address = if cfg!(target_os = "linux") { "127.0.0.2" } else { "127.0.0.1" };
    let join = |ip| NodeProcess::start(&format!("{flags} --join {ip}:{}", seed.gossip.port()));
    let (first, second) = (join("127.0.0.1"), join(second_address));
    await_members(&[seed, first, second]);
}

#[test]
fn sighup_makes_one_cluster_of_two_and_a_bad_list_changes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let (peers, config) = (dir.path().join("peers"), dir.path().join("node.toml"));
    [&peers, &config].into_iter().for_each(|path| fs::write(path, "").unwrap());
    let mut nodes = cluster(2, "--bind 127.0.0.1:0");
    nodes.push(NodeProcess::start(&format!("--name listed --peers {}", peers.display())));
    let by_config = NodeProcess::start(&format!("--name configured --config {}", config.display()));

    fs::write(&peers, "# first\nudp://seed\n").unwrap();
    nodes[2].signal(Signal::HUP);
    nodes[2].await_log("keeping the old seeds");
    assert!(nodes[2].log().contains("line 2") && nodes[2].status()["seed_reloads"] == 0);

    fs::write(&peers, format!("localhost:{}", nodes[0].gossip.port())).unwrap();
    nodes[2].signal(Signal::HUP);
    await_members(&nodes);
    fs::write(&config, format!("join = ['{}']", nodes[2].gossip)).unwrap();
    by_config.signal(Signal::HUP);
    nodes.push(by_config);
    await_members(&nodes);
    assert_eq!(nodes[2].status()["seed_reloads"], 1);
}

#[test]
fn commands_warn_on_a_node_that_has_not_found_its_cluster() {
    let silent_seed = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = silent_seed.local_addr().unwrap().to_string();
    let (lost, ready) = (NodeProcess::start(&format!("--join {address}")), NodeProcess::start(""));
    for command in ["pub a b", "snapshot", "reach --messages 1"] {
        assert!(lost.run(command).stderr.contains("has not found its cluster"), "{command}");
        assert!(!ready.run(command).stderr.contains("has not found its cluster"), "{command}");
    }
    assert!(lost.sub("a").log().contains("has not found its cluster"));
    eventually("the seed is named", || lost.get("/readyz").1.contains(&address));
    lost.run("status --ready").fails_with(&[&address]);
}
