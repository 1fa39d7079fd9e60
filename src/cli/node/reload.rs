//! What SIGHUP does. It has a thread of its own, so that a disk that hangs cannot keep SIGTERM from being heard.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        mpsc::{self, SyncSender},
    },
    thread,
};

use super::{Args, layers};
use crate::{
    Node,
    cli::{Outcome, terminal},
    input,
};

/// Where the things come from that can change while the node runs.
struct Sources {
    config_file: Option<PathBuf>,
    peers_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    has_client_files: bool,
}

/// Reads the files again whenever the returned channel asks.
pub(super) fn start(args: &Args, node: Arc<Node>) -> Outcome<SyncSender<()>> {
    let sources = Sources {
        config_file: args.config_file(),
        peers_file: args.peers.clone(),
        key_file: args.key_file.clone(),
        has_client_files: args.users_file.is_some() || args.tls_cert.is_some(),
    };
    let (ask, requests) = mpsc::sync_channel(1);
    let thread = thread::Builder::new().name("rumord-reload".into());
    thread
        .spawn(move || requests.iter().for_each(|()| sources.reload(&node)))
        .map_err(|error| format!("cannot start a thread: {error}"))?;
    Ok(ask)
}

impl Sources {
    /// A bad file leaves in force what it would replace, and does not hold up the other files.
    fn reload(&self, node: &Node) {
        let text = |error: crate::Error| error.to_string();
        let keys = self.key_file.as_ref().map(|path| node.set_keys(input::read_keys(path)?).map_err(text));
        let credentials = self.has_client_files.then(|| node.reload_credentials().map_err(text));
        let has_seed_files = self.config_file.is_some() || self.peers_file.is_some();
        let seeds = has_seed_files.then(|| node.set_seeds(self.read_seeds()?).map_err(text));

        let outcomes = [("keys", keys), ("users and certificates", credentials), ("seeds", seeds)];
        if outcomes.iter().all(|(_, outcome)| outcome.is_none()) {
            tracing::info!(
                "SIGHUP reads the files of seeds, keys, users and certificates again, and this node has none"
            );
        }
        for (what, outcome) in outcomes {
            if let Some(Err(fault)) = outcome {
                tracing::error!("keeping the old {what}: {}", terminal::escape(&fault));
            }
        }
    }

    fn read_seeds(&self) -> Result<Vec<String>, String> {
        // A pipe, such as /dev/stdin, is empty the second time, which would pass for a list of no seeds.
        let mut files = self.config_file.iter().chain(&self.peers_file);
        if let Some(pipe) = files.find(|path| path.exists() && !path.is_file()) {
            return Err(format!("{} is no plain file, and cannot be read twice", pipe.display()));
        }
        layers::apply(self.config_file.as_deref())?.0.seeds()
    }
}
