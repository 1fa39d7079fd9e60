//! The node's thread, which all handles share. The last one to go stops it.

use std::{
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use event_listener::Event;

use crate::{
    node::{
        base::{Config, Error},
        bridge::{Command, Inbox},
        driver::Driver,
        requests::Addresses,
    },
    sync::lock,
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

    pub inbox: Arc<Inbox>,
    thread: Mutex<Option<JoinHandle<Result<(), Error>>>>,
    /// Why the thread has failed, for all but the first who asks.
    failure: OnceLock<String>,
    end: Arc<ThreadEnd>,
}

#[derive(Default)]
struct ThreadEnd {
    has_come: AtomicBool,
    watchers: Event,
}

/// Tells the watchers when it is dropped, and so after a panic too.
struct EndGuard(Arc<ThreadEnd>);

impl Drop for EndGuard {
    fn drop(&mut self) {
        self.0.has_come.store(true, SeqCst);
        self.0.watchers.notify(usize::MAX);
    }
}

impl Running {
    pub fn spawn(driver: Driver, config: &Config) -> Result<Self, Error> {
        let (name, sender, addresses) = (driver.name.clone(), driver.core.id(), driver.addresses);
        let (inbox, end) = (Arc::clone(driver.intake.inbox()), Arc::new(ThreadEnd::default()));
        let end_guard = EndGuard(Arc::clone(&end));
        let thread = thread::Builder::new().name("rumord".into()).spawn(move || {
            let _end_guard = end_guard;
            driver.run()
        });
        Ok(Self {
            thread: Mutex::new(Some(thread.map_err(Error::io("cannot start a thread"))?)),
            keyed: !config.keys.is_empty(),
            config: Config { keys: Vec::new(), ..config.clone() },
            name,
            sender,
            addresses,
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
        let listener = self.end.watchers.listen();
        if !self.end.has_come.load(SeqCst) {
            listener.await;
        }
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
