//! The protocol, free of I/O: no socket, clock, thread or ambient randomness.
//!
//! [`Core`] takes datagrams, messages and the time, and gives datagrams, deliveries and its next
//! deadline. The same code runs on real sockets and in the simulator.
//!
//! ```text
//!  publish -> origin --+                +--> stage (the order) --> delivery
//!                      +--> delivery -> log
//! datagram -> inbound -+      ^         +--> spread --+
//!                             +----- repair ----------+--> outbox -> datagram
//! ```
//!
//! Imports run one way: `core`, then `voters`, `inquiry`, `history` and `flow`, then `count`, `delivery`, `repair`, `log` and
//! `peers`.

mod congestion;
mod core;
mod count;
mod delivery;
mod detour;
mod diagnosis;
mod env;
mod exchange;
mod flow;
mod hashing;
mod history;
mod inquiry;
mod link;
mod log;
mod monitor;
pub mod names;
mod origin;
mod outbox;
mod output;
mod peers;
#[cfg(test)]
mod pinned;
mod problem;
mod recent_gaps;
mod repair;
mod roll_call;
mod samples;
mod settings;
mod spread;
mod status;
mod symptom;
mod table;
mod time;
mod voters;
mod warning;

pub use self::{
    core::{Core, FixedRoster, Peering},
    count::{Attendance, StoredCount},
    history::{
        Archive, Cursor, CursorError, Files, Live, MemoryFiles, OpenError, Opened, Opening,
        Outcome as ArchiveOutcome, Read as ArchiveRead, ReaderId, Reading, Start, Write as ArchiveWrite,
        records_in,
    },
    link::{Channel, Links},
    log::cost as record_cost,
    output::*,
    peers::MAX_MEMBERS,
    problem::{Problem, ProblemKind},
    roll_call::{Pace, RollCall},
    samples::Sample,
    settings::{
        DEFAULT_MTU, MAX_FANOUT, MAX_MESSAGE_BYTES, MIN_MTU, MTU_RANGE, Order, Setting, Settings,
        SettingsError, Spread,
    },
    status::*,
    symptom::*,
    time::{Now, SWEEP_INTERVAL, Time},
    warning::{DropCause, Fatal, Warning},
};
