//! The history in files: a log of segments, of which the oldest make room. `docs/history.md` has the format.
//!
//! These calls block, so they run on threads of their own, as jobs that the protocol hands out. All their I/O goes through
//! [`Files`], so the simulator runs the same code on a disk that it can tear, fill and damage.

mod block;
mod catalog;
mod entries;
mod files;
mod jobs;
mod open;
#[cfg(test)]
mod released_tests;
mod searcher;
mod segment;
mod shelf;
mod spans;
mod state;
#[cfg(test)]
mod tests;
mod writer;

pub(super) use self::jobs::{Answer, Change, Extent, Lane, Question};
pub use self::{
    entries::records_in,
    files::{Files, MemoryFiles},
    jobs::{Opened, Outcome, Read, Write},
    open::{Archive, OpenError},
};
