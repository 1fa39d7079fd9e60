//! The commands, as a user and a shell script see them.

use std::{
    fs::{self, File, Permissions},
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, UdpSocket},
    os::unix::fs::PermissionsExt,
    process::Stdio,
};

use serde_json::{Value, json};

use crate::support::{NodeProcess, Process, Signal, cluster, eventually, rumord};

#[test]
fn the_demo_keeps_its_promises_and_draws_them() {
    let screen = Process::run(&mut rumord("demo --nodes 8"), b"").succeeds();
    for part in
        ["by the push alone", "3200 of 3200 deliveries made; 0 doubled", "Latency", "Hops", "Fan-out", "█"]
    {
        assert!(screen.contains(part), "no {part:?} in\n{screen}");
    }
}

#[test]
fn the_demo_fails_when_nothing_gets_through() {
    Process::run(&mut rumord("demo --nodes 2 --loss 1"), b"").fails_with(&[]);
}

#[test]
fn sub_json_shows_origin_and_keeps_binary_payloads() {
    let nodes = cluster(2, "");
    let mut sub = nodes[1].sub("a.* --json --count 2");
    nodes[0].run("pub a.text héllo").succeeds();
    Process::run(&mut nodes[0].tool("pub a.bytes --whole"), b"\xff\n\0").succeeds();
    let lines: Vec<Value> =
        sub.finish().succeeds().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let fields =
        |line: &Value, payload: &str| json!([line["subject"], line["sender"], line["seq"], line[payload]]);
    assert_eq!(fields(&lines[0], "payload"), json!(["a.text", nodes[0].sender, 1, "héllo"]));
    assert_eq!(fields(&lines[1], "payload_base64"), json!(["a.bytes", nodes[0].sender, 2, "/woA"]));
}

#[test]
fn pub_and_sub_pass_each_line_on_at_once_and_notice_a_dead_node() {
    let node = NodeProcess::start("");
    let (mut sub, mut publisher) = (node.sub("a"), Process::spawn(&mut node.tool("pub a")));
    publisher.child.stdin.as_ref().unwrap().write_all(b"first\nsecond is not compl").unwrap();
    eventually("the line is printed", || sub.stdout() == "first\n");
    node.signal(Signal::KILL);
    publisher.finish().fails_with(&[&node.client.to_string()]);
    sub.finish().fails_with(&[&node.client.to_string()]);
}

#[test]
fn sub_ends_quietly_when_its_reader_does() {
    let node = NodeProcess::start("");
    let mut sub = node.tool("sub a").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(sub.stdout.take());
    let mut publisher = node.connect();
    eventually("sub ends", || {
        publisher.publish("a", "x");
        sub.try_wait().unwrap().is_some()
    });
    let mut log = String::new();
    sub.stderr.take().unwrap().read_to_string(&mut log).unwrap();
    assert!(sub.wait().unwrap().success() && !log.contains("error"), "{log}");
}

#[test]
fn confirm_and_reach_name_a_frozen_member() {
    let nodes = cluster(3, "");
    nodes[0].run("pub a x --confirm --timeout 60s").succeeds();
    nodes[2].signal(Signal::STOP);
    let mut reach = Process::spawn(&mut nodes[0].tool("reach --messages 5 --timeout 1s --min-reach 0.9"));
    nodes[0].run("pub a x --confirm --timeout 500ms").fails_with(&["not confirmed", "n2"]);
    let reach = reach.finish();
    assert!(String::from_utf8_lossy(&reach.stdout).contains("n2 never answered"));
    reach.fails_with(&["below --min-reach"]);
}

#[test]
fn min_reach_fails_on_a_node_that_is_alone() {
    let node = NodeProcess::start("");
    node.run("reach --messages 1").succeeds();
    node.run("reach --messages 1 --min-reach 0.5").fails_with(&["no other live member"]);
}

#[test]
fn reach_measurements_end_with_their_clients() {
    let node = NodeProcess::start("");
    for _ in 0..5 {
        let mut client = node.connect();
        client.send("SUB r 1\r\nPUB $RUMORD.reach r 23\r\n{\"interval_ms\":3600000}\r\n");
        client.sync();
        drop(client);
        eventually("the client is gone", || node.metric("clients") == 0.0);
    }
    node.run("reach --messages 1").succeeds();
}

#[test]
fn reach_tells_push_from_repair_and_is_unseen_by_subscribers() {
    let nodes = cluster(6, "--inject-loss 0.2 --fanout 1");
    let mut subscriber = nodes[1].subscribe(">");
    let report =
        nodes[0].run("reach --messages 100 --interval 2ms --timeout 60s --min-reach 1 --json").json();
    assert_eq!(
        json!([report["nodes"], report["messages"], report["reach"], report["all_reached"]]),
        json!([6, 100, 1.0, 1.0])
    );
    // One ring through five others: the mean of 0.8^1 to 0.8^5 is 0.54.
    assert!((0.3..0.8).contains(&report["push_reach"].as_f64().unwrap()), "{report}");
    assert!(report["latency_ms"]["max"].as_f64() >= report["latency_ms"]["p50"].as_f64());
    subscriber.sync();
}

#[test]
fn reach_draws_its_histograms_beside_a_simulation_of_the_same_cluster() {
    let (dir, nodes) = (tempfile::tempdir().unwrap(), cluster(5, "--fanout 2 --name <{}>"));
    let path = dir.path().join("new/reach.svg");
    let report =
        nodes[0].run(&format!("reach --messages 20 --interval 1ms --json --svg {}", path.display())).json();
    let figure = std::fs::read_to_string(path).unwrap();
    assert!(report["loss"].is_number(), "{report}");
    for text in
        ["20 probes from &lt;n0&gt; among 5 nodes", "Simulated: the push reaches", "fan-out 2", "<polygon"]
    {
        assert!(figure.contains(text), "{text} is not in {figure}");
    }
}

#[test]
fn a_snapshot_under_traffic_balances_for_every_pair() {
    let nodes = cluster(4, "--inject-loss 0.1");
    let report = std::thread::scope(|scope| {
        for node in &nodes {
            scope.spawn(|| node.connect().publish_numbers("a", 0..20_000, 50));
        }
        eventually("traffic flows", || nodes[0].metric("delivered_total") > 0.0);
        nodes[1].run("snapshot --json").json()
    });
    let parts = report["nodes"].as_array().unwrap();
    assert!(parts.len() == 4 && parts.iter().any(|part| part["sent"] != 0));
    for (from, to) in parts.iter().flat_map(|from| parts.iter().map(move |to| (from, to))) {
        let count = |kind: &str| to[kind][from["sender"].as_str().unwrap()].as_u64().unwrap();
        assert_eq!(from["sent"], count("delivered") + count("in_flight"), "{report}");
    }
}

#[test]
fn a_snapshot_names_a_member_that_dies() {
    let nodes = cluster(3, "");
    nodes[2].signal(Signal::KILL);
    nodes[0].run("snapshot --timeout 60s").fails_with(&["n2"]);
}

#[test]
fn chat_shows_lines_on_delivery_with_control_characters_as_text() {
    let nodes = cluster(2, "--order causal");
    let listener = Process::spawn(&mut nodes[1].tool("chat --nick bo --room den"));
    listener.await_log("The order is causal");
    eventually("bo is in the room", || nodes[1].metric("subscriptions") == 2.0);
    let screen =
        Process::run(&mut nodes[0].tool("chat --nick al --room den"), b"hi\n\x1b[2Jbye\n").succeeds();
    assert_eq!(screen, "<al> hi\n<al> \\u{1b}[2Jbye\n");
    eventually("bo sees the same", || listener.stdout() == screen);
}

#[test]
fn status_lists_members_and_says_when_a_node_is_not_ready() {
    let nodes = cluster(2, "");
    let screen = nodes[0].run("status --ready").succeeds();
    assert!(
        screen
            .lines()
            .any(|line| line.starts_with("n1") && line.contains("alive") && line.contains(&nodes[1].sender))
    );
    // A round trip or a profile may come in between the two looks.
    eventually("the command and the route agree", || {
        nodes[0].run("status --json").json()["members"] == nodes[0].status()["members"]
    });

    let deaf_seed = UdpSocket::bind("127.0.0.1:0").unwrap();
    let lonely = NodeProcess::start(&format!("--join {}", deaf_seed.local_addr().unwrap()));
    lonely.run("status --ready").fails_with(&["not ready"]);
    assert_eq!((lonely.get("/healthz").0, lonely.get("/readyz").0), (200, 503));
}

#[test]
fn everyday_mistakes_get_one_clear_line() {
    let node = NodeProcess::start("");
    for (flag, addr) in [("--bind", node.gossip), ("--client", node.client), ("--http", node.http)] {
        let taken = Process::run(&mut NodeProcess::command(&format!("{flag} {addr}")), b"");
        taken.fails_with(&[flag, &addr.to_string(), "in use"]);
    }
    for flag in ["--config", "--peers", "--key-file", "--token-file"] {
        Process::run(&mut NodeProcess::command(&format!("{flag} no/such.file")), b"")
            .fails_with(&["no/such.file"]);
    }
    // Bound and not listening, so the port is ours and refuses.
    let closed = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    closed.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let closed = closed.local_addr().map(|addr| addr.as_socket().unwrap().to_string()).unwrap();
    for command in ["pub a b", "sub a", "status", "reach", "snapshot", "chat --nick a"] {
        Process::run(&mut rumord(&format!("{command} --server {closed}")), b"")
            .fails_with(&[&closed, "--server"]);
    }
}

#[test]
fn completions_know_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            Process::run(&mut rumord(&format!("completions {shell}")), b"")
                .succeeds()
                .contains("retain-bytes")
        );
    }
}

#[test]
fn json_holds_nothing_that_a_terminal_acts_on() {
    let text = "\u{9b}2J\u{202e}\u{200f}";
    let node = NodeProcess::start("");
    let mut sub = node.sub("a.* --json --count 1");
    let (headers, payload) = (format!("NATS/1.0\r\nK: {text}\r\n\r\n"), format!("é\u{7f}{text}"));
    let (mut client, sizes) =
        (node.connect(), format!("{} {}", headers.len(), headers.len() + payload.len()));
    client
        .send(format!("SUB $RUMORD.durable.d.b.{text} 1\r\nHPUB a.{text} {sizes}\r\n{headers}{payload}\r\n"));
    client.sync();
    let outputs =
        [sub.finish(), node.run("durable list --json"), node.run("status --json")].map(|run| run.succeeds());
    for output in &outputs {
        assert!(
            output.contains(r"\u009b2J\u202e\u200f") && output.chars().all(|c| c < '\u{7f}' || c == 'é'),
            "{output:?}"
        );
    }
    let line: Value = serde_json::from_str(&outputs[0]).unwrap();
    assert_eq!(
        json!([line["subject"], line["headers"], line["payload"]]),
        json!([format!("a.{text}"), [["K", text]], payload])
    );
}

#[test]
fn a_gap_that_is_told_as_an_error_does_not_end_a_command() {
    let gap = "-ERR 'Permissions Violation for Publish to \"$RUMORD.gap.00000000000000ab.3-5\": \
               not a permissions problem: rumord lost messages 3-5; subscribe to $RUMORD.gap to get events instead'\r\n";
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let run = |words: &str| {
        let mut command =
            Process::spawn(&mut rumord(&format!("{words} --server {}", listener.local_addr().unwrap())));
        let mut socket = &listener.accept().unwrap().0;
        socket.write_all(b"INFO {}\r\n").unwrap();
        for line in BufReader::new(socket).lines().map_while(Result::ok) {
            let answer = match line.split(' ').next() {
                Some("PING") => "PONG\r\n",
                Some("SUB") if !line.contains("$RUMORD.") => "MSG a 1 2\r\nhi\r\n",
                _ => continue,
            };
            let _ = socket.write_all(format!("{gap}{answer}").as_bytes());
        }
        let finished = command.finish();
        assert!(finished.stderr.contains("gap: rumord lost messages 3-5\n"), "{}", finished.stderr);
        finished
    };
    run("pub a x").succeeds();
    assert_eq!(run("request a x").succeeds(), "hi\n");
    assert_eq!(run("reply a --count 1").succeeds(), "hi\n");
    assert_eq!(run("sub a --count 1").succeeds(), "hi\n");
}

#[test]
fn a_key_that_is_redirected_to_a_file_is_not_left_readable_by_all() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("key");
    let file = File::create(&path).unwrap();
    file.set_permissions(Permissions::from_mode(0o644)).unwrap();
    assert!(rumord("keygen").stdout(file).status().unwrap().success());
    assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn version_tells_the_wire_version_of_a_nodes_datagrams() {
    let seed = UdpSocket::bind("127.0.0.1:0").unwrap();
    seed.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let _node = NodeProcess::start(&format!("--join {}", seed.local_addr().unwrap()));
    let mut datagram = [0; 2048];
    seed.recv(&mut datagram).unwrap();
    let (release, wire) = (env!("CARGO_PKG_VERSION"), datagram[2]);

    let run = |words| Process::run(&mut rumord(words), b"");
    assert_eq!(run("version").succeeds(), format!("rumord {release}\nwire {wire}\n"));
    assert_eq!(run("version --json").json(), json!({ "version": release, "wire": wire }));
}

#[test]
fn a_check_fails_even_if_nobody_reads_its_output() {
    let deaf_seed = UdpSocket::bind("127.0.0.1:0").unwrap();
    let node = NodeProcess::start(&format!("--join {}", deaf_seed.local_addr().unwrap()));
    let (_, closed) = std::io::pipe().unwrap();
    assert_eq!(node.tool("status --ready").stdout(closed).output().unwrap().status.code(), Some(1));
}
