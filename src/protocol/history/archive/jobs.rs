//! What the protocol asks of its archive, and what it is told.

use std::io;

use super::segment::Key;
use crate::{
    protocol::{
        delivery::Entry,
        history::position::Position,
        log::{Checkpoint, Stored},
        time::Time,
    },
    wire::{Nack, SenderId},
};

/// The two places at which an archive grows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Live,
    Backfill,
}

pub enum Change {
    Append(Lane, Vec<Entry>),
    /// Leaves room for a backfill before whatever the live lane gets from now on. Readers stop there until it ends.
    BeginBackfill,
    EndBackfill,
    SaveDurables(Vec<u8>),
    /// Ends the files that are being written, so that the next start need not scan them.
    Seal,
    Clear,
}

/// A job for the writing thread. It is done once all its changes are durable.
pub struct Write(pub Vec<Change>);

/// A job for the reading thread.
pub struct Read(pub Question);

pub enum Question {
    /// The entries that follow a position. None of them is in a file before `from`.
    Walk { walk: u64, position: Position, from: Option<Key> },
    /// The records that a peer has asked for. Those that are older than `since` are left out.
    Repair { asker: SenderId, nack: Nack, since: Time },
}

/// The end of a job, for `Core::handle_archive`.
pub struct Outcome(pub Answer);

pub enum Answer {
    /// With a failure come the changes that are not done.
    Written {
        failure: Option<(io::Error, Vec<Change>)>,
        extent: Extent,
    },
    Walk {
        walk: u64,
        chunk: io::Result<Chunk>,
    },
    /// If the first record asked for is not here, the next one that is comes first, be it asked for or not.
    Repair {
        asker: SenderId,
        nack: Nack,
        records: io::Result<Vec<Stored>>,
    },
}

#[derive(Default)]
pub struct Chunk {
    pub entries: Vec<Entry>,
    /// Where to go on, unless there is no more to read.
    pub next: Option<Key>,
    /// The file, if some of it was damaged.
    pub damaged: Option<Key>,
}

/// How much an archive has.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub bytes: u64,
    /// The date of its first record.
    pub since: Time,
}

/// What was in an archive at the node's start.
#[derive(Clone, Debug)]
pub struct Opened {
    pub extent: Extent,
    /// Where the streams end, and where they do before a backfill that was left unfinished.
    pub ends: Vec<(SenderId, Checkpoint)>,
    pub backfilled: Option<Vec<(SenderId, Checkpoint)>>,
    pub lamport_time: u64,
    /// What was last saved of the durable subscriptions.
    pub durables: Option<Vec<u8>>,
}
