//! What is synced, in which order, and who may read it.
#![cfg(all(target_os = "linux", target_env = "gnu"))]

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use rustix::io::Errno;
use tempfile::tempdir;

use crate::{
    history::{publish, read},
    support::{NodeProcess, Process},
};

fn build_spy(directory: &Path) -> PathBuf {
    let spy = directory.join("syncs.so");
    Process::run(
        Command::new("cc").args(["-shared", "-fPIC", "tests/processes/syncs.c", "-o"]).arg(&spy),
        b"",
    )
    .succeeds();
    spy
}

#[test]
fn the_output_is_synced_before_the_cursor_and_the_directory_after_it() {
    let (node, directory) = (NodeProcess::start(""), tempdir().unwrap());
    let root = directory.path().canonicalize().unwrap();
    read(&node, &root.join("cursor"), 0);
    publish(&node, 0..3);
    let mut sub = node.tool("sub a --cursor cursor --count 3");
    sub.current_dir(&root)
        .env("LD_PRELOAD", build_spy(&root))
        .stdout(File::create(root.join("out")).unwrap());
    let log = String::from_utf8(sub.output().unwrap().stderr).unwrap().replace(root.to_str().unwrap(), ".");
    let log = log.replace("subscribed to a\n", "");
    assert!(log.ends_with("sync ./out\nsync ./cursor.new\nsync .\n"), "{log}");
}

#[test]
fn a_file_system_that_cannot_sync_directories_will_do_but_one_that_fails_will_not() {
    let directory = tempdir().unwrap();
    let spy = build_spy(directory.path());
    let with = |errno: Errno, mut command: Command| {
        command
            .current_dir(&directory)
            .env("LD_PRELOAD", &spy)
            .env("DIRECTORY_ERRNO", errno.raw_os_error().to_string());
        command
    };
    let voter =
        || NodeProcess::command("--name a --order total --voters a --retain-disk 64MB --data-dir new/data");
    let node = NodeProcess::spawn(&mut with(Errno::INVAL, voter()));
    publish(&node, 0..1);
    let sub = |errno| Process::run(&mut with(errno, node.tool("sub a --cursor cursor --count 0")), b"");
    sub(Errno::INVAL).succeeds();
    sub(Errno::IO).fails_with(&["cursor file", "Input/output"]);
    drop(node);
    Process::run(&mut with(Errno::IO, voter()), b"").fails_with(&["Input/output"]);
}

#[test]
fn a_new_cursor_file_is_private_and_an_old_one_keeps_its_permissions() {
    let (node, directory) = (NodeProcess::start(""), tempdir().unwrap());
    let mode = |name: &str| fs::metadata(directory.path().join(name)).unwrap().permissions().mode() & 0o777;
    let cursor = directory.path().join("cursor");
    read(&node, &cursor, 0);
    assert_eq!((mode("cursor"), mode("cursor.lock")), (0o600, 0o600));
    fs::set_permissions(&cursor, Permissions::from_mode(0o700)).unwrap();
    publish(&node, 0..1);
    read(&node, &cursor, 1);
    assert_eq!(mode("cursor"), 0o700);
}
