//! The steps by which a node stops. Its clients go first, so that nothing they write is left unread while the node waits
//! for its peers.

use std::{mem, time::Duration};

use super::outlet::Subscribers;
use crate::{
    node::bridge::Intake,
    protocol::{Core, Now, Time},
    pubsub::Hub,
};

/// How long the core has to take the last messages, and how long clients have to read theirs. The core bounds the time
/// between these two.
const LAST_INPUT_TIME: Duration = Duration::from_secs(1);
pub const LAST_FLUSH_TIME: Duration = Duration::from_millis(500);
/// How long it has for messages that were accepted from paused clients, and for the jobs of queue groups that are passed on, if
/// it keeps taking them.
const OVERFLOW_TIME: Duration = Duration::from_secs(5);
/// Messages that were assigned to this node's queue groups are still on their way when the members have gone. The node
/// stays for this long to pass them on.
const REASSIGN_TIME: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Running,
    /// Clients have been asked to move to another node, and are served as ever.
    LameDuck {
        until: Time,
    },
    /// They have been closed. What they and the library have written goes to the core.
    HandingOver {
        at_least_until: Time,
        until: Time,
        /// How much of those was left at the last look: the paused clients' messages, and the bytes of jobs.
        left: (u64, usize),
    },
    Leaving,
    Flushing {
        until: Time,
    },
}

impl Phase {
    pub fn deadline(self, now: Time) -> Time {
        match self {
            Self::Running | Self::Leaving => Time::NEVER,
            Self::HandingOver { at_least_until, .. } if now < at_least_until => at_least_until,
            Self::LameDuck { until } | Self::HandingOver { until, .. } | Self::Flushing { until } => until,
        }
    }

    /// Begins to stop, with the clients closed by `until`. A second call can only make that sooner.
    pub fn stop(&mut self, until: Time, core: &mut Core, subscribers: &mut Subscribers) {
        match self {
            Self::Running => {
                core.withdraw_client_addr();
                subscribers.clients.begin_lame_duck(core.client_addrs());
                *self = Self::LameDuck { until };
            }
            Self::LameDuck { until: earlier } => *earlier = until.min(*earlier),
            _ => {}
        }
    }

    /// Takes the next step if it is due. Returns true if the node has just begun to leave.
    pub fn advance(
        &mut self,
        now: Now,
        core: &mut Core,
        hub: &mut Hub,
        subscribers: &mut Subscribers,
        intake: &Intake,
    ) -> bool {
        let Subscribers { clients, feeds } = subscribers;
        let (Self::LameDuck { until } | Self::HandingOver { until, .. }) = *self else { return false };
        let is_handed_over = intake.backlog() == 0 && !hub.owes_copies(&core.peering(now));
        let left = (clients.overflow().messages, hub.copy_bytes_due());
        if let Self::LameDuck { .. } = self {
            let has_echoed = clients.is_empty() || core.own_delivered() >= core.counters().published;
            if now.time < until && (clients.has_notified_clients() || !is_handed_over || !has_echoed) {
                return false;
            }
            clients.dismiss_all(&mut hub.engine);
            feeds.end_groups(&mut hub.engine);
            let must_reassign = hub.engine.table.has_had_queues && !core.peering(now).is_alone();
            let at_least_until = now.time + if must_reassign { REASSIGN_TIME } else { Duration::ZERO };
            *self = Self::HandingOver { at_least_until, until: now.time + LAST_INPUT_TIME, left };
        }
        let Self::HandingOver { at_least_until, until, left: last } = self else { return false };
        let before = mem::replace(last, left);
        if left.0 < before.0 || left.1 < before.1 {
            *until = (now.time + LAST_INPUT_TIME).min(*at_least_until + OVERFLOW_TIME);
        }
        let is_due =
            now.time >= *until || (now.time >= *at_least_until && is_handed_over && clients.is_empty());
        if is_due {
            clients.stop_accepting();
            core.leave(now);
            *self = Self::Leaving;
        }
        is_due
    }
}
