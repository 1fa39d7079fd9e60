//! Reliable, ordered gossip over UDP.

mod protocol;
mod wire;
