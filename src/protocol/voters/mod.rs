//! A voter's part in total order. Payloads travel by gossip as ever; the voters only agree on
//! *cuts*, each of which extends the sequence by stretches of records that a majority of them holds.
//!
//! A decided cut becomes a record of one shared stream, under its number in the log. Any voter can
//! make that record, so a change of leader is nothing that other nodes need to know of.

mod admission;
mod claimant;
mod claimants;
mod consensus;
mod cuts;
#[cfg(test)]
mod first_release;
mod ledger;
mod link;
mod note;
#[cfg(test)]
mod pinned;
mod proposal;
mod state;
mod symptoms;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

pub use self::proposal::MAX_TOMBSTONES_ORDERED;
use self::{
    admission::Wait,
    claimant::Heard,
    claimants::Claimants,
    consensus::Consensus,
    note::{Note, Role, Votes},
    state::{SharedState, State},
};
use super::{
    context::Context,
    log::{Log, Stored},
    repair::anti_entropy,
    settings::SettingsError,
    time::Time,
};
use crate::wire::{Frame, SenderId};

/// A dead leader is replaced within three of these.
const HEARTBEAT: Duration = Duration::from_millis(300);
/// Cuts proposed at once. Fewer than the ledger keeps whole.
pub(super) const MAX_PROPOSALS: usize = 4;
/// A voter whose write takes longer than this stands aside, so that another can lead.
pub(super) const DISK_TIMEOUT: Duration = Duration::from_secs(5);

const FORKED: &str = "the order has forked: a majority of the voters lacks cuts that this one knows to be decided, \
                      so a --data-dir was rolled back unnoticed; stop every node, and start all voters with empty \
                      directories";

/// A state on its way to the disk.
struct Write {
    version: u64,
    votes: Votes,
    began: Time,
}

pub struct Voter {
    rank: usize,
    state: SharedState,
    consensus: Consensus,
    claimants: Claimants,
    next_tick: Time,
    /// Whether its directory was another voter's when it started.
    is_on_a_copy: bool,
    /// What it waits for, while it is an applicant.
    wait: Option<Wait>,
    /// The version of the state that is on disk.
    stored: u64,
    storing: Option<Write>,
    /// Whether to store the state although no vote waits for that.
    is_store_due: bool,
    /// The leader that was last told what this voter holds, and the streams that have moved since.
    told: Option<usize>,
    moved: BTreeSet<SenderId>,
    /// For the leader: whether a majority may hold more, whether a node has asked where the streams
    /// stand, and the streams that it has yet to say that of.
    promising: bool,
    is_resyncing: bool,
    to_restate: VecDeque<SenderId>,
    /// The last cut that this voter has looked at for publishing.
    published: u64,
    /// The last cut that it found on its disk.
    inherited: u64,
}

impl Voter {
    /// `None` for a node that is no voter.
    pub fn new(cx: &mut Context) -> Result<Option<Self>, SettingsError> {
        let mut voters = cx.settings.voters.clone();
        voters.sort();
        let stored = cx.settings.voter_state.take();
        let loaded = stored.map(|bytes| State::load(&bytes, &cx.settings.cluster, &voters)).transpose()?;
        let Ok(rank) = voters.binary_search(&cx.settings.name) else { return Ok(None) };
        let mut state = loaded.unwrap_or_else(|| State::new(&cx.settings.cluster, voters));
        let is_on_a_copy = state.take_over(rank, cx.id);
        state.version += 1;
        let (inherited, state) = (state.ledger.last(), SharedState::new(state));
        Ok(Some(Self {
            rank,
            consensus: Consensus::new(rank, state.clone()),
            claimants: Claimants::new(rank, state.clone()),
            state,
            next_tick: cx.now + HEARTBEAT,
            is_on_a_copy,
            wait: None,
            stored: 0,
            storing: None,
            is_store_due: false,
            told: None,
            moved: BTreeSet::new(),
            promising: false,
            is_resyncing: false,
            to_restate: VecDeque::new(),
            published: 0,
            inherited,
        }))
    }

    pub fn inherited(&self) -> u64 {
        self.inherited
    }

    pub fn leader(&self) -> Option<String> {
        self.claimants.voters().get(self.leader_rank()?).cloned()
    }

    fn leader_rank(&self) -> Option<usize> {
        self.consensus.leader().filter(|_| self.claimants.role == Role::Voting)
    }

    fn leads(&self) -> bool {
        self.leader_rank() == Some(self.rank)
    }

    pub fn deadline(&self) -> Time {
        self.next_tick.min(self.claimants.deadline())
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

    pub fn handle_persisted(&mut self) {
        if let Some(Write { version, votes, .. }) = self.storing.take() {
            debug_assert!(!votes.is_behind(&self.claimants.votes), "the others would refuse this directory");
            (self.stored, self.claimants.votes) = (version, votes);
        }
    }

    /// Notes that a stream has changed.
    pub fn notice(&mut self, sender: SenderId) {
        if sender != SenderId::CUTS {
            self.moved.insert(sender);
        }
    }

    /// A node has asked where every stream stands.
    pub fn handle_resync(&mut self) {
        self.is_resyncing = true;
        if self.to_restate.is_empty() && self.leads() {
            self.to_restate = self.state.lock().ledger.ordered().into_keys().collect();
        }
    }

    /// An error is a reason for the node to stop.
    pub fn handle(&mut self, cx: &mut Context, from: SenderId, frame: Frame) -> Result<(), String> {
        self.claimants.follow_roster(cx);
        for (rank, heard) in self.claimants.handle(cx, from, frame) {
            match heard {
                Heard::Reconnected => self.reconnected(rank),
                Heard::Paxos(message) if self.consensus.contradicts(&message) => return Err(FORKED.into()),
                Heard::Paxos(message) => self.consensus.handle(rank, *message),
                Heard::Holds => self.promising = true,
            }
        }
        Ok(())
    }

    fn review_claimants(&mut self, cx: &Context) {
        for rank in self.claimants.review(cx) {
            self.reconnected(rank);
        }
    }

    fn reconnected(&mut self, rank: usize) {
        self.consensus.reconnected(rank);
        self.told = None;
    }

    /// Returns the decided cuts that the stream of cuts lacks, and whether this voter is to push them.
    /// An error is a reason for the node to stop.
    pub fn advance(&mut self, cx: &mut Context, log: &mut Log) -> Result<(Vec<Stored>, bool), String> {
        self.claimants.follow_roster(cx);
        if let Some(reason) = self.refusal(cx, log) {
            return Err(reason);
        }
        self.update_role(cx, log);
        if cx.now >= self.next_tick {
            self.tick(cx, log);
        }
        self.report_holdings(log);
        let cuts = self.decided_cuts(cx, log);
        if (self.promising || !self.to_restate.is_empty()) && self.may_propose(cx, log) {
            self.propose(cx, log);
        }
        for (rank, message) in self.consensus.take_outgoing() {
            self.claimants.send(rank, &Note::Paxos(Box::new(message)));
        }
        for rank in self.claimants.flush(cx, self.stored) {
            self.reconnected(rank);
        }
        Ok((cuts, self.leads()))
    }

    fn update_role(&mut self, cx: &Context, log: &Log) {
        if self.claimants.role == Role::Applicant && !self.is_admitted(cx, log) {
            return;
        }
        let hangs = self.storing.as_ref().is_some_and(|write| cx.watched(write.began) >= DISK_TIMEOUT);
        let role = if hangs { Role::Stalled } else { Role::Voting };
        if std::mem::replace(&mut self.claimants.role, role) != role {
            self.review_claimants(cx);
        }
    }

    fn tick(&mut self, cx: &mut Context, log: &Log) {
        self.next_tick = cx.now + HEARTBEAT.max(cx.rtt.timeout() * 2);
        self.review_claimants(cx);
        self.claimants.prod(cx);
        self.claimants.forget_holdings(|sender| Some(log.tombstones().get(sender)?.mark));
        // An applicant has little time to learn how many cuts there are, so one lost answer must not hide them.
        if self.claimants.role == Role::Applicant
            && let Some(peer) = cx.random_peer()
        {
            anti_entropy::send_summary(cx, log, peer);
        }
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
            (self.published, self.promising) = (0, true);
        }
        self.moved.remove(&SenderId::CUTS);
        let have = |sender| Some((sender, log.get(sender)?.held()));
        let marks: Vec<_> = std::mem::take(&mut self.moved).into_iter().filter_map(have).collect();
        if leader == self.rank {
            self.promising |= !marks.is_empty();
        } else if !marks.is_empty() {
            self.claimants.send(leader, &Note::Holds(marks));
        }
    }
}
