//! What SIGHUP does. It has a thread of its own, so that a disk that hangs cannot keep SIGTERM from being heard.

use std::{
    path::{Path, PathBuf},
    sync::mpsc::{self, SyncSender},
    thread,
};

use super::Args;
use crate::{
    Error, Key, Node, Token,
    cli::{Outcome, terminal},
    input,
    node::Draft,
};

/// Where the things come from that can change while the node runs.
struct Sources {
    args: Args,
    config_file: Option<PathBuf>,
    peers_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    token_file: Option<PathBuf>,
    has_client_files: bool,
}

/// Reads the files again whenever the returned channel asks.
pub(super) fn start(args: Args, draft: &Draft, node: Node) -> Outcome<SyncSender<()>> {
    let sources = Sources {
        config_file: args.config_file()?,
        args,
        peers_file: draft.peers.clone(),
        key_file: draft.key_file.clone(),
        // A pipe cannot be read twice.
        token_file: draft.token_file.clone().filter(|path| path.is_file()),
        has_client_files: draft.config.users_file.is_some() || draft.config.tls_cert.is_some(),
    };
    let (ask, requests) = mpsc::sync_channel(1);
    let thread = thread::Builder::new().name("rumord-reload".into());
    thread
        .spawn(move || requests.iter().for_each(|()| sources.reload(&node)))
        .map_err(|error| format!("cannot start a thread: {error}"))?;
    Ok(ask)
}

fn reload_with_token(node: &Node, path: &Path) -> Result<(), Error> {
    node.reload_credentials_with(Some(Token::new(&input::read_token(path)?)))
}

impl Sources {
    /// A bad file leaves in force what it would replace, and does not hold up the other files.
    fn reload(&self, node: &Node) {
        let keys = self.key_file.as_ref().map(|path| node.set_keys(Key::load(path)?));
        let credentials = match &self.token_file {
            Some(path) => Some(reload_with_token(node, path)),
            None => self.has_client_files.then(|| node.reload_credentials()),
        };
        let has_seed_files = self.config_file.is_some() || self.peers_file.is_some();
        let seeds = has_seed_files.then(|| node.set_seeds(self.read_seeds()?));

        let outcomes = [("keys", keys), ("logins and certificates", credentials), ("seeds", seeds)];
        if outcomes.iter().all(|(_, outcome)| outcome.is_none()) {
            tracing::info!(
                "SIGHUP reads the files of seeds, keys, logins and certificates again, and this node has none"
            );
        }
        for (what, outcome) in outcomes {
            if let Some(Err(fault)) = outcome {
                tracing::error!("keeping the old {what}: {}", terminal::escape(&fault.to_string()));
            }
        }
    }

    fn read_seeds(&self) -> Result<Vec<String>, Error> {
        // A pipe, such as /dev/stdin, is empty the second time, which would pass for a list of no seeds.
        let mut files = self.config_file.iter().chain(&self.peers_file);
        if let Some(pipe) = files.find(|path| path.exists() && !path.is_file()) {
            return Err(Error::Config(format!(
                "{} is no plain file, and cannot be read twice",
                pipe.display()
            )));
        }
        self.args.draft()?.seeds()
    }
}
