//! A running node: the protocol core on real sockets, and the public API for embedding it.
//!
//! ```text
//!  application -> library -> bridge --+                                  +--> bridge -> library -> application
//!                                     +--> driver -> core -> hub --------+
//!         NATS client -> clients -----+               ^ |                +--> clients -> NATS client
//!                                                     | v
//!                                                   cluster
//! ```
//!
//! Imports run one way: `library`, then `driver`, then `cluster`, `clients` and `monitoring`, then `bridge`,
//! `requests`, `setup` and `base`. The hub of the subscriptions is free of sockets, and is in `pubsub`.

mod base;
mod bridge;
mod clients;
mod cluster;
mod driver;
mod library;
mod monitoring;
mod requests;
mod setup;

pub(crate) use self::{
    base::Credentials,
    monitoring::DROPPED_LOG_LINES,
    requests::{Push, ReachReport, StatusReport},
    setup::{Draft, Form, SETTINGS, Setting, settings},
};
pub use self::{
    base::{Config, Error, Token},
    bridge::{Event, Message, Pending, SnapshotRequest},
    library::{IntoIter, Iter, Node, Outgoing, Subscription},
    requests::{InFlight, NodeSnapshot},
};
