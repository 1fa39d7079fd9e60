//! A voter's part in total order. Payloads travel by gossip as ever; the voters only agree on
//! *cuts*, each of which extends the sequence by runs of records that a majority of them holds.
//!
//! A decided cut becomes a record of one shared stream, under its number in the log. Any voter can
//! make that record, so a change of leader is nothing that other nodes need to know of.

mod admission;
mod cuts;
#[cfg(test)]
mod first_release;
mod ledger;
mod link;
mod log;
mod note;
mod peer;
mod peers;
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

pub use self::proposal::MAX_RETIRED_ORDERED;
use self::{
    admission::Wait,
    log::Log,
    note::{Note, Role, Votes},
    peer::Heard,
    peers::Peers,
    state::{SharedState, State},
};
use super::{
    SettingsError, Time,
    context::Context,
    digest,
    store::{Store, Stored},
};
use crate::wire::{Frame, SenderId};

/// A dead leader is replaced within three of these.
const HEARTBEAT: Duration = Duration::from_millis(300);
/// Cuts proposed at once. Fewer than the ledger keeps whole.
const MAX_PROPOSALS: usize = 4;
/// A voter whose write takes longer than this stands aside, so that another can lead.
const DISK_TIMEOUT: Duration = Duration::from_secs(5);

const FORKED: &str = "the order has forked: a majority of the voters lacks cuts that this one knows to be decided, \
                      so a --data-dir was rolled back unnoticed; stop every node, and start all voters with empty \
                      directories";

/// A state on its way to the disk.
struct Write {
    version: u64,
    votes: Votes,
    began: Time,
}

pub struct Sequencer {
    place: usize,
    state: SharedState,
    log: Log,
    peers: Peers,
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

impl Sequencer {
    /// `None` for a node that is no voter.
    pub fn new(cx: &mut Context) -> Result<Option<Self>, SettingsError> {
        let mut voters = cx.settings.voters.clone();
        voters.sort();
        let stored = cx.settings.voter_state.take();
        let loaded = stored.map(|bytes| State::load(&bytes, &cx.settings.cluster, &voters)).transpose()?;
        let Ok(place) = voters.binary_search(&cx.settings.name) else { return Ok(None) };
        let mut state = loaded.unwrap_or_else(|| State::new(&cx.settings.cluster, voters));
        let is_on_a_copy = state.take_over(place, cx.id);
        state.version += 1;
        let (inherited, state) = (state.ledger.last(), SharedState::new(state));
        Ok(Some(Self {
            place,
            log: Log::new(place, state.clone()),
            peers: Peers::new(place, state.clone()),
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
        self.peers.voters().get(self.leader_place()?).cloned()
    }

    fn leader_place(&self) -> Option<usize> {
        self.log.leader().filter(|_| self.peers.role == Role::Voting)
    }

    fn leads(&self) -> bool {
        self.leader_place() == Some(self.place)
    }

    pub fn deadline(&self) -> Time {
        self.next_tick.min(self.peers.deadline())
    }

    pub fn poll_persist(&mut self, now: Time) -> Option<Vec<u8>> {
        let mut state = self.state.lock();
        let is_due = state.version > self.stored || self.is_store_due;
        (is_due && self.storing.is_none() && self.peers.role != Role::Applicant).then(|| {
            (self.is_store_due, state.has_news) = (false, false);
            self.storing = Some(Write { version: state.version, votes: state.votes(), began: now });
            state.to_bytes()
        })
    }

    pub fn handle_persisted(&mut self) {
        if let Some(Write { version, votes, .. }) = self.storing.take() {
            debug_assert!(!votes.is_behind(&self.peers.votes), "the others would refuse this directory");
            (self.stored, self.peers.votes) = (version, votes);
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
        self.peers.follow_roster(cx);
        for (place, heard) in self.peers.handle(cx, from, frame) {
            match heard {
                Heard::Reconnected => self.reconnected(place),
                Heard::Paxos(message) if self.log.contradicts(&message) => return Err(FORKED.into()),
                Heard::Paxos(message) => self.log.handle(place, *message),
                Heard::Holds => self.promising = true,
            }
        }
        Ok(())
    }

    fn review_peers(&mut self, cx: &Context) {
        for place in self.peers.review(cx) {
            self.reconnected(place);
        }
    }

    fn reconnected(&mut self, place: usize) {
        self.log.reconnected(place);
        self.told = None;
    }

    /// Returns the decided cuts that the stream of cuts lacks, and whether this voter is to push them.
    /// An error is a reason for the node to stop.
    pub fn advance(&mut self, cx: &mut Context, store: &mut Store) -> Result<(Vec<Stored>, bool), String> {
        self.peers.follow_roster(cx);
        if let Some(reason) = self.refusal(cx, store) {
            return Err(reason);
        }
        self.update_role(cx, store);
        if cx.now >= self.next_tick {
            self.tick(cx, store);
        }
        self.report_holdings(store);
        let cuts = self.decided_cuts(cx, store);
        if (self.promising || !self.to_restate.is_empty()) && self.may_propose(cx, store) {
            self.propose(cx, store);
        }
        for (place, message) in self.log.take_outgoing() {
            self.peers.send(place, &Note::Paxos(Box::new(message)));
        }
        for place in self.peers.flush(cx, self.stored) {
            self.reconnected(place);
        }
        Ok((cuts, self.leads()))
    }

    fn update_role(&mut self, cx: &Context, store: &Store) {
        if self.peers.role == Role::Applicant && !self.is_admitted(cx, store) {
            return;
        }
        let hangs = self.storing.as_ref().is_some_and(|write| cx.watched(write.began) >= DISK_TIMEOUT);
        let role = if hangs { Role::Stalled } else { Role::Voting };
        if std::mem::replace(&mut self.peers.role, role) != role {
            self.review_peers(cx);
        }
    }

    fn tick(&mut self, cx: &mut Context, store: &Store) {
        self.next_tick = cx.now + HEARTBEAT.max(cx.rtt.timeout() * 2);
        self.review_peers(cx);
        self.peers.prod(cx);
        self.peers.forget_holdings(|sender| Some(store.retired().get(sender)?.mark));
        // An applicant has little time to learn how many cuts there are, so one lost answer must not hide them.
        if self.peers.role == Role::Applicant
            && let Some(peer) = cx.random_peer()
        {
            digest::send_summary(cx, store, peer);
        }
        // Even alone, a tick of the election can raise the promise, which an applicant must not do.
        if self.peers.role == Role::Voting {
            self.log.tick();
            let state = self.state.lock();
            self.is_store_due = state.has_news || state.votes() != self.peers.votes;
        }
    }

    fn report_holdings(&mut self, store: &Store) {
        let Some(leader) = self.leader_place() else { return };
        if self.told.replace(leader) != Some(leader) {
            self.moved.extend(store.iter().map(|(sender, _)| sender));
            (self.published, self.promising) = (0, true);
        }
        self.moved.remove(&SenderId::CUTS);
        let have = |sender| Some((sender, store.get(sender)?.have()));
        let marks: Vec<_> = std::mem::take(&mut self.moved).into_iter().filter_map(have).collect();
        if leader == self.place {
            self.promising |= !marks.is_empty();
        } else if !marks.is_empty() {
            self.peers.send(leader, &Note::Holds(marks));
        }
    }
}
