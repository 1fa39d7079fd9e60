//! `rumord sub --cursor` in front of a program that may not handle what it is given.
#![cfg(target_os = "linux")]

use std::{
    fs,
    io::{self, Read},
    os::{fd::OwnedFd, unix::net::UnixStream},
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, kill_process};
use tempfile::{TempDir, tempdir};

use crate::{
    history::{lines, publish, read},
    support::{NodeProcess, Signal, eventually},
};

/// A node on which 500 lines wait for a cursor.
struct Scene {
    node: NodeProcess,
    directory: TempDir,
}

/// The ends to read and to write, of each kind of channel.
fn channels() -> [(OwnedFd, OwnedFd); 2] {
    let (pipe, unix) = (io::pipe().unwrap(), UnixStream::pair().unwrap());
    [(pipe.0.into(), pipe.1.into()), (unix.0.into(), unix.1.into())]
}

#[track_caller]
fn finish(mut child: Child) {
    eventually("the process ends", || child.try_wait().unwrap().is_some());
}

impl Scene {
    fn new() -> Self {
        let scene = Self { node: NodeProcess::start(""), directory: tempdir().unwrap() };
        read(&scene.node, &scene.directory.path().join("cursor"), 0);
        publish(&scene.node, 0..500);
        scene
    }

    fn sub(&self, flags: &str, output: impl Into<Stdio>) -> Child {
        let mut sub = self.node.tool(&format!("sub a --cursor cursor {flags}"));
        sub.current_dir(&self.directory).stdout(output).stderr(Stdio::null()).spawn().unwrap()
    }

    fn pipeline(&self, flags: &str, (input, output): (OwnedFd, OwnedFd), script: &str) -> [Child; 2] {
        let consumer =
            Command::new("sh").args(["-c", script]).current_dir(&self.directory).stdin(input).spawn();
        [self.sub(flags, output), consumer.unwrap()]
    }

    fn file(&self, name: &str) -> String {
        fs::read_to_string(self.directory.path().join(name)).unwrap_or_default()
    }

    /// The line with which the next run begins.
    fn next(&self) -> usize {
        publish(&self.node, 500..501);
        read(&self.node, &self.directory.path().join("cursor"), 1).trim().parse().unwrap()
    }
}

#[test]
fn what_head_has_read_and_not_printed_comes_again() {
    for flags in ["", "--count 500", "--count 7"] {
        for channel in channels() {
            let scene = Scene::new();
            scene.pipeline(flags, channel, "head -n 5 >out").into_iter().for_each(finish);
            assert_eq!(scene.file("out"), lines(0..5));
            assert!(scene.next() <= 5);
        }
    }
}

#[test]
fn a_reader_that_reads_to_the_end_gets_nothing_twice() {
    for (count, script) in
        [(1, "cat >out"), (500, "cat >out"), (3, "while read -r l; do sleep 0.2; echo $l; done >out")]
    {
        for channel in channels() {
            let scene = Scene::new();
            scene.pipeline(&format!("--count {count}"), channel, script).into_iter().for_each(finish);
            assert_eq!((scene.file("out"), scene.next()), (lines(0..count), count));
        }
    }
}

#[test]
fn the_last_line_comes_again_if_its_reader_dies_over_it_however_late() {
    for channel in channels() {
        let scene = Scene::new();
        scene
            .pipeline("--count 2", channel, "read -r l; read -r l; l=$(sleep 1); exit 1")
            .into_iter()
            .for_each(finish);
        assert!(scene.next() <= 1);
    }
}

#[test]
fn a_signal_leaves_the_place_at_the_line_that_a_slow_reader_works_on() {
    let script = "while read -r l; do echo $l >at; [ $l != 40 ] || exec sleep 90; done";
    let scene = Scene::new();
    let [pipe, ..] = channels();
    let [sub, mut consumer] = scene.pipeline("", pipe, script);
    eventually("it works on line 40", || scene.file("at") == "40\n");
    kill_process(Pid::from_child(&sub), Signal::TERM).unwrap();
    finish(sub);
    consumer.kill().unwrap();
    finish(consumer);
    assert!((1..=40).contains(&scene.next()));
}

#[test]
fn a_pipeline_that_is_stopped_has_made_progress() {
    let scene = Scene::new();
    let [pipe, ..] = channels();
    let [sub, consumer] = scene.pipeline("", pipe, "exec cat >out");
    eventually("all is through", || scene.file("out") == lines(0..500));
    kill_process(Pid::from_child(&sub), Signal::TERM).unwrap();
    [sub, consumer].into_iter().for_each(finish);
    assert!(scene.next() >= 499);
}

#[test]
fn what_a_reader_has_passed_on_comes_again_if_it_then_dies() {
    let scene = Scene::new();
    let [pipe, ..] = channels();
    let filter = "for _ in $(seq 20); do read -r l; done";
    scene.pipeline("", pipe, filter).into_iter().for_each(finish);
    assert_eq!(scene.next(), 0);
}

#[test]
fn a_parent_that_reads_only_after_the_end_is_not_kept_waiting_and_loses_nothing() {
    let scene = Scene::new();
    let ((mut input, output), mut text) = (io::pipe().unwrap(), String::new());
    finish(scene.sub("--count 500", output));
    input.read_to_string(&mut text).unwrap();
    assert_eq!((text, scene.next()), (lines(0..500), 0));
}
