//! A voter's directory: one lock, and one state file that is replaced whole, away from the loop.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

use rustix::io::Errno;

use super::{
    Error,
    inbox::{Command, Inbox},
};

const LOCK_FILE: &str = "lock";
const STATE_FILE: &str = "voter.state";
const DRAFT_FILE: &str = "voter.state.new";
/// A lack of file descriptors passes, unlike a full disk, so it is waited out for a minute.
const DESCRIPTOR_RETRIES: u32 = 600;
const DESCRIPTOR_PAUSE: Duration = Duration::from_millis(100);

/// Writes states in the order given, and reports each with [`Command::Persisted`].
pub(super) struct Store {
    pub dir: PathBuf,
    writer: Option<(mpsc::Sender<Vec<u8>>, JoinHandle<()>)>,
    _lock: File,
}

impl Store {
    /// Makes and locks the directory, and returns the state that was last stored there.
    pub(super) fn open(dir: &Path, inbox: Arc<Inbox>) -> Result<(Self, Option<Vec<u8>>), Error> {
        let unusable = || Error::io(format!("cannot use --data-dir {}", dir.display()));
        let lock = create_durably(dir).and_then(|()| File::create(dir.join(LOCK_FILE))).map_err(unusable())?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::Error(error) => unusable()(error),
            TryLockError::WouldBlock => Error::Config(format!(
                "--data-dir {} is locked by another running node; give each voter a directory of its own",
                dir.display()
            )),
        })?;
        // A crash may have come between the rename and its sync: build on nothing that could vanish.
        let handle =
            File::open(dir).and_then(|handle| handle.sync_all().map(|()| handle)).map_err(unusable())?;
        let state = match fs::read(dir.join(STATE_FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            other => Some(other.map_err(unusable())?),
        };
        let (sender, states) = mpsc::channel::<Vec<u8>>();
        let path = dir.to_owned();
        let write_all = move || {
            for state in states {
                // A node that has stopped no longer votes.
                let _ = inbox.send(Command::Persisted(replace(&path, &handle, &state)));
            }
        };
        let thread =
            thread::Builder::new().name("rumord-store".into()).spawn(write_all).map_err(unusable())?;
        Ok((Self { dir: dir.to_owned(), writer: Some((sender, thread)), _lock: lock }, state))
    }

    pub(super) fn write(&self, state: Vec<u8>) {
        if let Some((sender, _)) = &self.writer {
            sender.send(state).expect("the writer runs until the store is dropped");
        }
    }
}

impl Drop for Store {
    /// Holds the lock until the last write has ended.
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.writer.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

fn create_durably(dir: &Path) -> io::Result<()> {
    let dir = std::path::absolute(dir)?;
    let missing: Vec<_> = dir.ancestors().take_while(|path| !path.exists()).collect();
    fs::create_dir_all(&dir)?;
    missing.iter().filter_map(|path| path.parent()).try_for_each(|parent| File::open(parent)?.sync_all())
}

fn replace(dir: &Path, handle: &File, state: &[u8]) -> io::Result<()> {
    let path = dir.join(DRAFT_FILE);
    let mut retries = 0..DESCRIPTOR_RETRIES;
    let mut draft = loop {
        match File::create(&path) {
            Err(error) if lacks_descriptors(&error) && retries.next().is_some() => {
                thread::sleep(DESCRIPTOR_PAUSE)
            }
            other => break other?,
        }
    };
    draft.write_all(state)?;
    draft.sync_all()?;
    fs::rename(&path, dir.join(STATE_FILE))?;
    handle.sync_all()
}

fn lacks_descriptors(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}
