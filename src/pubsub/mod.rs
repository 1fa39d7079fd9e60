//! Subjects and the NATS client protocol, without I/O.

mod envelope;
mod matcher;
mod output;
mod parse;
#[cfg(test)]
mod pinned;
pub mod reply;
pub mod subject;
mod tree;

pub use envelope::Envelope;
pub use matcher::Matcher;
pub use output::Output;
pub use parse::{Connect, MAX_LINE_BYTES, Op, Parsed, parse};
pub use tree::SubjectTree;

/// The largest payload, headers included.
pub const MAX_PAYLOAD_BYTES: usize = 1 << 20;
