//! Describes a node to people and to metrics.

use rustc_hash::FxHashSet;

use super::turn::{Core, Phase};
use crate::{
    protocol::{
        log::Stream,
        names,
        peers::Peer,
        settings::Settings,
        status::{Counters, Gauges, HistoryStatus, Member, Memory, Progress, Status},
        symptom::Symptom,
    },
    wire::SenderId,
};

impl Core {
    /// Whether it has joined, and has its copy of the history. Another node may be stopped then.
    pub fn is_ready(&self) -> bool {
        self.has_joined() && self.history.is_ready(self.env.clock.now)
    }

    /// False until a node that was given seeds has found its cluster, while its host lacks its address, and
    /// while it leaves.
    pub fn has_joined(&self) -> bool {
        let is_shut_out =
            self.membership.as_ref().is_some_and(|membership| membership.is_shut_out(&self.peers.roster));
        self.phase == Phase::Running && !is_shut_out && !self.diagnosis.is_address_lost
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The name of a member, or of one that has lately departed.
    pub fn name_of(&self, sender: SenderId) -> Option<&str> {
        self.peers.roster.get(sender).map(|peer| peer.name.as_str())
    }

    /// The counters since the start.
    pub fn counters(&self) -> &Counters {
        &self.env.monitor.counters
    }

    /// What an operator should look into.
    pub fn problems(&self) -> impl Iterator<Item = &Symptom> {
        self.diagnosis.iter()
    }

    #[cfg(test)]
    pub fn departed_senders(&self) -> usize {
        self.deliverer.log().tombstones().count()
    }

    /// The bytes in each buffer.
    pub fn memory(&self) -> Memory {
        Memory {
            retained: self.deliverer.log().retained_bytes(),
            held: self.deliverer.log().waiting_bytes(),
            assembling: self.deliverer.assembling_bytes(),
            queued: self.origin.queued_bytes() + self.env.outbox.queued_bytes(),
        }
    }

    /// The present sizes.
    pub fn gauges(&self) -> Gauges {
        let memory = self.memory();
        let mut members = [0; 4];
        self.peers.roster.iter().for_each(|peer| members[peer.state as usize] += 1);
        Gauges {
            members,
            streams: self.deliverer.log().iter().len(),
            lag: self
                .deliverer
                .log()
                .iter()
                .map(|(sender, stream)| self.lag(sender, stream))
                .fold(0, u64::saturating_add),
            retained_bytes: memory.retained,
            retained_for: self.deliverer.log().retained_for(self.env.clock.now),
            held_bytes: memory.held + memory.assembling,
            queued_bytes: memory.queued,
            is_load_heavy: self.spreader.load.was_heavy(),
            is_lagging: self.flow.lag.is_lagging(),
        }
    }

    /// The node's view of itself and its cluster. The caller adds the durables, and words the [`problems`](Self::problems).
    pub fn status(&self) -> Status {
        // A restarted node is listed once, as what it is now.
        let running: FxHashSet<_> =
            self.peers.roster.iter().filter(|peer| peer.state.is_live()).map(|peer| &peer.name).collect();
        let listed =
            self.peers.roster.iter().filter(|peer| {
                peer.state.is_live() || peer.id == self.peers.me || !running.contains(&peer.name)
            });
        let mut members: Vec<_> = listed.map(|peer| self.describe(peer)).collect();
        members.sort_by_cached_key(|member| (names::sort_key(&member.name), member.sender));

        let progress = |(sender, stream): (SenderId, &Stream)| Progress {
            sender,
            name: self.peers.roster.get(sender).map(|peer| peer.name.clone()),
            delivered: self.deliverer.delivered_messages(sender),
            lag: self.lag(sender, stream),
        };
        let mut senders: Vec<_> = self
            .deliverer
            .log()
            .iter()
            .filter(|(_, stream)| stream.head.messages > 0)
            .map(progress)
            .collect();
        senders
            .sort_by_cached_key(|progress| (progress.name.as_deref().map(names::sort_key), progress.sender));

        let blockers = self.flow.window.blockers(self.env.clock.now).filter(|_| self.origin.has_drafts());
        let slowed_by = names::sorted(blockers.map(|id| self.peers.roster.name_of(id)));
        Status {
            name: self.settings.name.clone(),
            sender: self.peers.me,
            cluster: self.settings.cluster.clone(),
            order: self.settings.order,
            ready: self.is_ready(),
            members,
            senders,
            waiting_for: self.deliverer.describe_waits(&self.env.clock, &self.peers),
            slowed_by,
            leader: self.voter.as_ref().and_then(|voter| voter.leader()),
            problems: Vec::new(),
            absent: self.count.absent(&self.peers.roster),
            history: self.history_status(),
            durables: Vec::new(),
        }
    }

    pub fn history_status(&self) -> HistoryStatus {
        self.history.status(self.env.clock.now)
    }

    /// A member, with the way to it.
    fn describe(&self, peer: &Peer) -> Member {
        let (paths, roster) = (&self.peers.paths, &self.peers.roster);
        let detour = self.env.outbox.detours.get(&peer.id).filter(|_| paths.is_broken(peer.id));
        Member {
            via: detour.iter().flat_map(|detour| &detour.relays).map(|&id| roster.name_of(id)).collect(),
            round_trip_micros: paths.answers(peer.id).round_trip.map(|time| time.as_micros() as u64),
            ..peer.member()
        }
    }

    /// The messages that are known to exist, and have not been delivered.
    fn lag(&self, sender: SenderId, stream: &Stream) -> u64 {
        let delivered = self.deliverer.hold_back.delivered(sender);
        if stream.is_started() { stream.head.messages.saturating_sub(delivered.messages) } else { 0 }
    }
}
