//! Picks up a renewed certificate. The tools that renew one replace its files, and often send no signal.

use std::{
    os::unix::fs::MetadataExt,
    sync::{
        Arc,
        mpsc::{self, Receiver, RecvTimeoutError, Sender},
    },
    thread,
    time::Duration,
};

use crate::node::{
    base::{Config, Error, Tls},
    bridge::{Command, Inbox},
};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// A fault may be the host's and pass, so files that have failed are tried again after this many looks.
const LOOKS_PER_RETRY: u32 = 60;

/// For each TLS file, what changes when it is written or replaced, or a link to it is turned.
type Stamps = Vec<Option<(u64, u64, i64, i64)>>;

/// Sends [`Command::Tls`] whenever the files have changed, and are good. Its thread ends when it is dropped.
pub struct Renewal {
    _stop_signal: Sender<()>,
}

impl Renewal {
    /// Start it before the files are first read, so that it misses no change.
    pub fn start(config: &Config, inbox: &Arc<Inbox>) -> Result<Option<Self>, Error> {
        let first = stamps(config);
        // A pipe cannot be read twice.
        if first.is_empty() || first.contains(&None) {
            return Ok(None);
        }
        let (config, inbox, (_stop_signal, stopped)) = (config.clone(), Arc::clone(inbox), mpsc::channel());
        let thread = thread::Builder::new().name("rumord-tls".into());
        thread
            .spawn(move || watch(&config, first, &inbox, &stopped))
            .map_err(Error::io("cannot start a thread"))?;
        Ok(Some(Self { _stop_signal }))
    }
}

fn stamps(config: &Config) -> Stamps {
    let paths = [&config.tls_cert, &config.tls_key, &config.tls_ca].into_iter().flatten();
    let files = paths.map(|path| path.metadata().ok().filter(|file| file.is_file()));
    files.map(|file| file.map(|file| (file.dev(), file.ino(), file.ctime(), file.ctime_nsec()))).collect()
}

fn watch(config: &Config, mut seen: Stamps, inbox: &Inbox, stopped: &Receiver<()>) {
    // Set while the files differ from those in force: for how many looks they have not changed.
    let mut steady = None;
    while stopped.recv_timeout(LOOK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        let now = stamps(config);
        steady = if now == seen { steady.map(|looks: u32| (looks + 1) % LOOKS_PER_RETRY) } else { Some(0) };
        seen = now;
        // The files must be unchanged for one look, since a chain that is half written may look whole.
        if steady == Some(1) {
            match Tls::load(config) {
                Ok(tls) => {
                    steady = None;
                    // The node may have stopped.
                    let _ = tls.map(|tls| inbox.send(Command::Tls(tls)));
                }
                Err(fault) => tracing::error!("keeping the old certificates: {fault}"),
            }
        }
    }
}
