//! Subjects, subscriptions and the NATS client protocol, without I/O.

pub mod engine;
mod envelope;
mod matcher;
mod output;
mod parse;
#[cfg(test)]
mod pinned;
pub mod reply;
pub mod subject;
mod tree;

pub use envelope::{Envelope, MAX_PAYLOAD_BYTES};
pub use output::Output;
pub use parse::{Connect, MAX_LINE_BYTES, Op, Parsed, parse};
pub use tree::SubjectTree;
