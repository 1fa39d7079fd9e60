//! Keeps a cursor file current. Each save is synced, so that is done on a thread of its own.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::Duration,
};

use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
    low_level::emulate_default_handler,
};

use crate::{Cursor, cli::Outcome};

/// After kill -9, what was printed since the last save comes again. That is about this long, and output waits once it is
/// so many messages, which leaves room for one more buffer within the 10,000 that the manual states.
const SAVE_INTERVAL: Duration = Duration::from_millis(20);
const MAX_UNSAVED: u64 = 8000;
pub const MAX_BUFFERED: u64 = 2000;
/// After a signal, how long output that is blocked or a disk that hangs is waited for.
const EXIT_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
struct State {
    /// The place after all that is written out, and how many messages that is.
    latest: (Option<Cursor>, u64),
    saved: (Option<Cursor>, u64),
    failure: Option<String>,
    is_writing: bool,
    is_hurried: bool,
    is_ending: bool,
}

impl State {
    fn is_settled(&self) -> bool {
        self.failure.is_some() || self.saved == self.latest
    }
}

/// Keeps other readers off a cursor file, since each would move the place past what the other has yet to read. The file
/// itself is replaced at each save, so the lock is on one beside it.
pub fn lock(path: &Path) -> Outcome<File> {
    let mut lock_path = fs::canonicalize(path).unwrap_or_else(|_| path.into()).into_os_string();
    lock_path.push(".lock");
    let cannot = |error| format!("cannot write beside the cursor file {path:?}: {error}");
    let file = File::create(lock_path).map_err(cannot)?;
    file.try_lock().map_err(|error| match error {
        TryLockError::Error(error) => cannot(error),
        TryLockError::WouldBlock => {
            format!("another `rumord sub` uses the cursor file {path:?}; give each a file of its own")
        }
    })?;
    Ok(file)
}

#[derive(Clone, Default)]
pub struct Bookmark(Arc<(Mutex<State>, Condvar)>);

impl Bookmark {
    pub fn start(path: PathBuf) -> Outcome<Self> {
        let bookmark = Self::default();
        let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM])
            .map_err(|error| format!("cannot handle signals: {error}"))?;
        let [saver, ender] = [(); 2].map(|()| bookmark.clone());
        thread::spawn(move || saver.keep_saving(&path));
        thread::spawn(move || signals.forever().for_each(|signal| ender.end(signal)));
        Ok(bookmark)
    }

    /// Changes the state, and then waits while it is so, for `patience` at most.
    fn change_and_wait(
        &self,
        change: impl FnOnce(&mut State),
        patience: Duration,
        is_so: impl FnMut(&mut State) -> bool,
    ) -> MutexGuard<'_, State> {
        let (state, changed) = &*self.0;
        let mut state = state.lock().unwrap_or_else(PoisonError::into_inner);
        change(&mut state);
        changed.notify_all();
        changed.wait_timeout_while(state, patience, is_so).unwrap_or_else(PoisonError::into_inner).0
    }

    /// Runs `write`, after which `printed` messages are out and `place` is the one to save.
    pub fn move_after(
        &self,
        write: impl FnOnce() -> io::Result<()>,
        place: &Cursor,
        printed: u64,
    ) -> Outcome {
        self.change_and_wait(|_| (), Duration::MAX, |state| state.is_ending).is_writing = true;
        let written = write();
        let note = |state: &mut State| {
            state.is_writing = false;
            if written.is_ok() {
                state.latest = (Some(place.clone()), printed);
                state.is_hurried |= printed - state.saved.1 >= MAX_UNSAVED / 4;
            }
        };
        let is_far_ahead =
            |state: &mut State| state.failure.is_none() && state.latest.1 - state.saved.1 > MAX_UNSAVED;
        let failure = self.change_and_wait(note, Duration::MAX, is_far_ahead).failure.clone();
        failure.map_or(Ok(written?), |failure| Err(failure.into()))
    }

    pub fn await_saved(&self) -> Outcome {
        let state =
            self.change_and_wait(|state| state.is_hurried = true, Duration::MAX, |state| !state.is_settled());
        state.failure.clone().map_or(Ok(()), |failure| Err(failure.into()))
    }

    fn keep_saving(&self, path: &Path) {
        loop {
            let latest =
                self.change_and_wait(|_| (), Duration::MAX, |state| state.is_settled()).latest.clone();
            let outcome = latest.0.iter().try_for_each(|place| place.save(path));
            let note = |state: &mut State| {
                (state.saved, state.failure) = (latest, outcome.err().map(|error| error.to_string()));
            };
            self.change_and_wait(note, SAVE_INTERVAL, |state| !state.is_hurried).is_hurried = false;
        }
    }

    /// Ends the process with the file at exactly what has been written out.
    fn end(&self, signal: i32) {
        let stop = |state: &mut State| (state.is_ending, state.is_hurried) = (true, true);
        drop(self.change_and_wait(stop, EXIT_PATIENCE, |state| state.is_writing || !state.is_settled()));
        // It fails only for a signal that it does not know.
        let _ = emulate_default_handler(signal);
    }
}
