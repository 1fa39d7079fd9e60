//! Puts off the end by a signal, so that `sub` can first settle what has been handled.

use std::{fs, sync::OnceLock, thread, time::Duration};

use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
    low_level::emulate_default_handler,
};

use crate::cli::{Outcome, terminal};

static FIRST: OnceLock<i32> = OnceLock::new();

/// From now on, the process outlives a signal until [`obey`], a second signal, or the end of its `patience`, if it has one.
pub fn defer(patience: Option<Duration>) -> Outcome {
    let endings = [SIGINT, SIGTERM].into_iter().chain((!is_hangup_ignored()).then_some(SIGHUP));
    let mut signals = Signals::new(endings).map_err(|error| format!("cannot handle signals: {error}"))?;
    thread::spawn(move || {
        for signal in &mut signals {
            match (FIRST.set(signal), patience) {
                (Err(_), _) => obey(),
                (Ok(()), None) => {
                    terminal::note("ending once the work at hand is done; a second signal ends at once")
                }
                (Ok(()), Some(patience)) => drop(thread::spawn(move || {
                    thread::sleep(patience);
                    obey();
                })),
            }
        }
    });
    Ok(())
}

/// Whether SIGHUP is ignored, as under `nohup`. Installing a handler would undo that.
fn is_hangup_ignored() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask & (1 << (SIGHUP - 1)) != 0)
}

pub fn has_come() -> bool {
    FIRST.get().is_some()
}

/// Ends the process, if a signal has come.
pub fn obey() {
    // It fails only for a signal that it does not know.
    let _ = FIRST.get().copied().map(emulate_default_handler);
}
