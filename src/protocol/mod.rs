//! The protocol, free of I/O: no socket, clock, thread or ambient randomness.
//!
//! [`Core`] takes datagrams, messages and the time, and gives datagrams, deliveries and its next
//! deadline. The same code runs on real sockets and in the simulator.
//!
//! ```text
//! datagram -> inbound -> store -> order -> delivery
//!                        ^   |
//!    publish -> origin --+   +--> spread, repair, digest -> outbox -> datagram
//! ```

mod config;
mod context;
mod core;
mod digest;
mod flow;
mod hashing;
mod inbound;
mod inquiry;
mod membership;
mod order;
mod origin;
mod outbox;
mod output;
#[cfg(test)]
mod pinned;
mod problems;
mod profiles;
mod repair;
mod report;
mod requests;
mod rtt;
mod sequencer;
mod spread;
mod start;
mod store;
mod time;
mod view;
mod warnings;

pub use self::{
    config::{DEFAULT_MTU, MAX_MESSAGE_BYTES, Order, Settings, SettingsError, Spread},
    core::Core,
    membership::MAX_MEMBERS,
    output::*,
    problems::{Problem, ProblemKind},
    start::FixedRoster,
    store::cost as record_cost,
    time::{Now, Time},
    view::*,
};
