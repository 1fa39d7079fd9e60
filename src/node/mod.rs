//! A running node: the protocol core on real sockets, and the public API for embedding it.

mod clients;
mod clocks;
mod config;
mod driver;
mod error;
mod event;
mod feeds;
mod gossip;
mod handle;
mod http;
mod inbox;
mod outlet;
mod pending;
mod reach;
mod requests;
mod resolver;
mod snapshot;
mod source;
mod store;
mod subscription;
mod telemetry;

use std::time::Duration;

pub use config::{Config, Token};
pub use error::Error;
pub use event::{Event, Message, SnapshotRequest};
pub use handle::Node;
pub use pending::Pending;
pub(crate) use reach::{Histograms, ReachReport};
pub use snapshot::{InFlight, NodeSnapshot};
pub use subscription::Subscription;
pub(crate) use telemetry::StatusReport;

/// A subscriber that is this far behind pauses delivery on its node.
const MAX_BACKLOG_BYTES: usize = 8 << 20;
/// One that pauses delivery and has not read for this long is cut off. Origins wait twice as
/// long for a node, so the node's other subscribers lose nothing.
const SLOW_CONSUMER_AFTER: Duration = Duration::from_secs(5);
