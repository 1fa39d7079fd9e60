//! Sockets: the gossip socket with its offloads, and TCP listeners.

mod address;
mod listener;
mod udp;

pub use address::{family_fits, is_loopback, is_lost};
pub use listener::Listener;
pub use udp::{GossipSocket, SocketOptions};
