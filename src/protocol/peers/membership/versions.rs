//! Notices nodes of this cluster that run another wire version, so that no second cluster forms beside theirs.
//!
//! Such a node counts once it has answered a probe. The answer names this run's id, so a recording cannot stand in for it.

use std::{collections::BTreeMap, net::SocketAddr};

use super::seeker::{FOUNDING_TIME, INTERVAL};
use crate::{
    protocol::{names, outbox::Outbox, symptom::Symptom, time::Time},
    wire::SenderId,
};

const MAX_NODES: usize = 1024;

struct Sighting {
    addr: SocketAddr,
    version: u8,
    at: Time,
}

#[derive(Default)]
pub struct OtherVersions(BTreeMap<SenderId, Sighting>);

impl OtherVersions {
    /// Notes a datagram of another `version`, and probes its sender unless it is the answer to a probe.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        outbox: &mut Outbox,
        (sender, addr): (SenderId, SocketAddr),
        version: u8,
        is_for_me: bool,
    ) {
        if !is_for_me {
            if self.0.get(&sender).is_none_or(|seen| now >= seen.at + INTERVAL) {
                outbox.send_version_probe(addr, version);
            }
        } else if self.0.len() < MAX_NODES || self.0.contains_key(&sender) {
            self.0.insert(sender, Sighting { addr, version, at: now });
        }
    }

    /// Notes that a node of this version has proved itself at `addr`, so whatever ran there has ended.
    pub fn met(&mut self, addr: SocketAddr) {
        self.0.retain(|_, seen| seen.addr != addr);
    }

    /// Forgets the nodes that have fallen silent.
    pub fn sweep(&mut self, now: Time) {
        self.0.retain(|_, seen| now < seen.at + FOUNDING_TIME);
    }

    /// Whether the cluster is theirs. One host that an upgrade has missed does not stop the `live` members here.
    pub fn outnumber(&self, live: usize) -> bool {
        self.0.len() >= live.max(1)
    }

    pub fn symptom(&self) -> Option<Symptom> {
        let version = self.0.values().next()?.version;
        let of_version = self.0.values().filter(|seen| seen.version == version);
        let nodes = names::sorted(of_version.map(|seen| seen.addr.to_string()));
        Some(Symptom::WireMismatch { version, nodes })
    }
}
