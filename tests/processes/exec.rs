//! `rumord sub --exec`.

use std::{fs, path::Path, process::Command};

use tempfile::tempdir;

use crate::{
    history::{lines, publish, read},
    support::{MIB, NodeProcess, Process, Signal, eventually},
};

/// Waits until the test has made the file `go`.
const AWAIT_GO: &str = "until [ -e go ] || [ ! -d \"$PWD\" ]; do sleep 0.02; done";

fn exec(node: &NodeProcess, directory: &Path, flags: &str, script: &str) -> Process {
    let mut command = node.tool(&format!("sub {flags}"));
    let sub = Process::spawn(
        command.args(["--exec", script]).env("BINARY", env!("CARGO_BIN_EXE_rumord")).current_dir(directory),
    );
    sub.await_log("subscribed");
    sub
}

#[test]
fn the_command_gets_the_message_as_data_and_can_call_rumord() {
    let (node, directory) = (NodeProcess::start(""), tempdir().unwrap());
    let script = r#"echo "$RUMORD_MSG_SUBJECT $RUMORD_MSG_REPLY $RUMORD_MSG_SENDER $RUMORD_MSG_SEQ $(cat)"; "$BINARY" node --check >/dev/null"#;
    for (seq, flags) in [(1, ""), (2, "--queue workers")] {
        let mut sub = exec(&node, directory.path(), &format!("a.* --count 1 {flags}"), script);
        node.connect().exchange("PUB a.$(id);' inbox 4\r\n`id`\r\n");
        let finished = sub.finish();
        assert_eq!(finished.stderr, "subscribed to a.*\n");
        assert_eq!(finished.succeeds(), format!("a.$(id);' inbox {} {seq} `id`\n", node.sender));
    }
    assert_eq!(node.run("sub a --exec=").status.code(), Some(2));
}

#[test]
fn a_failure_leaves_the_cursor_before_its_message() {
    let (node, directory) = (NodeProcess::start(""), tempdir().unwrap());
    let mut sub =
        exec(&node, directory.path(), "a --cursor cursor", "n=$(cat); [ $n != 3 ] || exit 7; echo $n");
    publish(&node, 0..10);
    let finished = sub.finish();
    assert_eq!(finished.stdout, lines(0..3).as_bytes());
    finished.fails_with(&["status: 7", "message 4 of", "next run"]);
    assert_eq!(read(&node, &directory.path().join("cursor"), 7), lines(3..10));
}

#[test]
fn without_a_cursor_a_failed_command_is_run_again() {
    let (node, directory) = (NodeProcess::start(""), tempdir().unwrap());
    let mut sub = exec(&node, directory.path(), "a --count 3", "[ -e go ] && cat && echo");
    publish(&node, 0..3);
    sub.await_log("trying again");
    fs::write(directory.path().join("go"), "").unwrap();
    assert_eq!(sub.finish().succeeds(), lines(0..3));
}

#[test]
fn a_signal_waits_for_the_command_and_for_all_that_a_group_has_given() {
    for (flags, handled) in [("--cursor cursor", 1), ("--queue workers", 5)] {
        let (node, directory) = (NodeProcess::start(""), tempdir().unwrap());
        let mut sub = exec(
            &node,
            directory.path(),
            &format!("a {flags}"),
            &format!("echo busy >&2; {AWAIT_GO}; cat; echo"),
        );
        publish(&node, 0..5);
        sub.await_log("busy");
        sub.signal(Signal::TERM);
        sub.await_log("signal");
        fs::write(directory.path().join("go"), "").unwrap();
        assert_eq!(sub.finish().stdout, lines(0..handled).as_bytes());
        if handled < 5 {
            assert_eq!(read(&node, &directory.path().join("cursor"), 4), lines(1..5));
        }
    }
}

#[test]
fn a_slow_command_that_does_not_read_its_large_input_misses_nothing() {
    let (node, directory) = (NodeProcess::start("--ping-interval 500ms"), tempdir().unwrap());
    let script = format!("{AWAIT_GO}; echo $RUMORD_MSG_SEQ");
    let subs = ["", "--queue workers"]
        .map(|flags| exec(&node, directory.path(), &format!("a --count 6 {flags}"), &script));
    // The node drops this one, which neither reads nor answers, so by then the others have been as slow for as long.
    let mut publisher = node.connect();
    publisher.publish_numbers("a", 0..6, MIB);
    eventually("all is delivered", || node.metric("delivered_total") == 6.0);
    eventually("the silent client is dropped", || node.metric("clients") <= 2.0);
    fs::write(directory.path().join("go"), "").unwrap();
    for mut sub in subs {
        assert_eq!(sub.finish().succeeds(), lines(1..7));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_hangup_that_is_ignored_stays_so() {
    let node = NodeProcess::start("");
    let plain = node.tool("sub a --queue workers --count 1 --exec cat");
    let mut sub = Process::spawn(Command::new("nohup").arg(plain.get_program()).args(plain.get_args()));
    sub.await_log("subscribed");
    sub.signal(Signal::HUP);
    publish(&node, 0..1);
    assert_eq!(sub.finish().succeeds(), "0");
}
