//! Describes a node to people and to metrics.

use rustc_hash::FxHashSet;

use super::{requests::Phase, turn::Core};
use crate::{
    protocol::{
        log::Stream,
        problems::Problem,
        status::{Counters, Gauges, Memory, Progress, Status},
    },
    wire::SenderId,
};

impl Core {
    /// False while a node that was given seeds has found none of them, and while it leaves.
    pub fn is_ready(&self) -> bool {
        self.phase == Phase::Running
    }

    /// The counters since the start.
    pub fn counters(&self) -> &Counters {
        &self.cx.counters
    }

    /// What an operator should look into.
    pub fn problems(&self) -> impl Iterator<Item = &Problem> {
        self.problems.iter()
    }

    /// The bytes in each buffer.
    pub fn memory(&self) -> Memory {
        Memory {
            retained: self.log.retained_bytes(),
            held: self.log.waiting_bytes(),
            assembling: self.deliverer.assembling_bytes(),
            queued: self.origin.queued_bytes() + self.cx.outbox.queued_bytes(),
        }
    }

    /// The present sizes.
    pub fn gauges(&self) -> Gauges {
        let memory = self.memory();
        let mut members = [0; 4];
        self.cx.roster.iter().for_each(|peer| members[peer.state as usize] += 1);
        Gauges {
            members,
            streams: self.log.iter().len(),
            lag: self.log.iter().map(|(_, stream)| lag(stream)).fold(0, u64::saturating_add),
            retained_bytes: memory.retained,
            held_bytes: memory.held + memory.assembling,
            queued_bytes: memory.queued,
        }
    }

    /// The node's view of itself and its cluster.
    pub fn status(&self) -> Status {
        let cx = &self.cx;
        // A restarted node is listed once, as what it is now.
        let running: FxHashSet<_> =
            cx.roster.iter().filter(|peer| peer.state.is_live()).map(|peer| &peer.name).collect();
        let listed = cx
            .roster
            .iter()
            .filter(|peer| peer.state.is_live() || peer.id == cx.id || !running.contains(&peer.name));
        let mut members: Vec<_> = listed.map(|peer| peer.member()).collect();
        members.sort_by(|a, b| (&a.name, a.sender).cmp(&(&b.name, b.sender)));

        let progress = |(sender, stream): (SenderId, &Stream)| Progress {
            sender,
            name: cx.roster.get(sender).map(|peer| peer.name.clone()),
            delivered: self.deliverer.delivered_messages(&self.log, sender),
            lag: lag(stream),
        };
        let mut senders: Vec<_> =
            self.log.iter().filter(|(_, stream)| stream.head.messages > 0).map(progress).collect();
        senders.sort_by(|a, b| (&a.name, a.sender).cmp(&(&b.name, b.sender)));

        let blockers = self.window.blockers().filter(|_| self.origin.has_drafts());
        let mut slowed_by: Vec<_> = blockers.map(|id| cx.name_of(id)).collect();
        slowed_by.sort();
        Status {
            name: cx.settings.name.clone(),
            sender: cx.id,
            cluster: cx.settings.cluster.clone(),
            order: cx.settings.order,
            ready: self.is_ready(),
            members,
            senders,
            waiting_for: self.deliverer.describe_waits(cx, &self.log),
            slowed_by,
            leader: self.voter.as_ref().and_then(|voter| voter.leader()),
            problems: self.problems().cloned().collect(),
        }
    }
}

fn lag(stream: &Stream) -> u64 {
    if stream.is_started() { stream.head.messages.saturating_sub(stream.delivered().messages) } else { 0 }
}
