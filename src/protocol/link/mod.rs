//! Carries messages to one peer, reliably and in order, by its path or a detour.
//!
//! A link has *channels*, and each has a window and a limit in bytes of its own. So votes never wait behind a history. A
//! channel runs one way, and is open for one *session* at a time. A session delivers all its messages, or else ends: when
//! either side ends it, when it passes its limit, or when the receiver has forgotten it. What was on its way is lost then,
//! as with a TCP connection, and the sender begins the next session with whatever its peer must know.

mod incoming;
mod links;
mod outgoing;
#[cfg(test)]
mod tests;

pub use self::{
    incoming::Message,
    links::{Channel, Links},
    outgoing::Receipts,
};
