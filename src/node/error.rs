//! What can go wrong with a node.

use std::io;

/// Why a call failed. Each text names the cause, and the fix where there is one.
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
        cause: io::Error,
    },
    /// The subject, the size or the request can never be accepted. Nothing has changed.
    #[error("{0}")]
    Invalid(String),
    /// The cluster is not keeping up. Nothing has changed; try again.
    #[error("the cluster is not keeping up; try again shortly")]
    Busy,
    /// These members did not confirm in time. The messages are still on their way to them.
    #[error("not confirmed in time by {}", .0.join(", "))]
    Unconfirmed(Vec<String>),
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
    pub(super) fn io(context: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Io { context: context.into(), cause }
    }
}
