//! Sockets: the gossip socket with its offloads, and TCP listeners.

mod listener;
mod udp;

pub use listener::Listener;
pub use udp::{GossipSocket, SocketOptions};

use std::net::SocketAddr;

/// Whether only this host can reach the address, in either family's spelling.
pub fn is_loopback(addr: SocketAddr) -> bool {
    addr.ip().to_canonical().is_loopback()
}

/// Whether a socket that is bound to `local` can send to the family of `peer`.
pub fn family_fits(local: SocketAddr, peer: SocketAddr) -> bool {
    let dual_stack = local.is_ipv6() && local.ip().is_unspecified();
    dual_stack || local.ip().to_canonical().is_ipv4() == peer.ip().to_canonical().is_ipv4()
}
