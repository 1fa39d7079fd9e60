//! The agreed log of cuts: Omni-Paxos among several voters, or a single voter's own word.

use omnipaxos::{
    ClusterConfig, OmniPaxos, ServerConfig,
    messages::{
        Message,
        sequence_paxos::{self, PaxosMsg},
    },
    storage::Snapshot,
};

use super::{
    ledger::{Cut, Ledger},
    note::PaxosMessage,
    state::SharedState,
};

/// Voters are known by their rank in the sorted list; the library counts from 1.
fn pid(rank: usize) -> u64 {
    rank as u64 + 1
}

pub struct Consensus {
    rank: usize,
    state: SharedState,
    paxos: Option<Box<OmniPaxos<Cut, SharedState>>>,
}

impl Consensus {
    pub fn new(rank: usize, state: SharedState) -> Self {
        let voters = state.lock().voters.len();
        let cluster = ClusterConfig {
            configuration_id: 1,
            nodes: (0..voters).map(pid).collect(),
            flexible_quorum: None,
        };
        let server = ServerConfig {
            pid: pid(rank),
            election_tick_timeout: 1,
            resend_message_tick_timeout: 3,
            buffer_size: 16,
            ..ServerConfig::default()
        };
        let build = || cluster.build_for_server(server, state.clone()).expect("the voter is one of several");
        Self { rank, paxos: (voters > 1).then(build).map(Box::new), state }
    }

    /// The rank of the voter that leads, as far as this one knows.
    pub fn leader(&self) -> Option<usize> {
        let Some(paxos) = &self.paxos else { return Some(self.rank) };
        let (leader, in_office) = paxos.get_current_leader()?;
        in_office.then_some(leader as usize - 1)
    }

    /// Whether this voter leads, and all that it has proposed is decided.
    pub fn may_propose(&self) -> bool {
        let settled =
            self.paxos.as_ref().is_none_or(|paxos| paxos.get_decided_idx() == paxos.get_accepted_idx());
        self.leader() == Some(self.rank) && settled
    }

    pub fn propose(&mut self, cut: Cut) {
        if let Some(paxos) = &mut self.paxos {
            paxos.append(cut).expect("the voters are never reconfigured");
        } else {
            let mut state = self.state.lock();
            state.ledger.merge(Ledger::create(&[cut]));
            state.version += 1;
        }
    }

    /// Ends one round of heartbeats, and begins the next.
    pub fn tick(&mut self) {
        self.drive(OmniPaxos::tick);
        if self.leaves_a_voter_out() {
            self.drive(OmniPaxos::try_become_leader);
        }
    }

    /// Whether this voter leads a majority, while another has promised a higher ballot whose candidate is
    /// gone. The library would leave that voter aside for as long as the majority lasts, with a log that
    /// grows ever older. A leader that takes a higher ballot gets its promise again.
    fn leaves_a_voter_out(&self) -> bool {
        let Some(paxos) = self.paxos.as_ref().filter(|_| self.leader() == Some(self.rank)) else {
            return false;
        };
        let replies = paxos.get_ui_states().heartbeats;
        let (followers, others): (Vec<_>, Vec<_>) =
            replies.iter().partition(|reply| reply.leader <= paxos.get_promise());
        // A voter that is happy has a live leader, and outbidding that one would start a duel.
        followers.len() >= self.state.lock().voters.len() / 2 && others.iter().any(|reply| !reply.happy)
    }

    /// Messages to or from this voter may have been lost.
    pub fn reconnected(&mut self, rank: usize) {
        self.drive(|paxos| paxos.reconnected(pid(rank)));
    }

    /// Whether the present leader asks this voter to replace cuts that it knows to be decided. That
    /// takes a majority that has forgotten them, and the library must not be handed such a message.
    pub fn contradicts(&self, message: &PaxosMessage) -> bool {
        let (
            Some(paxos),
            Message::SequencePaxos(sequence_paxos::PaxosMessage { msg: PaxosMsg::AcceptSync(sync), .. }),
        ) = (&self.paxos, message)
        else {
            return false;
        };
        sync.n == paxos.get_promise() && sync.log_sync.sync_idx < paxos.get_decided_idx()
    }

    pub fn handle(&mut self, from: usize, message: PaxosMessage) {
        if message.get_sender() == pid(from) && message.get_receiver() == pid(self.rank) {
            self.drive(|paxos| paxos.handle_incoming(message));
        }
    }

    /// Runs a step, and folds whatever it has decided into the ledger.
    fn drive(&mut self, step: impl FnOnce(&mut OmniPaxos<Cut, SharedState>)) {
        let Some(paxos) = &mut self.paxos else { return };
        step(paxos);
        if paxos.get_decided_idx() > paxos.get_compacted_idx() {
            paxos.snapshot(None, true).expect("what is decided can be compacted");
        }
    }

    /// The messages to send, each with the rank of its receiver.
    pub fn take_outgoing(&mut self) -> impl Iterator<Item = (usize, PaxosMessage)> + use<> {
        let mut messages = Vec::new();
        if let Some(paxos) = &mut self.paxos {
            paxos.take_outgoing_messages(&mut messages);
        }
        messages
            .into_iter()
            .filter_map(|message| Some(((message.get_receiver() as usize).checked_sub(1)?, message)))
    }
}
