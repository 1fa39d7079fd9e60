//! What the processes that hold the other end of standard output are doing, as Linux's `/proc` shows it.

use std::{
    fs,
    os::unix::{fs::MetadataExt, process::parent_id},
    path::{Path, PathBuf},
};

/// Parts of the names of the kernel's functions in which a thread waits for one input, and for any of several.
const READING: [&str; 3] = ["pipe_read", "pipe_wait", "unix_stream"];
const POLLING: [&str; 3] = ["poll", "select", "io_cqring"];

#[derive(Clone, Copy, PartialEq)]
pub enum Activity {
    /// They wait for input, or none of them is in sight.
    Waiting,
    Work,
    /// They may work, or wait for this process to end.
    Unclear,
}

struct ReadingProcess {
    is_parent: bool,
    /// Whether a thread is blocked in reading from this very pipe.
    reads: bool,
    /// Whether one waits for something that could be this pipe, or this process.
    may_wait: bool,
}

/// `name` is where their descriptors link to.
pub fn doing(name: &Path) -> Activity {
    let readers = Vec::from_iter(entries(Path::new("/proc")).filter_map(|process| look_at(&process, name)));
    // A shell's child inherits the pipe, so one that polls may well be the work on a line.
    if readers.iter().any(|reader| reader.reads) || readers.iter().all(|reader| reader.may_wait) {
        Activity::Waiting
    } else if readers.iter().any(|reader| reader.may_wait || reader.is_parent) {
        Activity::Unclear
    } else {
        Activity::Work
    }
}

fn look_at(process: &Path, name: &Path) -> Option<ReadingProcess> {
    let is_parent = number_of(process).filter(|&id| id != std::process::id())? == parent_id();
    // Both ends of a pipe have one name, but the link's mode tells them apart.
    let is_read_end = |link: &PathBuf| {
        fs::read_link(link).is_ok_and(|target| target == name)
            && fs::symlink_metadata(link).is_ok_and(|link| link.mode() & 0o400 != 0)
    };
    let descriptors =
        Vec::from_iter(entries(&process.join("fd")).filter(is_read_end).filter_map(|link| number_of(&link)));
    descriptors.first()?;

    let mut reader = ReadingProcess { is_parent, reads: false, may_wait: false };
    for thread in entries(&process.join("task")) {
        let read = |file| fs::read_to_string(thread.join(file)).unwrap_or_default();
        let (function, call) = (read("wchan"), read("syscall"));
        let is_in = |names: &[&str]| names.iter().any(|name| function.contains(name));
        // Some systems show the call's arguments only to a debugger.
        let is_about =
            |number: u32| call.is_empty() || call.split(' ').nth(1) == Some(&format!("{number:#x}"));
        reader.reads |= is_in(&READING) && descriptors.iter().copied().any(is_about);
        let is_hidden = matches!(&*function, "" | "0") && read("stat").contains(") S ");
        let awaits_our_end = is_parent && function == "do_wait" && is_about(std::process::id());
        reader.may_wait |= is_in(&POLLING) || is_hidden || awaits_our_end;
    }
    Some(reader)
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn number_of(path: &Path) -> Option<u32> {
    path.file_name()?.to_str()?.parse().ok()
}
