//! A voter's directory: one lock, and one state file that is replaced whole, away from the loop.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use rustix::io::Errno;

use crate::node::{
    base::Error,
    bridge::{Command, Inbox},
};

const LOCK_FILE: &str = "lock";
const STATE_FILE: &str = "voter.state";
const DRAFT_FILE: &str = "voter.state.new";
/// A lack of file descriptors passes, unlike a full disk, so it is waited out for a minute.
const DESCRIPTOR_RETRIES: u32 = 600;
const DESCRIPTOR_PAUSE: Duration = Duration::from_millis(100);
/// A disk that hangs must not keep a node from ending. These are the waits for it at the start and at the end.
const OPEN_TIME: Duration = Duration::from_secs(7);
const CLOSE_TIME: Duration = Duration::from_secs(1);

/// Writes states in the order given, and reports each with [`Command::Persisted`].
pub struct Store {
    pub dir: PathBuf,
    states: Option<mpsc::Sender<Vec<u8>>>,
    /// Brings the state that the thread found, and is disconnected when the thread has ended.
    thread: mpsc::Receiver<Result<Option<Vec<u8>>, Error>>,
}

impl Store {
    /// Makes and locks the directory, and returns the state that was last stored there.
    pub fn open(dir: &Path, inbox: Arc<Inbox>) -> Result<(Self, Option<Vec<u8>>), Error> {
        let ((sender, states), (opened, thread)) = (mpsc::channel::<Vec<u8>>(), mpsc::channel());
        let path = dir.to_owned();
        // The thread holds the lock, so no other node gets in while a write may still land.
        let work = move || {
            let directory = Directory::open(&path);
            let _ = match directory.and_then(|directory| Ok((directory.read()?, directory))) {
                Err(error) => opened.send(Err(error)),
                Ok((state, directory)) => opened.send(Ok(state)).map(|()| {
                    // A node that has stopped no longer votes.
                    states
                        .iter()
                        .for_each(|state| drop(inbox.send(Command::Persisted(directory.replace(&state)))))
                }),
            };
        };
        thread::Builder::new().name("rumord-store".into()).spawn(work).map_err(unusable(dir))?;
        let silent = |_| unusable(dir)(io::Error::new(ErrorKind::TimedOut, "its disk does not answer"));
        let state = thread.recv_timeout(OPEN_TIME).map_err(silent)??;
        Ok((Self { dir: dir.to_owned(), states: Some(sender), thread }, state))
    }

    pub fn write(&self, state: Vec<u8>) {
        if let Some(states) = &self.states {
            states.send(state).expect("the writer runs until the store is dropped");
        }
    }
}

impl Drop for Store {
    /// Lets the last write end, so that the directory is free for the next node.
    fn drop(&mut self) {
        self.states = None;
        if matches!(self.thread.recv_timeout(CLOSE_TIME), Err(mpsc::RecvTimeoutError::Timeout)) {
            tracing::warn!("stopping, though a write to --data-dir {} has not returned", self.dir.display());
        }
    }
}

/// A directory that is locked for this node.
struct Directory {
    path: PathBuf,
    handle: File,
    _lock: File,
}

impl Directory {
    fn open(path: &Path) -> Result<Self, Error> {
        let lock =
            create_durably(path).and_then(|()| File::create(path.join(LOCK_FILE))).map_err(unusable(path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::Error(error) => unusable(path)(error),
            TryLockError::WouldBlock => Error::Config(format!(
                "--data-dir {} is locked by another running node; give each voter a directory of its own",
                path.display()
            )),
        })?;
        // A crash may have come between the rename and its sync: build on nothing that could vanish.
        let handle =
            File::open(path).and_then(|handle| handle.sync_all().map(|()| handle)).map_err(unusable(path))?;
        Ok(Self { path: path.to_owned(), handle, _lock: lock })
    }

    fn read(&self) -> Result<Option<Vec<u8>>, Error> {
        match fs::read(self.path.join(STATE_FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            other => other.map(Some).map_err(unusable(&self.path)),
        }
    }

    fn replace(&self, state: &[u8]) -> io::Result<()> {
        let path = self.path.join(DRAFT_FILE);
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
        fs::rename(&path, self.path.join(STATE_FILE))?;
        self.handle.sync_all()
    }
}

fn unusable(dir: &Path) -> impl FnOnce(io::Error) -> Error {
    Error::io(format!("cannot use --data-dir {}", dir.display()))
}

fn create_durably(dir: &Path) -> io::Result<()> {
    let dir = std::path::absolute(dir)?;
    let missing: Vec<_> = dir.ancestors().take_while(|path| !path.exists()).collect();
    fs::create_dir_all(&dir)?;
    missing.iter().filter_map(|path| path.parent()).try_for_each(|parent| File::open(parent)?.sync_all())
}

fn lacks_descriptors(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}
