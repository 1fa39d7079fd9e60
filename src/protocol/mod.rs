//! The protocol, free of I/O: no socket, clock, thread or ambient randomness.
//!
//! [`Core`] takes datagrams, messages and the time, and gives datagrams, deliveries and its next
//! deadline. The same code runs on real sockets and in the simulator.
//!
//! ```text
//! datagram -> inbound -> log -> order -> delivery
//!                        ^   |
//!    publish -> origin --+   +--> spread, repair, digest -> outbox -> datagram
//! ```

mod context;
mod core;
mod delivery;
mod flow;
mod hashing;
mod inquiry;
mod log;
mod origin;
mod outbox;
mod output;
mod peers;
#[cfg(test)]
mod pinned;
mod problems;
mod repair;
mod settings;
mod spread;
mod status;
mod time;
mod voters;
mod warnings;

pub use self::{
    core::{Core, FixedRoster},
    log::cost as record_cost,
    output::*,
    peers::MAX_MEMBERS,
    problems::{Problem, ProblemKind},
    settings::{DEFAULT_MTU, MAX_MESSAGE_BYTES, Order, Settings, SettingsError, Spread},
    status::*,
    time::{Now, Time},
};
