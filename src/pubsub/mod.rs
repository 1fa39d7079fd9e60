//! Subjects, subscriptions and the NATS client protocol, without I/O.
//!
//! The [`Hub`] joins the parts: the `engine` has this node's subscriptions, `interests` what the nodes tell each other
//! about theirs, `queries` the questions that an origin puts to all members, and `replays` the subscriptions to the
//! history.

mod assigner;
mod assignments;
mod backlog;
pub mod engine;
mod envelope;
mod gap_warnings;
mod headers;
mod hub;
mod interests;
mod losses;
mod matcher;
mod output;
mod parse;
#[cfg(test)]
mod pinned;
mod queries;
mod refusals;
mod replays;
pub mod reply;
mod responders;
pub mod subject;
mod symptoms;
mod tree;
mod unassigned;
mod unread;

pub use backlog::Backlog;
pub use envelope::{Envelope, MAX_PAYLOAD_BYTES};
pub use hub::{Hub, Recall, Revision};
pub use interests::Pauses;
#[cfg(feature = "internals")]
pub use matcher::Matcher;
#[cfg(feature = "internals")]
pub use output::Output;
pub use parse::{Connect, MAX_LINE_BYTES, Op, Parsed, parse};
pub use replays::{Ack, DurableLimits, Notice, Receipt, ReplaySinks};
#[cfg(feature = "internals")]
pub use tree::SubjectTree;
pub use unread::{BatchHandle, Queued, Unread};
