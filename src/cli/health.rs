//! `rumord health`, the image's health check, and the node's side of it.
//!
//! The check knows nothing of the node's flags, and the node's ports may be off or need a login. So the two meet at an
//! abstract Unix socket, which needs no writable file either. It tells only whether the node is ready.

use std::{
    env, fs,
    io::{self, Write},
    os::{
        linux::net::SocketAddrExt,
        unix::{
            fs::MetadataExt,
            net::{SocketAddr, UnixListener, UnixStream},
        },
    },
    thread,
    time::Duration,
};

use super::{Outcome, terminal};
use crate::Node;

/// The image sets it. Elsewhere a node opens no such socket.
const VARIABLE: &str = "RUMORD_HEALTH_SOCKET";
const READY: &str = "ready\n";
/// Less than the image gives the check, so that Docker shows the cause.
const PATIENCE: Duration = Duration::from_secs(4);

fn address() -> Option<io::Result<SocketAddr>> {
    let name = env::var(VARIABLE).ok().filter(|name| !name.is_empty())?;
    // Containers that share a network share these names too, but each has its own mounts.
    let container = fs::metadata("/proc/self/ns/mnt").map_or(0, |namespace| namespace.ino());
    Some(SocketAddr::from_abstract_name(format!("{name}-{container}")))
}

pub(super) fn serve(node: Node) {
    let Some(address) = address() else { return };
    let answer = move |mut check: UnixStream| {
        // The status comes from the event loop, so a frozen node gives none.
        let verdict = match node.status().wait() {
            Ok(status) if status.ready => READY.into(),
            Ok(status) => status.why_not_ready().to_owned(),
            Err(error) => error.to_string(),
        };
        // A check that has given up needs no answer.
        let _ = check.write_all(verdict.as_bytes());
    };
    let serving = address.and_then(|address| UnixListener::bind_addr(&address)).and_then(|listener| {
        thread::Builder::new().spawn(move || {
            for check in listener.incoming() {
                // A lack of file descriptors is temporary, so it is waited out.
                check.map_or_else(|_| thread::sleep(PATIENCE / 4), &answer);
            }
        })
    });
    if let Err(error) = serving {
        tracing::warn!("cannot answer `rumord health`: {error}; give each node its own {VARIABLE}");
    }
}

pub(super) fn run() -> Outcome {
    let address = address().ok_or_else(|| {
        format!("{VARIABLE} is not set, as it is in the image; outside of that, use `rumord status --ready`")
    })?;
    let verdict = address.and_then(|address| {
        let socket = UnixStream::connect_addr(&address)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        io::read_to_string(socket)
    });
    match verdict {
        Ok(verdict) if verdict == READY => terminal::print(READY),
        Ok(cause) => Err(format!("the node is not ready: {cause}").into()),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            Err(format!("the node has not answered within {PATIENCE:?}; it is frozen or overloaded").into())
        }
        Err(error) => Err(format!("no node answers in this container: {error}; its log says why").into()),
    }
}
