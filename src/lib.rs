//! Reliable, ordered gossip over UDP.

pub mod clock;
mod protocol;
mod wire;
