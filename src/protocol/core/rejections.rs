//! Counts the datagrams that are dropped, and tells the operator what was wrong with them.

use std::net::SocketAddr;

use super::turn::Core;
use crate::{
    protocol::{
        outbox::{Path, Sizes},
        peers::refuse,
        settings::{DEFAULT_MTU, Order, Settings},
    },
    wire::{DropReason, Mismatch, Rejection},
};

impl Core {
    pub(super) fn handle_rejection(&mut self, from: SocketAddr, rejection: &Rejection, size: usize) {
        let (Self { env, settings, membership, peers, .. }, reason) = (self, rejection.reason());
        env.monitor.counters.dropped[reason as usize] += 1;
        // These two are part of every start.
        if matches!(reason, DropReason::Stale | DropReason::Stranger) {
            return;
        }
        let cause = || match rejection {
            Rejection::Mismatch { mismatch, .. } => describe(mismatch, settings),
            Rejection::Unusable(DropReason::Truncated) => "it is truncated".into(),
            Rejection::Unusable(DropReason::Foreign) => "it is not from rumord".into(),
            Rejection::Unusable(DropReason::Version) => "it has another wire version".into(),
            Rejection::Unusable(DropReason::Checksum) => "its checksum is wrong".into(),
            Rejection::Unusable(_) => "it is malformed".into(),
        };
        if let Rejection::Mismatch { caller, ref mismatch } = *rejection {
            caller.into_iter().for_each(|id| refuse(&mut env.outbox, Path { addr: from, id }, size));
            if let Some(membership) = membership {
                membership.seeker.note_mismatch(env.clock.now, from, cause);
                if let Mismatch::Version { version, sender, to } = *mismatch {
                    let (now, versions) = (env.clock.now, &mut membership.other_versions);
                    versions.handle_datagram(now, &mut env.outbox, (sender, from), version, to == peers.me);
                }
            }
        }
        env.monitor
            .warn(env.clock.now, reason.into(), || format!("dropped a datagram from {from}: {}", cause()));
    }
}

/// Names both values, as far as the datagram tells the other's.
fn describe(mismatch: &Mismatch, ours: &Settings) -> String {
    let same = "it must be the same on all nodes";
    match mismatch {
        Mismatch::Version { version, .. } => {
            format!("that node has wire version {version}, and this one {}; {same}", crate::wire::VERSION)
        }
        Mismatch::Key { is_sealed } => {
            let seen = match is_sealed {
                false => "that node has no key, and this one has",
                true if ours.keys.is_empty() => "that node has a key, and this one has none",
                true => "the key does not match",
            };
            format!("{seen}; every node needs the same --key-file, or none")
        }
        Mismatch::Cluster(theirs) => {
            let theirs =
                theirs.as_ref().map_or("another --cluster".into(), |name| format!("--cluster {name:?}"));
            format!("that node has {theirs}, and this one {:?}; {same}", ours.cluster)
        }
        Mismatch::Order(code) => {
            let theirs = Order::ALL.get(usize::from(*code));
            let theirs =
                theirs.map_or("an --order of a later release".into(), |order| format!("--order {order}"));
            format!("that node has {theirs}, and this one {}; {same}", ours.order)
        }
        Mismatch::Record(limit) => {
            let sizes = Sizes::new(ours.mtu);
            let theirs = usize::from(*limit) + (sizes.base - sizes.record);
            format!(
                "that node has --mtu {theirs}{}, and this one {}; a value below {DEFAULT_MTU} must be the same on all nodes",
                if theirs == DEFAULT_MTU { " or more" } else { "" },
                ours.mtu
            )
        }
    }
}
