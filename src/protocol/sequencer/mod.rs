//! A voter's part in total order. Payloads travel by gossip as ever; the voters only agree on
//! *cuts*, each of which extends the sequence by runs of records that a majority of them holds.
//!
//! A decided cut becomes a record of one shared stream, under its number in the log. Any voter can
//! make that record, so a change of leader is nothing that other nodes need to know of.

mod cuts;
mod ledger;
mod link;
mod log;
mod peers;
mod state;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use self::{
    ledger::Cut,
    log::Log,
    peers::{Heard, Note, Peers},
    state::{SharedState, State},
};
use super::{
    SettingsError, Time,
    context::{Context, split_to_fit},
    store::{Store, Stored},
};
use crate::wire::{Age, Frame, Mark, Run, SenderId};

/// A dead leader is replaced within three of these.
const HEARTBEAT: Duration = Duration::from_millis(300);
/// Cuts proposed at once. Fewer than the ledger keeps whole.
const MAX_PROPOSALS: usize = 4;
/// What a cut needs besides its runs.
const CUT_OVERHEAD: usize = 4;
pub struct Sequencer {
    place: usize,
    state: SharedState,
    log: Log,
    peers: Peers,
    next_tick: Time,
    /// The versions of the state that are on disk and on their way there.
    stored: u64,
    storing: Option<u64>,
    /// The leader that was last told what this voter holds, and the streams that have moved since.
    told: Option<usize>,
    moved: BTreeSet<SenderId>,
    /// For the leader: whether a majority may hold more, and whose position a node has asked for.
    promising: bool,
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
        let blank = loaded.is_none();
        let mut state = loaded.unwrap_or_else(|| State::new(&cx.settings.cluster, voters));
        state.seen[place].get_or_insert(cx.id);
        let (inherited, state) = (state.ledger.last(), SharedState::new(state));
        Ok(Some(Self {
            place,
            log: Log::new(place, state.clone()),
            peers: Peers::new(state.clone(), blank),
            state,
            next_tick: cx.now + HEARTBEAT,
            stored: 0,
            storing: None,
            told: None,
            moved: BTreeSet::new(),
            promising: false,
            to_restate: VecDeque::new(),
            published: 0,
            inherited,
        }))
    }

    pub fn leader(&self) -> Option<String> {
        self.state.lock().voters.get(self.log.leader()?).cloned()
    }

    pub fn deadline(&self) -> Time {
        self.next_tick.min(self.peers.deadline())
    }

    pub fn poll_persist(&mut self) -> Option<Vec<u8>> {
        let state = self.state.lock();
        (self.storing.is_none() && state.version > self.stored).then(|| {
            self.storing = Some(state.version);
            state.to_bytes()
        })
    }

    pub fn handle_persisted(&mut self) {
        self.stored = self.storing.take().unwrap_or(self.stored);
    }

    /// Notes that a stream has changed.
    pub fn notice(&mut self, sender: SenderId) {
        if sender != SenderId::CUTS {
            self.moved.insert(sender);
        }
    }

    /// A node has asked where every stream stands.
    pub fn handle_resync(&mut self) {
        if self.to_restate.is_empty() && self.log.leader() == Some(self.place) {
            self.to_restate = self.state.lock().ledger.ordered().into_keys().collect();
        }
    }

    pub fn handle(&mut self, cx: &mut Context, from: SenderId, frame: Frame) {
        self.follow_roster(cx);
        let Some((place, heard)) = self.peers.handle(cx, from, frame) else { return };
        for heard in heard {
            match heard {
                Heard::Reconnected => self.reconnected(place),
                Heard::Paxos(message) => self.log.handle(place, *message),
                Heard::Holds => self.promising = true,
            }
        }
    }

    fn follow_roster(&mut self, cx: &Context) {
        for place in self.peers.follow_roster(cx) {
            self.reconnected(place);
        }
    }

    fn reconnected(&mut self, place: usize) {
        self.log.reconnected(place);
        self.told = None;
    }

    /// Returns the decided cuts that the stream of cuts lacks, and whether this voter is to push them.
    pub fn advance(&mut self, cx: &mut Context, store: &mut Store) -> (Vec<Stored>, bool) {
        self.follow_roster(cx);
        if cx.now >= self.next_tick {
            self.next_tick = cx.now + HEARTBEAT.max(cx.rtt.timeout() * 2);
            self.log.tick();
            self.peers.forget_holdings(|sender| Some(store.retired().get(sender)?.mark));
        }
        self.report_holdings(store);
        let cuts = self.decided_cuts(cx, store);
        if (self.promising || !self.to_restate.is_empty())
            && self.log.may_propose()
            && self.is_durable()
            && self.has_published()
        {
            self.propose(cx, store);
        }
        for (place, message) in self.log.take_outgoing() {
            self.peers.send(place, &Note::Paxos(Box::new(message)));
        }
        for place in self.peers.flush(cx, self.stored) {
            self.reconnected(place);
        }
        (cuts, self.log.leader() == Some(self.place))
    }

    fn is_durable(&self) -> bool {
        self.state.lock().version <= self.stored
    }

    fn has_published(&self) -> bool {
        self.published == self.state.lock().ledger.last()
    }

    fn report_holdings(&mut self, store: &Store) {
        let Some(leader) = self.log.leader() else { return };
        if self.told.replace(leader) != Some(leader) {
            self.moved.extend(store.iter().map(|(sender, _)| sender));
            self.published = 0;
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

    fn propose(&mut self, cx: &Context, store: &Store) {
        let (ordered, last, majority) = {
            let state = self.state.lock();
            (state.ledger.ordered(), state.ledger.last(), state.voters.len() / 2 + 1)
        };
        let started =
            store.iter().filter(|&(sender, stream)| sender != SenderId::CUTS && stream.is_started());
        let mut runs: Vec<_> = started
            .filter_map(|(sender, stream)| {
                let from = ordered.get(&sender).copied().unwrap_or_default();
                let others = self.peers.iter().filter_map(|voter| voter.holds.get(&sender).copied());
                let mut held: Vec<Mark> = others.chain([stream.have()]).collect();
                held.sort_unstable();
                let to = held.into_iter().nth_back(majority - 1)?.min(stream.have());
                let born = stream.latest_date(to.index);
                (to.index > from.index).then_some(Run { sender, from, to, age: cx.age(born) })
            })
            .collect();
        // With more runs than fit, those that have waited longest go first.
        runs.sort_by_key(|run| {
            (
                store.get(run.sender).and_then(|stream| Some(stream.get(run.from.index + 1)?.arrived)),
                run.sender,
            )
        });
        let room = cx.body_room() - CUT_OVERHEAD;
        let restated = self.to_restate.drain(..self.to_restate.len().min(room / 32));
        let restated = restated.filter_map(|sender| {
            ordered.get(&sender).map(|&mark| Run { sender, from: mark, to: mark, age: Age::default() })
        });
        // Each run keeps room for the longest age, which it may be published with.
        let parts = split_to_fit(restated.chain(runs), room * 2 / 3);
        self.promising = parts.len() > MAX_PROPOSALS;
        for (number, runs) in (last + 1..).zip(parts).take(MAX_PROPOSALS) {
            self.log.propose(Cut { number, runs });
        }
    }
}
