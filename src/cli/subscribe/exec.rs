//! Runs the command of `--exec` for a message. It knows nothing of places.

use std::{
    ffi::OsStr,
    fs::File,
    io,
    os::unix::fs::FileExt,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use super::{events::MessageView, signals};
use crate::cli::terminal;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const SIGNAL_CHECK: Duration = Duration::from_millis(50);

/// The error says how it has failed, and for which message.
pub fn run(command: &OsStr, message: &MessageView<'_>, input: &[u8]) -> Result<(), String> {
    let (sender, seq) =
        message.metadata.map(|known| (known.sender.to_string(), known.seq.to_string())).unzip();
    // With `MSG_`, none of them looks to a node like a setting or a slip of one.
    let variables = [
        ("RUMORD_MSG_SUBJECT", Some(message.subject)),
        ("RUMORD_MSG_REPLY", message.reply),
        ("RUMORD_MSG_SENDER", sender.as_deref()),
        ("RUMORD_MSG_SEQ", seq.as_deref()),
    ];
    let variables = variables.map(|(name, value)| (name, value.unwrap_or_default()));
    // Unlike a pipe, a file need not be read, and is whole even if this process is killed.
    let status = nameless_file().and_then(|file| {
        file.write_all_at(input, 0)?;
        Command::new("/bin/sh").arg("-c").arg(command).envs(variables).stdin(file).status()
    });
    let cause = match status {
        Ok(status) if status.success() => return Ok(()),
        Ok(status) => status.to_string(),
        Err(error) => format!("cannot start /bin/sh: {error}"),
    };
    let which = sender
        .zip(seq)
        .map_or("a message".into(), |(sender, seq)| format!("message {seq} of sender {sender}"));
    Err(format!("the command failed ({cause}) for {which} on {}", message.subject))
}

/// Runs it again and again, until it succeeds or a signal comes.
pub fn insist(command: &OsStr, message: &MessageView<'_>, input: &[u8]) -> Result<(), String> {
    let mut pause = FIRST_PAUSE;
    while let Err(fault) = run(command, message, input) {
        if !signals::has_come() {
            terminal::note(&format!("{fault}; trying again in {pause:?}"));
        }
        let failed = Instant::now();
        while failed.elapsed() < pause {
            if signals::has_come() {
                return Err(fault);
            }
            thread::sleep(SIGNAL_CHECK);
        }
        pause = LONGEST_PAUSE.min(2 * pause);
    }
    Ok(())
}

/// It is in memory, since a container may have no directory to write to.
#[cfg(target_os = "linux")]
fn nameless_file() -> io::Result<File> {
    Ok(rustix::fs::memfd_create("payload", rustix::fs::MemfdFlags::CLOEXEC)?.into())
}

#[cfg(not(target_os = "linux"))]
fn nameless_file() -> io::Result<File> {
    tempfile::tempfile()
}
