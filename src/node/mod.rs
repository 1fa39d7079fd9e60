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
mod status;
mod store;
mod subscription;
mod telemetry;
mod throttle;
mod token;

use std::time::Duration;

pub use config::Config;
pub use error::Error;
pub use event::{Event, Message, SnapshotRequest};
pub use handle::Node;
pub use pending::Pending;
pub(crate) use reach::{Histograms, ReachReport};
pub use snapshot::{InFlight, NodeSnapshot};
pub(crate) use status::StatusReport;
pub use subscription::Subscription;
pub use token::Token;

/// A subscriber that is this far behind pauses delivery on its node.
const MAX_BACKLOG_BYTES: usize = 8 << 20;
/// One that pauses delivery and has not read for this long is cut off. Origins wait twice as
/// long for a node, so the node's other subscribers lose nothing.
const SLOW_CONSUMER_AFTER: Duration = Duration::from_secs(5);
