//! A host whose gossip port is forwarded to a container, which has a new inner address in every run.

use std::net::SocketAddr;

/// As in Linux, an entry outlives the rule that made it, and no two share an outer port and a peer.
pub struct Nat {
    pub host: usize,
    /// The run, its outer address, and the peer's.
    entries: Vec<(usize, SocketAddr, SocketAddr)>,
}

impl Nat {
    pub fn new(host: usize) -> Self {
        Self { host, entries: Vec::new() }
    }

    fn find(&self, outer: SocketAddr, peer: SocketAddr) -> Option<usize> {
        self.entries.iter().find(|entry| (entry.1, entry.2) == (outer, peer)).map(|entry| entry.0)
    }

    /// The run that gets a datagram, given the one that its port is `forwarded` to now.
    pub(super) fn lead_in(
        &mut self,
        from: SocketAddr,
        to: SocketAddr,
        forwarded: Option<usize>,
    ) -> Option<usize> {
        self.find(to, from).or_else(|| forwarded.inspect(|&run| self.entries.push((run, to, from))))
    }

    /// The address that a run's datagram seems to come from.
    pub(super) fn lead_out(&mut self, run: usize, mut from: SocketAddr, to: SocketAddr) -> SocketAddr {
        while self.find(from, to).is_some_and(|owner| owner != run) {
            from.set_port(from.port().wrapping_add(1));
        }
        if self.find(from, to).is_none() {
            self.entries.push((run, from, to));
        }
        from
    }
}
