//! Counts the datagrams that are dropped, and tells the operator what was wrong with them.

use std::net::SocketAddr;

use super::turn::Core;
use crate::{
    protocol::{
        outbox::{Path, Sizes},
        peers::refuse,
        settings::{Order, Settings},
        warning::{DropCause, Warning},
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
        let cause = || cause_of(rejection, settings);
        if let Rejection::Mismatch { caller, ref mismatch } = *rejection {
            caller.into_iter().for_each(|id| refuse(&mut env.outbox, Path { addr: from, id }, size));
            if let Some(membership) = membership {
                membership.seeker.note_mismatch(env.clock.now, from, cause);
                membership.other_versions.note_mismatch(
                    env.clock.now,
                    &mut env.outbox,
                    peers.me,
                    from,
                    mismatch,
                );
            }
        }
        env.monitor.warn_of(env.clock.now, reason.into(), || Warning::Dropped { from, cause: cause() });
    }
}

fn cause_of(rejection: &Rejection, ours: &Settings) -> DropCause {
    let Rejection::Mismatch { mismatch, .. } = rejection else {
        return DropCause::Unusable(rejection.reason());
    };
    match *mismatch {
        Mismatch::Version { version, .. } => DropCause::Version(version),
        Mismatch::Frame => DropCause::LaterRelease,
        Mismatch::Key { is_sealed } => DropCause::Key { is_sealed, has_key: !ours.keys.is_empty() },
        Mismatch::Cluster(ref theirs) => {
            DropCause::Cluster { theirs: theirs.clone(), ours: ours.cluster.clone() }
        }
        Mismatch::Order(code) => {
            DropCause::Order { theirs: Order::ALL.get(usize::from(code)).copied(), ours: ours.order }
        }
        Mismatch::Record(limit) => {
            let sizes = Sizes::new(ours.mtu);
            DropCause::Mtu { theirs: usize::from(limit) + (sizes.base - sizes.record), ours: ours.mtu }
        }
    }
}
