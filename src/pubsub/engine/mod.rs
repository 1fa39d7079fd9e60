//! The subscription engine: which subscription gets which message, for the library and for clients alike.
//!
//! It knows no socket and no thread. What becomes of a message is up to the [`Sinks`] that it is given.

mod correspondents;
mod gauge;
mod limits;
mod matched;
mod members;
mod muted;
mod refused;
mod routing;
mod sharing;
mod sinks;
mod table;
#[cfg(test)]
mod tests;

pub use self::{
    gauge::{Gauge, REVIEW_INTERVAL},
    limits::{LONG_BACKLOG_BYTES, MAX_BACKLOG_BYTES, RESUME_BYTES, has_stopped_reading, is_behind},
    routing::Engine,
    sharing::Pinned,
    sinks::{ClientId, Routed, Sinks, Source, Subscriber, Terms, Written},
    table::{Change, SubscriptionKey},
};
