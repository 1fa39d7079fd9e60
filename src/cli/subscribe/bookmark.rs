//! Keeps a cursor file current. Each save is synced, so that is done on a thread of its own.

use std::{
    fs::{self, File, TryLockError},
    io,
    os::fd::AsFd,
    path::{Path, PathBuf},
    sync::{Arc, Condvar, Mutex, MutexGuard},
    thread,
    time::Duration,
};

use crate::{Cursor, cli::Outcome, disk, sync};

/// After kill -9, what was printed since the last save comes again. Saves are about this far apart. Output also waits
/// once `MAX_UNSAVED` messages are unsaved, which with one more buffer is the 10,000 that the manual states.
const SAVE_INTERVAL: Duration = Duration::from_millis(20);
const MAX_UNSAVED: u64 = 8000;
pub const MAX_BUFFERED: u64 = 2000;

#[derive(Default)]
struct SaveState {
    /// The place after all that is handled, and how many messages that is.
    latest: (Option<Cursor>, u64),
    saved: (Option<Cursor>, u64),
    failure: Option<String>,
    is_hurried: bool,
}

impl SaveState {
    fn is_settled(&self) -> bool {
        self.failure.is_some() || self.saved == self.latest
    }
}

/// Keeps other readers off a cursor file, since each would move the place past what the other has yet to read. The file
/// itself is replaced at each save, so the lock is on one beside it.
pub fn lock(path: &Path) -> Outcome<File> {
    let lock_path = disk::beside(&fs::canonicalize(path).unwrap_or_else(|_| path.into()), ".lock");
    let cannot = |error| format!("cannot write beside the cursor file {path:?}: {error}");
    let file = disk::private().open(lock_path).map_err(cannot)?;
    file.try_lock().map_err(|error| match error {
        TryLockError::Error(error) => cannot(error),
        TryLockError::WouldBlock => {
            format!("another `rumord sub` uses the cursor file {path:?}; give each a file of its own")
        }
    })?;
    Ok(file)
}

#[derive(Clone, Default)]
pub struct Bookmark(Arc<(Mutex<SaveState>, Condvar)>);

impl Bookmark {
    pub fn start(path: PathBuf) -> Outcome<Self> {
        let (bookmark, output) = (Self::default(), output_file()?);
        let saver = bookmark.clone();
        thread::spawn(move || saver.keep_saving(&path, output.as_ref()));
        Ok(bookmark)
    }

    /// Changes the state, and then waits while `is_so` holds, for at most `patience`.
    fn change_and_wait(
        &self,
        change: impl FnOnce(&mut SaveState),
        patience: Duration,
        is_so: impl FnMut(&mut SaveState) -> bool,
    ) -> MutexGuard<'_, SaveState> {
        let (state, changed) = &*self.0;
        let mut state = sync::lock(state);
        change(&mut state);
        changed.notify_all();
        sync::ignore_poison(changed.wait_timeout_while(state, patience, is_so)).0
    }

    /// Has the place after `handled` messages saved soon.
    pub fn move_to(&self, place: &Cursor, handled: u64) -> Outcome {
        let note = |state: &mut SaveState| {
            state.latest = (Some(place.clone()), handled);
            state.is_hurried |= handled - state.saved.1 >= MAX_UNSAVED / 4;
        };
        let is_far_ahead =
            |state: &mut SaveState| state.failure.is_none() && state.latest.1 - state.saved.1 > MAX_UNSAVED;
        let failure = self.change_and_wait(note, Duration::MAX, is_far_ahead).failure.clone();
        failure.map_or(Ok(()), |failure| Err(failure.into()))
    }

    pub fn await_saved(&self) -> Outcome {
        let state =
            self.change_and_wait(|state| state.is_hurried = true, Duration::MAX, |state| !state.is_settled());
        state.failure.clone().map_or(Ok(()), |failure| Err(failure.into()))
    }

    fn keep_saving(&self, path: &Path, output: Option<&File>) {
        loop {
            let latest =
                self.change_and_wait(|_| (), Duration::MAX, |state| state.is_settled()).latest.clone();
            // The output goes first, or after a power cut the place could be ahead of it.
            let outcome = output
                .map_or(Ok(()), File::sync_data)
                .map_err(|error| format!("cannot sync the output: {error}"))
                .and_then(|()| {
                    latest.0.iter().try_for_each(|place| place.save(path)).map_err(|error| error.to_string())
                });
            let note = |state: &mut SaveState| {
                (state.saved, state.failure) = (latest, outcome.err());
            };
            self.change_and_wait(note, SAVE_INTERVAL, |state| !state.is_hurried).is_hurried = false;
        }
    }
}

/// Standard output, if it is a file.
fn output_file() -> io::Result<Option<File>> {
    let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    if !output.metadata()?.is_file() {
        return Ok(None);
    }
    // The shell may have only just made it. Its directory can be unknown or closed to this process.
    let _ = fs::canonicalize("/dev/stdout").and_then(|path| disk::sync_name(&path));
    Ok(Some(output))
}
