//! What the protocol asks of its archive, and what it is told.

use std::io;

use super::segment::Key;
use crate::{
    protocol::{
        delivery::Entry,
        history::query::{Found, Lookup},
        log::Checkpoint,
        time::Time,
    },
    wire::{Nack, SenderId},
};

/// The two places at which an archive grows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Live,
    Copy,
}

pub enum Change {
    Append(Lane, Vec<Entry>),
    SaveDurables(Vec<u8>),
    /// Ends the files that are being written, so that the next start need not scan them.
    Seal,
    /// The wall clock less the monotonic one is now this, in microseconds.
    SetClock(i64),
    /// Deletes the oldest files, until the others have at most so many bytes and a record from this time on.
    Trim {
        bytes: u64,
        before: Time,
    },
}

/// A job for the writing thread. It is done once all its changes are durable.
pub struct Write(pub Vec<Change>);

/// A job for the reading thread.
pub struct Read(pub Vec<Question>);

pub enum Question {
    /// With its number.
    Query(u64, Lookup),
    /// If the first record asked for is not there, the next one that is comes first, be it asked for or not.
    Repair { asker: SenderId, nack: Nack },
}

/// The end of a job, for `Core::handle_archive`.
pub struct Outcome(pub Answer);

pub enum Answer {
    /// With a failure come the changes that are not done.
    Written { failure: Option<(io::Error, Vec<Change>)>, extent: Extent },
    /// With the questions that are left for the next job, and the file in which it has found damage, if any.
    Read { replies: Vec<(Question, io::Result<Found>)>, left: Vec<Question>, damaged: Option<Key> },
}

/// How much an archive has.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub bytes: u64,
    /// The date of its first record, and that of the last that it has deleted.
    pub since: Time,
    pub evicted: Time,
}

/// What was in an archive at the node's start.
#[derive(Clone, Debug)]
pub struct Opened {
    pub extent: Extent,
    /// Where the streams end.
    pub ends: Vec<(SenderId, Checkpoint)>,
    pub lamport_time: u64,
    /// What was last saved of the durable subscriptions.
    pub durables: Option<Vec<u8>>,
}
