//! Reliable, ordered gossip over UDP.
//!
//! A [`Node`] joins a cluster through any live seed. What one node publishes, all deliver: once,
//! in the cluster's [`Order`], and through loss and partitions. What can no longer be had is
//! reported as a [`Gap`]. A node runs on its own thread and needs no async runtime.
//!
//! ```
//! use rumord::{Config, Event, Node};
//!
//! let mut config = Config::default();
//! config.bind = "127.0.0.1:0".parse()?;
//! let (first, mut greetings) = Node::start_subscribed(config.clone(), "greet.*")?;
//!
//! config.join = vec![first.gossip_addr().to_string()];
//! let second = Node::start(config)?;
//! second.publish("greet.all", "hello")?;
//!
//! let message = loop {
//!     if let Event::Message(message) = greetings.recv()? {
//!         break message;
//!     }
//! };
//! assert_eq!((message.payload(), message.sender()), (&b"hello"[..], second.sender()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | To | See |
//! |---|---|
//! | Leave loopback | [`Config::from_file`], [`Config::keys`], [`Key::load`] |
//! | Use async code | [`Node::publish_async`], [`Subscription`] as a `Stream`, [`Node::shutdown_async`] |
//! | Send headers, ask and answer | [`Outgoing`], [`Node::request`], [`Node::reply`] |
//! | Go on after a restart | [`Node::subscribe_from`], [`Cursor`] |
//!
//! The default features `cli` and `sim` are for the `rumord` program. The library is the same without them.

// The modules below offer some things only to the command line and the simulator. The full build finds real dead code.
#![cfg_attr(not(feature = "sim"), allow(dead_code, unused_imports))]
// That feature makes private items reachable, and promises nothing of them.
#![cfg_attr(feature = "internals", allow(missing_docs))]

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
pub mod clock;
mod disk;
mod input;
mod metrics;
mod net;
mod node;
mod protocol;
mod pubsub;
#[cfg(any(test, feature = "sim", feature = "internals"))]
mod sim;
mod stored;
mod sync;
mod turn;
mod wire;
mod wording;

pub use bytes::Bytes;
pub use node::{
    Config, Error, Event, InFlight, IntoIter, Iter, Message, Node, NodeSnapshot, Outgoing, Pending,
    SnapshotRequest, Subscription, Token,
};
pub use protocol::{
    Cursor, CursorError, DurableStatus, Gap, HistoryStatus, Member, Order, Problem, Progress, Spread, Start,
    Status,
};
pub use wire::{Key, KeyError, MemberState, SenderId};

/// Has `cargo test` compile the programs of the manual's page.
#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct LibraryPage;

/// The private modules, for benchmarks and fuzz targets. No compatibility promise.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    macro_rules! expose {
        ($($module:ident),*) => {$(
            pub mod $module {
                pub use crate::$module::*;
            }
        )*};
    }
    expose!(input, metrics, protocol, pubsub, wire);

    pub mod sim {
        pub use crate::sim::fuzz;
    }
}
