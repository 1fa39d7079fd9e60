//! One voter's state, and its turn.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use tracing::debug;

use super::{
    claimant::Heard,
    claimants::Claimants,
    consensus::Consensus,
    note::{Note, Role, Votes},
    state::{SharedState, State},
};
use crate::{
    protocol::{
        delivery::HoldBack,
        env::Env,
        log::{Log, Stream},
        peers::{Peers, Roster},
        settings::{Settings, SettingsError},
        time::{Clock, Time},
        warning::Fatal,
    },
    wire::{Mark, SenderId},
};

/// A dead leader is replaced within three of these.
const HEARTBEAT: Duration = Duration::from_millis(300);
/// Cuts proposed at once. Fewer than the ledger keeps whole.
pub(super) const MAX_PROPOSALS: usize = 4;
/// A voter whose write takes longer than this stands aside, so that another can lead.
pub(super) const DISK_TIMEOUT: Duration = Duration::from_secs(5);

/// A state on its way to the disk.
struct Write {
    version: u64,
    votes: Votes,
    began: Time,
}

/// Why an applicant may not vote yet.
#[derive(Clone, Copy)]
pub enum Wait {
    /// Voters that remember better may still turn up or answer, or another node claims its name.
    /// It has had enough consent since this time.
    Answers(Time),
    /// It needs the consent of this many other voters.
    Consent(usize),
    /// A majority is here, but none of it has as many cuts as the cluster had seen at this time.
    Cuts(u64, Time),
}

pub struct Voter {
    /// For messages to the operator.
    pub(super) data_dir: Option<String>,
    pub(super) ring_period: Duration,
    pub(super) rank: usize,
    pub(super) state: SharedState,
    pub(super) consensus: Consensus,
    pub(super) claimants: Claimants,
    next_tick: Time,
    /// Whether its directory was another voter's when it started.
    pub(super) is_on_a_copy: bool,
    /// What it waits for, while it is an applicant.
    pub(super) wait: Option<Wait>,
    /// The version of the state that is on disk.
    pub(super) stored: u64,
    storing: Option<Write>,
    /// Whether to store the state although no vote waits for that.
    is_store_due: bool,
    /// The leader that was last told what this voter holds, and the streams that have moved since.
    told: Option<usize>,
    moved: BTreeSet<SenderId>,
    /// For the leader: whether a majority may hold more, and how far its repair has found streams' holes hopeless.
    pub(super) may_order_more: bool,
    pub(super) hopeless: BTreeMap<SenderId, Mark>,
    /// The last cut that this voter has looked at for publishing.
    pub(super) published: u64,
    /// The last cut that it found on its disk.
    pub(super) inherited: u64,
}

impl Voter {
    /// `None` for a node that is no voter.
    pub fn new(settings: &mut Settings, now: Time, me: SenderId) -> Result<Option<Self>, SettingsError> {
        let mut voters = settings.voters.clone();
        voters.sort();
        let stored = settings.voter_state.take();
        let loaded = stored.map(|bytes| State::load(&bytes, &settings.cluster, &voters)).transpose()?;
        let Ok(rank) = voters.binary_search(&settings.name) else { return Ok(None) };
        let mut state = loaded.unwrap_or_else(|| State::new(&settings.cluster, voters));
        let is_on_a_copy = state.take_over(rank, me);
        state.version += 1;
        let (inherited, state) = (state.ledger.last(), SharedState::new(state));
        Ok(Some(Self {
            data_dir: settings.data_dir.clone(),

            ring_period: settings.ring_period,
            rank,
            consensus: Consensus::new(rank, state.clone()),
            claimants: Claimants::new(rank, state.clone()),
            state,
            next_tick: now + HEARTBEAT,
            is_on_a_copy,
            wait: None,
            stored: 0,
            storing: None,
            is_store_due: false,
            told: None,
            moved: BTreeSet::new(),
            may_order_more: false,
            hopeless: BTreeMap::new(),
            published: 0,
            inherited,
        }))
    }

    pub fn leader(&self) -> Option<String> {
        self.claimants.voters().get(self.leader_rank()?).cloned()
    }

    fn leader_rank(&self) -> Option<usize> {
        self.consensus.leader().filter(|_| self.claimants.role == Role::Voting)
    }

    /// An applicant has little time to learn how many cuts there are, so one lost answer must not hide them.
    pub fn is_impatient(&self) -> bool {
        self.claimants.role == Role::Applicant
    }

    pub fn leads(&self) -> bool {
        self.leader_rank() == Some(self.rank)
    }

    pub fn deadline(&self) -> Time {
        self.next_tick
    }

    pub fn poll_persist(&mut self, now: Time) -> Option<Vec<u8>> {
        let mut state = self.state.lock();
        let is_due = state.version > self.stored || self.is_store_due;
        (is_due && self.storing.is_none() && self.claimants.role != Role::Applicant).then(|| {
            (self.is_store_due, state.has_news) = (false, false);
            self.storing = Some(Write { version: state.version, votes: state.votes(), began: now });
            state.to_bytes()
        })
    }

    /// The error says why the node must stop.
    pub fn handle_persisted(&mut self) -> Result<(), Fatal> {
        let Some(Write { version, votes, .. }) = self.storing.take() else { return Ok(()) };
        // Only a voter that breaks the protocol can bring that about, and the others would refuse this directory.
        if votes.is_behind(&self.claimants.votes) {
            return Err(Fatal::VotesWentBack);
        }
        (self.stored, self.claimants.votes) = (version, votes);
        Ok(())
    }

    /// Notes that a stream has changed.
    pub fn notice(&mut self, sender: SenderId) {
        if sender != SenderId::CUTS {
            self.moved.insert(sender);
        }
    }

    /// Takes in the holes that repair has given up. It repeats that for as long as it holds.
    pub fn note_hopeless(&mut self, holes: Vec<(SenderId, Mark)>) {
        self.may_order_more |= !holes.is_empty();
        self.hopeless.extend(holes);
    }

    /// Whether it reads a node's notes. A receipt for them tells that node that a voter is listening.
    pub fn listens_to(&mut self, env: &mut Env, peers: &Peers, id: SenderId) -> bool {
        self.claimants.follow_roster(env, peers);
        self.claimants.iter().any(|claimant| claimant.id() == id)
    }

    /// An error is a reason for the node to stop.
    fn listen(&mut self, env: &mut Env, peers: &Peers) -> Result<(), Fatal> {
        self.claimants.follow_roster(env, peers);
        for (rank, heard) in self.claimants.listen(env, &peers.roster) {
            match heard {
                Heard::Reconnected => self.reconnected(rank),
                Heard::Paxos(message) if self.consensus.contradicts(&message) => return Err(Fatal::Forked),
                Heard::Paxos(message) => self.consensus.handle(rank, *message),
                Heard::Holds => self.may_order_more = true,
            }
        }
        Ok(())
    }

    fn review_claimants(&mut self, clock: &Clock, roster: &Roster) {
        for rank in self.claimants.review(clock, roster) {
            self.reconnected(rank);
        }
    }

    fn reconnected(&mut self, rank: usize) {
        self.consensus.reconnected(rank);
        self.told = None;
    }

    /// The first part of the turn. [`decided_cuts`](Self::decided_cuts) and [`send`](Self::send) follow.
    /// An error is a reason for the node to stop.
    pub fn advance(&mut self, env: &mut Env, peers: &Peers, log: &Log) -> Result<(), Fatal> {
        self.listen(env, peers)?;
        if let Some(reason) = self.refusal(&env.clock, &peers.roster, log) {
            return Err(reason);
        }
        self.update_role(&env.clock, peers, log);
        if env.clock.now >= self.next_tick {
            self.tick(env, peers, log);
        }
        self.report_holdings(log);
        Ok(())
    }

    /// Proposes what can be ordered, if this voter leads, and sends what the other voters are to hear.
    pub fn send(&mut self, env: &mut Env, peers: &Peers, hold_back: &HoldBack) {
        if self.may_order_more && self.may_propose(hold_back) {
            self.propose(env, peers, hold_back);
        }
        for (rank, message) in self.consensus.take_outgoing() {
            self.claimants.send(rank, &Note::Paxos(Box::new(message)));
        }
        for rank in self.claimants.flush(&mut env.links, &peers.roster, self.stored) {
            self.reconnected(rank);
        }
    }

    fn update_role(&mut self, clock: &Clock, peers: &Peers, log: &Log) {
        if self.claimants.role == Role::Applicant && !self.review_application(clock, peers, log) {
            return;
        }
        let hangs = self.storing.as_ref().is_some_and(|write| clock.watched(write.began) >= DISK_TIMEOUT);
        let role = if hangs { Role::Stalled } else { Role::Voting };
        if std::mem::replace(&mut self.claimants.role, role) != role {
            debug!(?role, "voters: this voter has a new role");
            self.review_claimants(clock, &peers.roster);
        }
    }

    fn tick(&mut self, env: &mut Env, peers: &Peers, log: &Log) {
        self.next_tick = env.clock.now + HEARTBEAT.max(peers.rtt.timeout() * 2);
        self.review_claimants(&env.clock, &peers.roster);
        self.claimants.prod(&env.links, &peers.roster);
        self.hopeless.clear();
        self.claimants.forget_holdings(|sender| Some(log.tombstones().get(sender)?.mark));
        // Even alone, a tick of the election can raise the promise, which an applicant must not do.
        if self.claimants.role == Role::Voting {
            self.consensus.tick();
            let state = self.state.lock();
            self.is_store_due = state.has_news || state.votes() != self.claimants.votes;
        }
    }

    fn report_holdings(&mut self, log: &Log) {
        let Some(leader) = self.leader_rank() else { return };
        if self.told.replace(leader) != Some(leader) {
            self.moved.extend(log.iter().map(|(sender, _)| sender));
            debug!(leader = self.claimants.voters()[leader], "voters: following a leader");
            (self.published, self.may_order_more) = (0, true);
        }
        self.moved.remove(&SenderId::CUTS);
        let end = |sender| Some(log.tombstones().get(sender)?.mark);
        let have = |sender| Some((sender, log.get(sender).map(Stream::held).or_else(|| end(sender))?));
        let marks: Vec<_> = std::mem::take(&mut self.moved).into_iter().filter_map(have).collect();
        if leader == self.rank {
            self.may_order_more |= !marks.is_empty();
        } else if !marks.is_empty() {
            self.claimants.send(leader, &Note::Holds(marks));
        }
    }
}
