//! The records that this node has, by sender. The log drops duplicates, knows the holes, and keeps records
//! so that others can fetch them. It does not decide what is delivered, or when.

mod ahead;
mod checkpoints;
mod retention;
mod stored;
mod stream;
mod streams;
#[cfg(test)]
mod tests;
mod tombstones;

pub use self::{
    checkpoints::Checkpoint,
    stored::{Stored, cost},
    stream::Stream,
    streams::{Intake, Log},
    tombstones::{MAX_TOMBSTONES, Tombstones},
};
