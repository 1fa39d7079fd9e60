//! A standard error that nobody reads, and `--log-file`.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    net::TcpStream,
    os::{fd::OwnedFd, unix::net::UnixStream},
};

use crate::support::{NodeProcess, PATIENCE, Process, Signal, eventually};

/// A node whose log has overflowed, and the end of its standard error that is not being read.
fn node_with_full_log() -> (NodeProcess, UnixStream) {
    let (unread, stderr) = UnixStream::pair().unwrap();
    let mut command = NodeProcess::command("--log-level debug");
    let node = NodeProcess::of(Process::spawn_with_stderr(&mut command, OwnedFd::from(stderr).into()));
    eventually("lines are dropped", || {
        // Each client makes a line.
        for _ in 0..10 {
            (0..50).for_each(|_| drop(TcpStream::connect(node.client).unwrap()));
            node.connect().sync();
        }
        node.metric("dropped_log_lines_total") > 0.0
    });
    (node, unread)
}

#[test]
fn a_node_whose_log_is_not_read_delivers_and_ends() {
    let (mut node, _unread) = node_with_full_log();
    let mut subscriber = node.subscribe("a");
    node.run("pub a awake").succeeds();
    assert_eq!(subscriber.message().text(), "awake");
    node.signal(Signal::TERM);
    node.finish().succeeds();
}

#[test]
fn a_log_that_is_read_again_says_how_much_it_has_lost() {
    let (_node, unread) = node_with_full_log();
    unread.set_read_timeout(Some(PATIENCE)).unwrap();
    assert!(
        BufReader::new(unread).lines().any(|line| line.unwrap().contains("log lines, since standard error"))
    );
}

#[test]
fn a_log_file_that_is_full_is_moved_aside() {
    let directory = tempfile::tempdir().unwrap();
    let [log, older] = ["log", "log.1"].map(|name| directory.path().join(name));
    let node = NodeProcess::start(&format!("--log-file {}", log.display()));
    let has = |text: &str| fs::read_to_string(&log).is_ok_and(|log| log.contains(text));
    eventually("the start is logged", || has("gossip on"));
    assert!(!older.exists());

    File::options().write(true).open(&log).unwrap().set_len(16 << 20).unwrap();
    node.signal(Signal::HUP);
    eventually("the signal is logged", || has("SIGHUP"));
    assert!(!has("gossip on") && fs::read_to_string(older).unwrap().contains("gossip on"));

    let into_nowhere = format!("--log-file {}/missing/log", directory.path().display());
    Process::run(&mut NodeProcess::command(&into_nowhere), b"").fails_with(&["--log-file", "missing/log"]);
}
