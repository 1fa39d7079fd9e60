//! Notices nodes of this cluster that run another wire version, so that no second cluster forms beside theirs.
//!
//! Such a node counts once it has answered a probe. The answer names this run's id, so a recording cannot stand in for it.

use std::{collections::BTreeMap, net::SocketAddr};

use super::seeker::{FOUNDING_TIME, INTERVAL};
use crate::{
    protocol::{names, outbox::Outbox, symptom::Symptom, time::Time},
    wire::{Mismatch, SenderId},
};

const MAX_NODES: usize = 1024;

struct Sighting {
    addr: SocketAddr,
    version: u8,
    at: Time,
}

#[derive(Default)]
pub struct OtherVersions {
    nodes: BTreeMap<SenderId, Sighting>,
    /// A member that has sent a frame which this release does not know and must not skip, and when.
    later_member: Option<(SocketAddr, Time)>,
}

impl OtherVersions {
    /// Notes a datagram that was dropped. One of another version leads to a probe, unless it is the answer to one.
    pub fn note_mismatch(
        &mut self,
        now: Time,
        outbox: &mut Outbox,
        me: SenderId,
        addr: SocketAddr,
        mismatch: &Mismatch,
    ) {
        let is_fresh = |sender| self.nodes.get(&sender).is_some_and(|seen| now < seen.at + INTERVAL);
        let has_room = |sender| self.nodes.len() < MAX_NODES || self.nodes.contains_key(&sender);
        match *mismatch {
            Mismatch::Version { version, sender, to } if to != me && !is_fresh(sender) => {
                outbox.send_version_probe(addr, version)
            }
            Mismatch::Version { version, sender, to } if to == me && has_room(sender) => {
                self.nodes.insert(sender, Sighting { addr, version, at: now });
            }
            Mismatch::Frame => self.later_member = Some((addr, now)),
            _ => {}
        }
    }

    /// Notes that a node of this version has proved itself at `addr`, so whatever ran there has ended.
    pub fn met(&mut self, addr: SocketAddr) {
        self.nodes.retain(|_, seen| seen.addr != addr);
    }

    /// Forgets the nodes that have fallen silent.
    pub fn sweep(&mut self, now: Time) {
        self.nodes.retain(|_, seen| now < seen.at + FOUNDING_TIME);
        self.later_member.take_if(|(_, at)| now >= *at + FOUNDING_TIME);
    }

    /// Whether the cluster is theirs. One host that an upgrade has missed does not stop the `live` members here.
    pub fn outnumber(&self, live: usize) -> bool {
        self.nodes.len() >= live.max(1)
    }

    pub fn symptom(&self) -> Option<Symptom> {
        let Some(&Sighting { version, .. }) = self.nodes.values().next() else {
            return self.later_member.map(|(addr, _)| Symptom::LaterRelease(addr));
        };
        let of_version = self.nodes.values().filter(|seen| seen.version == version);
        let nodes = names::sorted(of_version.map(|seen| seen.addr.to_string()));
        Some(Symptom::WireMismatch { version, nodes })
    }
}
