//! What the cluster has delivered, kept so that it can be read again from any place.
//!
//! ```text
//!   delivery --> feed --------------------------> readers that have caught up
//!                 |  \
//!                 |   ends: how far each stream goes
//!                 v                                  retention --+
//!              archiver --> archive                  archive ----+-- sources --> fetch --> reader
//!                 ^                                  peers ------+                 |
//!                 +------------------------------------------------- copier <-----+
//! ```
//!
//! (sender, seq) means the same on every node, and so does a record's *rank* in the history. So a place is just a mark for
//! each stream, and any node that has the records after it will do.
//!
//! There is one way to get them. A `query` names ranges of streams, and a node answers it from its `retention` or its
//! `archive`. A `fetch` asks one of the `sources` after another, and merges the replies by rank. That serves a `reader`,
//! which gives an application what follows its `cursor`, and the `copier`, which fills this node's archive. Repair puts the
//! same query to the archive.
//!
//! Delivery knows nothing of all this, so none of it can hold up live traffic. Only a disk that works, but is too slow,
//! slows the node.

mod absent;
mod archive;
mod archiver;
mod client;
mod copier;
mod cursor;
mod disk;
mod ends;
mod feed;
mod fetch;
mod handover;
mod keeper;
mod need;
mod query;
mod reader;
mod readers;
mod retention;
mod server;
mod sources;

pub use self::{
    archive::{Archive, Files, MemoryFiles, OpenError, Opened, Outcome, Read, Write, records_in},
    cursor::{Cursor, CursorError},
    keeper::{Around, History},
    query::Sieve,
    reader::{Opening, Reading, Start},
    readers::{Live, ReaderId},
};
