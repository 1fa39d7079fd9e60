//! The node's thread, which all handles share. The last one to go stops it.

use std::{
    sync::{Arc, Mutex},
    task::{Poll, Waker},
    thread::{self, JoinHandle},
    time::Duration,
};

use crate::{
    node::{
        base::{Config, Error},
        bridge::{Command, Inbox, lock},
        driver::Driver,
        requests::Addresses,
        setup::Dialect,
    },
    wire::SenderId,
};

/// How long NATS clients have to move to another node by themselves, before a shutdown closes them.
const LAME_DUCK_TIME: Duration = Duration::from_secs(2);

pub(super) struct Running {
    pub name: String,
    pub sender: SenderId,
    pub addresses: Addresses,
    pub keyed: bool,
    /// Without its keys. It names the files of the client port.
    pub config: Config,
    pub dialect: Dialect,
    pub inbox: Arc<Inbox>,
    thread: Mutex<Option<JoinHandle<Result<(), Error>>>>,
    /// The tasks that wait for the thread to end. `None` once it has.
    watchers: Arc<Mutex<Option<Vec<Waker>>>>,
}

/// Tells the watchers when it is dropped, and so after a panic too.
struct Farewell(Arc<Mutex<Option<Vec<Waker>>>>);

impl Drop for Farewell {
    fn drop(&mut self) {
        let watchers = lock(&self.0).take();
        watchers.into_iter().flatten().for_each(Waker::wake);
    }
}

impl Running {
    pub fn spawn(driver: Driver, config: &Config, dialect: Dialect) -> Result<Self, Error> {
        let (name, sender, addresses) = (driver.name.clone(), driver.core.id(), driver.addresses);
        let (inbox, watchers) = (Arc::clone(driver.intake.inbox()), Arc::new(Mutex::new(Some(Vec::new()))));
        let farewell = Farewell(Arc::clone(&watchers));
        let thread = thread::Builder::new().name("rumord".into()).spawn(move || {
            let _farewell = farewell;
            driver.run().map_err(|error| dialect.reword(error))
        });
        Ok(Self {
            thread: Mutex::new(Some(thread.map_err(Error::io("cannot start a thread"))?)),
            keyed: !config.keys.is_empty(),
            config: Config { keys: Vec::new(), ..config.clone() },
            name,
            sender,
            addresses,
            dialect,
            inbox,
            watchers,
        })
    }

    /// `grace` is how long clients have to move, if not the usual time.
    pub fn stop(&self, grace: Option<Duration>) {
        // It may have stopped already.
        let _ = self.inbox.send(Command::Stop(grace.unwrap_or(LAME_DUCK_TIME)));
    }

    /// Ready once [`join`](Self::join) no longer has to wait.
    pub fn poll_ended(&self, waker: &Waker) -> Poll<()> {
        let mut watchers = lock(&self.watchers);
        let Some(watchers) = watchers.as_mut() else { return Poll::Ready(()) };
        if !watchers.iter().any(|known| known.will_wake(waker)) {
            watchers.push(waker.clone());
        }
        Poll::Pending
    }

    pub fn join(&self) -> Result<(), Error> {
        let mut thread = lock(&self.thread);
        let outcome = thread.take().map_or(Ok(Ok(())), JoinHandle::join);
        outcome.unwrap_or_else(|_| {
            Err(Error::Failed("the node's thread panicked; please report this as a bug".into()))
        })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop(None);
        if let Err(error) = self.join() {
            tracing::error!("{error}");
        }
    }
}
