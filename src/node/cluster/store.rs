//! A voter's state: one file that is replaced whole, away from the loop.

use std::{
    io::ErrorKind,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use super::{
    directory::DataDirectory,
    worker::{DiskThread, open_in_time},
};
use crate::{
    node::{
        base::Error,
        bridge::{Command, Inbox},
    },
    protocol::Files,
    wording::Dialect,
};

const STATE_FILE: &str = "voter.state";
const OPEN_TIME: Duration = Duration::from_secs(7);

/// Writes states in the order given, and reports each with [`Command::Persisted`].
pub struct Store {
    pub dir: PathBuf,
    writer: DiskThread<Vec<u8>>,
}

impl Store {
    /// Makes and locks the directory, and returns the state that was last stored there.
    pub fn open(dir: &Path, dialect: &Dialect, inbox: Arc<Inbox>) -> Result<(Self, Option<Vec<u8>>), Error> {
        let path = dir.to_owned();
        let (directory, state) = open_in_time(dir, dialect, OPEN_TIME, move || {
            let directory = DataDirectory::open(&path)?;
            match directory.read(STATE_FILE, 0..u64::MAX) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok((directory, None)),
                state => Ok((directory, Some(state?))),
            }
        })?;
        // A node that has stopped no longer votes.
        let write =
            move |state: Vec<u8>| drop(inbox.send(Command::Persisted(directory.replace(STATE_FILE, &state))));
        Ok((Self { dir: dir.to_owned(), writer: DiskThread::start("rumord-store", write)? }, state))
    }

    pub fn write(&self, state: Vec<u8>) {
        self.writer.send(state);
    }
}
