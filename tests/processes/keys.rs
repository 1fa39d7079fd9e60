//! Cluster keys and the client token.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Instant,
};

use rumord::Key;

use crate::support::{
    Client, NodeProcess, PATIENCE, Process, Signal, await_members, cluster, eventually, rumord,
};

#[test]
fn keys_rotate_under_load_while_one_node_is_down() {
    let dir = tempfile::tempdir().unwrap();
    let file = |index: usize| dir.path().join(format!("n{index}"));
    let (old, new) = (Key::generate().reveal(), Key::generate().reveal());
    (0..4).for_each(|index| fs::write(file(index), &old).unwrap());
    let nodes = cluster(4, &format!("--key-file {}/{{}}", dir.path().display()));
    let subscribers: Vec<_> = nodes.iter().map(|node| node.subscribe("a")).collect();
    let reload = |index: usize, keys: &[&str]| {
        let before = nodes[index].metric("key_reloads_total");
        fs::write(file(index), keys.join("\n")).unwrap();
        nodes[index].signal(Signal::HUP);
        eventually("the keys are reloaded", || nodes[index].metric("key_reloads_total") > before);
    };

    nodes[3].signal(Signal::STOP);
    let (rotated, started) = (AtomicBool::new(false), Instant::now());
    let published = thread::scope(|scope| {
        let load = scope.spawn(|| {
            let (mut publisher, mut count) = (nodes[0].connect(), 0);
            while !rotated.load(Relaxed) && started.elapsed() < PATIENCE && count < 100_000 {
                publisher.publish_numbers("a", count..count + 5, 20);
                publisher.sync();
                count += 5;
            }
            count
        });
        for keys in [&[&old[..], &new][..], &[&new, &old], &[&new]] {
            (0..3).for_each(|index| reload(index, keys));
        }
        rotated.store(true, Relaxed);
        load.join().unwrap()
    });
    nodes[3].signal(Signal::CONT);
    reload(3, &[&new]);

    subscribers.into_iter().for_each(|mut subscriber| subscriber.expect_numbers(0..published, 20));
    await_members(&nodes);
    for node in &nodes {
        let shown = node.log() + &node.get("/status").1 + &node.get("/metrics").1;
        assert!(!shown.contains(&old[..16]) && !shown.contains(&new[..16]));
    }
}

#[test]
fn a_bad_key_file_leaves_the_old_keys_in_force() {
    let dir = tempfile::tempdir().unwrap();
    let (path, key) = (dir.path().join("key"), Key::generate().reveal());
    fs::write(&path, &key).unwrap();
    let nodes = cluster(2, &format!("--key-file {}", path.display()));
    fs::write(&path, format!("{}\n{}", Key::generate().reveal(), &key[1..])).unwrap();
    nodes[0].signal(Signal::HUP);
    nodes[0].await_log("keeping the old keys");
    assert!(nodes[0].log().contains("line 2") && !nodes[0].log().contains(&key[1..17]));
    let mut subscriber = nodes[1].subscribe("a");
    nodes[0].run("pub a still").succeeds();
    assert_eq!(subscriber.message().text(), "still");
}

#[test]
fn a_node_with_another_key_or_none_is_kept_out() {
    let dir = tempfile::tempdir().unwrap();
    let flag = |name: &str| {
        fs::write(dir.path().join(name), Key::generate().reveal()).unwrap();
        format!("--key-file {}", dir.path().join(name).display())
    };
    let member = NodeProcess::start(&flag("ours"));
    let mut subscriber = member.subscribe(">");
    for key in [flag("theirs"), String::new()] {
        let before = member.metric("dropped_datagrams_total");
        let stranger = NodeProcess::start(&format!("{key} --join {}", member.gossip));
        stranger.run("pub a intrusion").succeeds();
        eventually("it has knocked a few times", || member.metric("dropped_datagrams_total") >= before + 3.0);
        assert_eq!(
            (stranger.get("/readyz").0, stranger.members("alive").len(), member.members("alive").len()),
            (503, 1, 1)
        );
    }
    member.await_log("key");
    subscriber.sync();
}

#[test]
fn the_token_guards_the_client_port() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("token");
    fs::write(&path, "\u{feff}s3\"cret\r\n").unwrap();
    let node = NodeProcess::start(&format!("--token-file {}", path.display()));
    let mut silent = Client::open(node.client);
    let refused = ["-ERR 'Authorization Violation'", "EOF"];
    assert_eq!(Client::open(node.client).exchange("SUB > 1\r\n"), refused);
    assert_eq!(Client::open(node.client).exchange("PUB a 1000000\r\n"), refused);
    assert_eq!(Client::connect(node.client, ",\"auth_token\":\"s3\"").exchange(""), refused);
    Client::connect(node.client, ",\"auth_token\":\"s3\\\"cret\"").sync();
    node.run("status").fails_with(&["Authorization Violation", "--token-file"]);
    Process::run(node.tool("pub a b").arg("--token-file").arg(&path), b"").succeeds();
    Client::connect(node.client, ",\"auth_token\":\"s3\\\"cret\\n\"").sync();
    fs::write(&path, "wrong").unwrap();
    Process::run(node.tool("status").arg("--token-file").arg(&path), b"")
        .fails_with(&["does not take the token in", path.to_str().unwrap()]);
    assert_eq!(silent.line(), "-ERR 'Authentication Timeout'");
    assert!(!node.log().contains("cret"));
}

#[test]
fn a_key_file_that_does_not_answer_keeps_no_node_from_ending() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("key");
    fs::write(&path, Key::generate().reveal()).unwrap();
    let mut node = NodeProcess::start(&format!("--key-file {}", path.display()));
    fs::remove_file(&path).unwrap();
    Process::run(std::process::Command::new("mkfifo").arg(&path), b"").succeeds();
    node.signal(Signal::HUP);
    // This returns once the node reads the pipe, which then stays silent.
    let _silent = fs::File::create(&path).unwrap();
    node.signal(Signal::TERM);
    node.finish().succeeds();
}

#[test]
fn keygen_writes_a_private_file_once_and_a_node_warns_of_an_open_one() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("key");
    let run = |words: &str| Process::run(rumord(words).arg(&path), b"");
    assert_eq!(run("keygen --out").succeeds(), "");
    let key = fs::read(&path).unwrap();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    run("keygen --out").fails_with(&["is there already"]);
    assert_eq!(fs::read(&path).unwrap(), key);

    assert_eq!(run("node --check --key-file").stderr, "");
    for (mode, warning) in [(0o644, "can read the key file"), (0o666, "can write the key file")] {
        fs::set_permissions(&path, fs::Permissions::from_mode(mode)).unwrap();
        let checked = run("node --check --key-file");
        assert!(checked.status.success() && checked.stderr.contains(warning), "{}", checked.stderr);
    }
}
