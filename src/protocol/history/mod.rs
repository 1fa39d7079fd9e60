//! What a node has delivered, kept in that order so that it can be read again from any place.
//!
//! ```text
//!                        archive, on disk                     tail, in memory
//!   floor | earlier runs | backfill | this run's entries ... | what retention has |
//!                             ^                                        ^
//!                     a peer's history                             delivery
//! ```
//!
//! Every node's history is in an order that the cluster's allows, and (sender, seq) means the same on all. So a place is
//! a version vector, a [`position`], and any history will do for it: the reader passes over what it has had. That one
//! idea serves three times:
//!
//! - A `reader` gives an application what follows its `cursor`. It `walk`s this node's history, and `fetch`es from a
//!   peer's whatever that lacks.
//! - The `archiver` writes new entries to the `archive`. Where some are missing, as after a restart, it fetches them in
//!   the same way. That is a *backfill*.
//! - The peer walks its own history for either, in an `upload`, which arrives as a `download`.
//!
//! Delivery knows nothing of all this, so none of it can hold up live traffic. Only a disk that works, but is too slow,
//! slows the node.

mod archive;
mod archiver;
mod cursor;
mod disk;
mod download;
mod fetch;
mod keeper;
mod packing;
mod position;
mod reader;

mod senders;
mod upload;
mod walk;

pub use self::{
    archive::{Archive, Files, MemoryFiles, OpenError, Opened, Outcome, Read, Write},
    cursor::{Cursor, CursorError},
    keeper::{History, ReaderId},
    reader::{Opening, Reading, Start},
};
