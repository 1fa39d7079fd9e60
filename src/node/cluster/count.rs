//! The count in `--data-dir`: one file that is replaced whole, away from the loop.

use std::{
    io::ErrorKind,
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use super::{
    directory::Directory,
    worker::{Worker, open_in_time},
};
use crate::{
    node::base::Error,
    protocol::{Files, StoredCount},
};

/// It has a lock of its own, since only a voter locks the directory above.
const SUBDIRECTORY: &str = "members";
const FILE: &str = "count";
const OPEN_TIME: Duration = Duration::from_secs(7);

pub struct CountStore {
    /// The latest, until it is on the disk. No other waits, however slow that is.
    unwritten: Arc<Mutex<Option<StoredCount>>>,
    writer: Worker<()>,
}

impl CountStore {
    /// Makes and locks the directory, and returns the count that was last stored there.
    pub fn open(data_dir: &Path) -> Result<(Self, Option<StoredCount>), Error> {
        let dir = data_dir.join(SUBDIRECTORY);
        let path = dir.join(FILE);
        let (directory, bytes) = open_in_time(data_dir, OPEN_TIME, move || {
            let directory = Directory::open(&dir)?;
            match directory.read(FILE, 0..u64::MAX) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok((directory, None)),
                bytes => Ok((directory, Some(bytes?))),
            }
        })?;
        let stored = bytes.map(|bytes| StoredCount::from_bytes(&bytes)).transpose().map_err(|fault| {
            Error::Config(format!(
                "{path:?} {fault}; delete it, and the node learns the members from its peers"
            ))
        })?;

        let unwritten = Arc::new(Mutex::new(None::<StoredCount>));
        let (latest, mut is_failing) = (Arc::clone(&unwritten), false);
        let write = move |()| {
            let Some(count) = lock(&latest).clone() else { return };
            let outcome = directory.replace(FILE, &count.to_bytes());
            match (&outcome, is_failing) {
                (Ok(()), _) => drop(lock(&latest).take_if(|latest| *latest == count)),
                (Err(error), false) => {
                    tracing::warn!("cannot store the members in {path:?}, for now: {error}")
                }
                (Err(_), true) => {}
            }
            is_failing = outcome.is_err();
        };
        Ok((Self { unwritten, writer: Worker::start("rumord-count", write)? }, stored))
    }

    pub fn write(&self, count: StoredCount) {
        *lock(&self.unwritten) = Some(count);
        self.writer.send(());
    }

    /// Due about once a second.
    pub fn retry(&self) {
        if lock(&self.unwritten).is_some() {
            self.writer.send(());
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
