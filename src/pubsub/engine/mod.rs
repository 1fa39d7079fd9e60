//! The subscription engine: which subscription gets which message, for the library and for clients alike.
//!
//! It knows no socket and no thread. What becomes of a message is up to the [`Sinks`] that it is given.

mod backlog;
mod muted;
mod sharing;
mod table;
#[cfg(test)]
mod tests;

pub use self::{
    backlog::{MAX_BACKLOG_BYTES, has_stopped_reading},
    table::{ClientId, Engine, Routed, Sinks, Subscriber, SubscriptionKey, Terms},
};
