//! The count in `--data-dir`: one file that is replaced whole, away from the loop.

use std::{
    fs,
    io::{self, ErrorKind},
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use super::{
    directory::create_durably,
    worker::{DiskThread, open_in_time},
};
use crate::{disk, node::base::Error, protocol::StoredCount, sync::lock, wording::Dialect};

const FILE: &str = "members";
const OPEN_TIME: Duration = Duration::from_secs(7);

pub struct CountStore {
    /// The latest, until it is on the disk. No other waits, however slow that is.
    unwritten: Arc<Mutex<Option<StoredCount>>>,
    writer: DiskThread<()>,
}

impl CountStore {
    /// Makes the directory, and returns the count that was last stored there.
    pub fn open(data_dir: &Path, dialect: &Dialect) -> Result<(Self, Option<StoredCount>), Error> {
        let (dir, path) = (data_dir.to_owned(), data_dir.join(FILE));
        let bytes = open_in_time(data_dir, dialect, OPEN_TIME, move || {
            create_durably(&dir)?;
            lock_file(&dir.join(FILE))?;
            match fs::read(dir.join(FILE)) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
                bytes => bytes.map(Some),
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
            let outcome = lock_file(&path).and_then(|_held| disk::replace(&path, &count.to_bytes()));
            match (&outcome, is_failing) {
                (Ok(()), _) => drop(lock(&latest).take_if(|latest| *latest == count)),
                (Err(error), false) => {
                    tracing::warn!("cannot store the members in {path:?}, for now: {error}")
                }
                (Err(_), true) => {}
            }
            is_failing = outcome.is_err();
        };
        Ok((Self { unwritten, writer: DiskThread::start("rumord-count", write)? }, stored))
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

/// Nodes that keep nothing else in a directory may share it. They have the same count, and take turns to write it.
fn lock_file(path: &Path) -> io::Result<fs::File> {
    let file = disk::private().open(disk::beside(path, ".lock"))?;
    file.lock().map(|()| file)
}
