//! The node's thread, which all handles share. The last one to go stops it.

use std::{
    future,
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::Poll,
    thread::{self, JoinHandle},
    time::Duration,
};

use crate::{
    node::{
        base::{Config, Error},
        bridge::{Command, Inbox, WaitList, lock},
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
    /// Why the thread has failed, for all but the first who asks.
    failure: OnceLock<String>,
    end: Arc<End>,
}

#[derive(Default)]
struct End {
    has_come: AtomicBool,
    watchers: WaitList,
}

/// Tells the watchers when it is dropped, and so after a panic too.
struct Farewell(Arc<End>);

impl Drop for Farewell {
    fn drop(&mut self) {
        self.0.has_come.store(true, SeqCst);
        self.0.watchers.wake_all();
    }
}

impl Running {
    pub fn spawn(driver: Driver, config: &Config, dialect: Dialect) -> Result<Self, Error> {
        let (name, sender, addresses) = (driver.name.clone(), driver.core.id(), driver.addresses);
        let (inbox, end) = (Arc::clone(driver.intake.inbox()), Arc::new(End::default()));
        let farewell = Farewell(Arc::clone(&end));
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
            failure: OnceLock::new(),
            end,
        })
    }

    /// `grace` is how long clients have to move, if not the usual time.
    pub fn stop(&self, grace: Option<Duration>) {
        // It may have stopped already.
        let _ = self.inbox.send(Command::Stop(grace.unwrap_or(LAME_DUCK_TIME)));
    }

    /// Returns once [`join`](Self::join) no longer has to wait.
    pub async fn ended(&self) {
        let mut place = None;
        future::poll_fn(|context| {
            place.replace(self.end.watchers.enter(context.waker()));
            if self.end.has_come.load(SeqCst) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    pub fn join(&self) -> Result<(), Error> {
        let mut thread = lock(&self.thread);
        let Some(running) = thread.take() else {
            return self.failure.get().map_or(Ok(()), |text| Err(Error::Failed(text.clone())));
        };
        let panicked =
            |_| Err(Error::Failed("the node's thread panicked; please report this as a bug".into()));
        running.join().unwrap_or_else(panicked).inspect_err(|error| _ = self.failure.set(error.to_string()))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.stop(None);
        if self.failure.get().is_none()
            && let Err(error) = self.join()
        {
            tracing::error!("{error}");
        }
    }
}
