//! A thread that does a disk's jobs in turn. A disk that hangs must not keep a node from starting or ending, so nobody
//! waits for it without a limit.

use std::{
    io::{self, ErrorKind},
    path::Path,
    sync::mpsc::{self, Receiver, RecvTimeoutError, Sender},
    thread,
    time::Duration,
};

use crate::{node::base::Error, wording::Dialect};

const CLOSE_TIME: Duration = Duration::from_secs(1);

/// Runs `open` on a thread of its own, and waits for up to `patience`.
pub fn open_in_time<T: Send + 'static>(
    dir: &Path,
    Dialect { data_dir, .. }: &Dialect,
    patience: Duration,
    open: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, Error> {
    let (sender, opened) = mpsc::channel();
    let thread = thread::Builder::new().name("rumord-open".into()).spawn(move || drop(sender.send(open())));
    let silent = |_| io::Error::new(ErrorKind::TimedOut, "its disk does not answer");
    thread.and_then(|_| opened.recv_timeout(patience).map_err(silent)?).map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => Error::Config(format!(
            "{data_dir} {} is locked by another running node; give each node a directory of its own",
            dir.display()
        )),
        // That is the archive's own verdict on what it has found.
        ErrorKind::Other => Error::Config(format!("cannot use {data_dir} {}: {error}", dir.display())),
        _ => Error::io(format!("cannot use {data_dir} {}", dir.display()))(error),
    })
}

pub struct DiskThread<Job> {
    jobs: Option<Sender<Job>>,
    /// It is disconnected once the thread has ended.
    ended: Receiver<()>,
}

impl<Job: Send + 'static> DiskThread<Job> {
    /// Whatever `work` owns is dropped on the thread. So a lock in it is held for as long as a write may still land.
    pub fn start(name: &str, work: impl FnMut(Job) + Send + 'static) -> Result<Self, Error> {
        let ((sender, jobs), (running, ended)) = (mpsc::channel(), mpsc::channel());
        let run = move || {
            jobs.iter().for_each(work);
            drop(running);
        };
        thread::Builder::new().name(name.into()).spawn(run).map_err(Error::io("cannot start a thread"))?;
        Ok(Self { jobs: Some(sender), ended })
    }

    pub fn send(&self, job: Job) {
        if let Some(jobs) = &self.jobs {
            jobs.send(job).expect("the thread runs until the worker is dropped");
        }
    }
}

impl<Job> Drop for DiskThread<Job> {
    /// Lets the last job end, so that the directory is free for the next node.
    fn drop(&mut self) {
        self.jobs = None;
        if self.ended.recv_timeout(CLOSE_TIME) == Err(RecvTimeoutError::Timeout) {
            tracing::warn!("stopping, though the disk of the data directory has not answered");
        }
    }
}
