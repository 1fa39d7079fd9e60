//! What can go wrong with a node.

use std::{io, net::SocketAddr, path::PathBuf};

use crate::{
    input::FileError,
    protocol::{CursorError, names},
};

/// Why a call failed.
///
/// Each text names the cause, and the fix where there is one, so it is enough to print it. An error of the operating
/// system or of a parser is also the [`source`](std::error::Error::source), for programs that want to look at it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The configuration cannot work. Nothing was started.
    #[error("{0}")]
    Config(String),
    /// The operating system refused something.
    #[error("{context}: {cause}")]
    #[non_exhaustive]
    Io {
        /// What was tried.
        context: String,
        /// The refusal.
        #[source]
        cause: io::Error,
    },
    /// A file holds no cursor that can be used. To start from now instead would lose messages in silence.
    #[error("cannot use the cursor file {path:?}: {cause}; restore it, or delete it to start from now")]
    #[non_exhaustive]
    Cursor {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        #[source]
        cause: CursorError,
    },
    /// The subject, the size or the request can never be accepted. Nothing has changed.
    #[error("{0}")]
    Invalid(String),
    /// The cluster, or a subscriber of the subject, is not keeping up. Nothing has changed; try again.
    #[error("the cluster is not keeping up; try again shortly")]
    Busy,
    /// These members did not confirm in time. The messages are still on their way to them.
    #[error("not confirmed in time by {}", names::list(.0))]
    Unconfirmed(Vec<String>),
    /// Fewer members hold the messages than a majority, or than were asked for. They may still reach the others.
    #[error("not confirmed: {reason}")]
    #[non_exhaustive]
    TooFewHolders {
        /// How many hold them, this node included.
        holders: usize,
        /// The members that count for a majority, and do not.
        missing: Vec<String>,
        /// The cause, and the ways out.
        reason: String,
    },
    /// The node has not found its cluster in time, for this reason. It goes on looking.
    #[error("the node is not ready: {0}")]
    NotReady(String),
    /// No member has a subscription that matches the request, and none will get it.
    #[error("no responders: nobody subscribes to the request's subject")]
    NoResponders,
    /// No answer came in time. The request may have been handled all the same.
    #[error("no answer came in time")]
    TimedOut,
    /// The subscription was full and unread for too long, and has ended.
    #[error("the subscription was cut off, because it was full and nothing read from it")]
    SlowConsumer,
    /// A snapshot, or the node itself, could not go on.
    #[error("{0}")]
    Failed(String),
    /// The node has stopped, or is stopping.
    #[error("the node has stopped")]
    Stopped,
}

impl Error {
    pub(crate) fn io(context: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Io { context: context.into(), cause }
    }
}

impl From<FileError> for Error {
    fn from(error: FileError) -> Self {
        match error {
            FileError::Unreadable { context, cause } => Self::Io { context, cause },
            FileError::Invalid(fault) => Self::Config(fault),
        }
    }
}

/// `if_foreign` is the fix for an address that is not this host's, and `if_taken` for any other refusal.
pub(crate) fn bind_error(
    addr: SocketAddr,
    if_foreign: String,
    if_taken: String,
) -> impl FnOnce(io::Error) -> Error {
    move |cause| {
        let advice = if cause.kind() == io::ErrorKind::AddrNotAvailable { if_foreign } else { if_taken };
        Error::Io { context: format!("cannot listen on {addr} ({advice})"), cause }
    }
}
