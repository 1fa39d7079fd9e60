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

#[doc(hidden)]
pub mod cli;
pub mod clock;
mod input;
mod metrics;
mod net;
mod node;
mod protocol;
mod pubsub;
mod sim;
mod wire;

pub use node::{
    Config, Error, Event, InFlight, Message, Node, NodeSnapshot, Pending, SnapshotRequest, Subscription,
    Token,
};
pub use protocol::{
    Cursor, CursorError, DurableStatus, Gap, HistoryStatus, Member, Order, Problem, Progress, Spread, Start,
    Status,
};
pub use wire::{Key, KeyError, MemberState, SenderId};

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
