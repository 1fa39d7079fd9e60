//! What a voter must not forget. `stored::voter` has its bytes.
//!
//! The consensus library writes to memory. The voter holds its messages back until the caller
//! has stored the result, so no vote leaves before it is on disk, and no disk stalls the loop.

use std::sync::{Arc, Mutex, MutexGuard};

use omnipaxos::{
    ballot_leader_election::Ballot,
    storage::{StopSign, Storage, StorageOp, StorageResult},
};

use super::{
    ledger::{Cut, Ledger, Lineage},
    note::Votes,
};
use crate::{
    protocol::settings::SettingsError,
    stored::{Unreadable, voter as stored},
    wire::SenderId,
};

#[derive(Debug, Default, PartialEq)]
pub struct State {
    cluster: String,
    /// Sorted.
    pub voters: Vec<String>,
    /// The first run of each voter that was seen to vote. Any later one must have come with stored state.
    pub seen: Vec<Option<SenderId>>,
    promise: Option<Ballot>,
    accepted_round: Option<Ballot>,
    decided: usize,
    /// How many cuts are in `ledger` and no longer in `log`.
    compacted: usize,
    pub ledger: Ledger,
    log: Vec<Cut>,
    /// The earliest files lack it, until a voter takes them over.
    appendix: Option<Appendix>,
    /// Counts the changes that must be stored before anyone hears of them.
    pub version: u64,
    /// Whether it has learnt more of the other voters since it was last stored. Nothing waits for that.
    pub has_news: bool,
}

#[derive(Debug, PartialEq)]
struct Appendix {
    /// The rank of the voter whose directory this is.
    owner: usize,
    /// By rank, how far each of the others is known to have come.
    remembered: Vec<Votes>,
}

impl State {
    pub fn new(cluster: &str, voters: Vec<String>) -> Self {
        Self { cluster: cluster.into(), seen: vec![None; voters.len()], voters, ..Self::default() }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let older = self.ledger.older.iter();
        let state = stored::State {
            cluster: self.cluster.clone(),
            voters: self.voters.clone(),
            seen: self.seen.iter().map(|seen| seen.map(Into::into)).collect(),
            promise: self.promise.map(Into::into),
            accepted_round: self.accepted_round.map(Into::into),
            decided: self.decided as u64,
            compacted: self.compacted as u64,
            older: older.map(|(&sender, &(mark, cut))| (sender.into(), (mark.into(), cut))).collect(),
            recent: self.ledger.recent.iter().map(Into::into).collect(),
            log: self.log.iter().map(Into::into).collect(),
            appendix: self.appendix.as_ref().map(|Appendix { owner, remembered }| stored::Appendix {
                owner: *owner,
                remembered: remembered.iter().map(Into::into).collect(),
            }),
        };
        state.to_bytes()
    }

    /// Reads stored state, which must be of this cluster and these voters.
    pub fn load(bytes: &[u8], cluster: &str, voters: &[String]) -> Result<Self, SettingsError> {
        let state = stored::State::from_bytes(bytes).map(Self::from).map_err(|fault| match fault {
            Unreadable::Damaged => SettingsError::DamagedVotes,
            Unreadable::Later(version) => SettingsError::LaterVotes(version),
        })?;
        if state.cluster != cluster {
            return Err(SettingsError::VotesOfOtherCluster { then: state.cluster, now: cluster.into() });
        }
        if state.voters != voters {
            return Err(SettingsError::VotersChanged { then: state.voters.join(","), now: voters.join(",") });
        }
        Ok(state)
    }

    /// Makes this the state of the run `id` of the voter at `rank`. Returns whether it was another voter's.
    pub fn take_over(&mut self, rank: usize, id: SenderId) -> bool {
        self.seen[rank].get_or_insert(id);
        let (votes, remembered) = (self.votes(), vec![Votes::default(); self.voters.len()]);
        let appendix = self.appendix.get_or_insert(Appendix { owner: rank, remembered });
        let former = std::mem::replace(&mut appendix.owner, rank);
        appendix.remembered[former] = votes;
        former != rank
    }

    pub fn votes(&self) -> Votes {
        // A single voter has no log: it writes straight to the ledger.
        let cuts = ((self.compacted + self.log.len()) as u64).max(self.ledger.last());
        Votes {
            lineage: self.ledger.lineage(),
            promise: self.promise.unwrap_or_default(),
            accepted: (self.accepted_round.unwrap_or_default(), cuts),
        }
    }

    pub fn remembered(&self, rank: usize) -> Votes {
        self.appendix.as_ref().map(|appendix| appendix.remembered[rank]).unwrap_or_default()
    }

    /// Notes that the run `id` votes at `rank`, and what is on its disk.
    pub fn remember(&mut self, rank: usize, id: SenderId, votes: Votes) {
        if self.seen[rank].is_none() && !votes.is_blank() {
            (self.seen[rank], self.has_news) = (Some(id), true);
        }
        if let Some(appendix) = &mut self.appendix {
            // A promise beyond this voter's own is one that no leader has built on here. The leader's
            // directory lacks it too, and must still do as a replacement.
            let votes = Votes { promise: votes.promise.min(self.promise.unwrap_or_default()), ..votes };
            assert!(!votes.is_behind(&appendix.remembered[rank]), "such a voter is refused");
            self.has_news |= std::mem::replace(&mut appendix.remembered[rank], votes) != votes;
        }
    }

    fn apply(&mut self, op: StorageOp<Cut>) {
        // Losing word of a decision or a compaction is harmless; losing a promise or a vote is not.
        let mut binding = true;
        match op {
            StorageOp::AppendEntry(cut) => self.log.push(cut),
            StorageOp::AppendEntries(cuts) => self.log.extend(cuts),
            StorageOp::AppendOnPrefix(from, cuts) => {
                self.log.truncate(from.saturating_sub(self.compacted));
                self.log.extend(cuts);
            }
            StorageOp::SetPromise(ballot) => {
                self.promise = Some(ballot).filter(|ballot| *ballot != Ballot::default())
            }
            StorageOp::SetAcceptedRound(ballot) => self.accepted_round = Some(ballot),
            other => {
                binding = false;
                match other {
                    StorageOp::SetDecidedIndex(index) => self.decided = index,
                    StorageOp::SetCompactedIdx(index) => self.compacted = index,
                    StorageOp::Trim(index) => drop(self.log.drain(..self.position(index))),
                    StorageOp::SetSnapshot(ledger) => self.ledger = ledger.unwrap_or_default(),
                    _ => {}
                }
            }
        }
        self.version += u64::from(binding);
    }

    fn position(&self, index: usize) -> usize {
        index.saturating_sub(self.compacted).min(self.log.len())
    }
}

impl From<stored::State> for State {
    fn from(state: stored::State) -> Self {
        let older = state.older.into_iter().map(|(sender, (mark, cut))| (sender.into(), (mark.into(), cut)));
        Self {
            cluster: state.cluster,
            voters: state.voters,
            seen: state.seen.into_iter().map(|seen| seen.map(Into::into)).collect(),
            promise: state.promise.map(Into::into),
            accepted_round: state.accepted_round.map(Into::into),
            decided: state.decided as usize,
            compacted: state.compacted as usize,
            ledger: Ledger {
                older: older.collect(),
                recent: state.recent.into_iter().map(Into::into).collect(),
            },
            log: state.log.into_iter().map(Into::into).collect(),
            appendix: state.appendix.map(|stored::Appendix { owner, remembered }| Appendix {
                owner,
                remembered: remembered.into_iter().map(Into::into).collect(),
            }),
            version: 0,
            has_news: false,
        }
    }
}

impl From<stored::Cut> for Cut {
    fn from(cut: stored::Cut) -> Self {
        Self { number: cut.number, stretches: cut.stretches.into_iter().map(Into::into).collect() }
    }
}

impl From<&Cut> for stored::Cut {
    fn from(cut: &Cut) -> Self {
        Self { number: cut.number, stretches: cut.stretches.iter().map(|&stretch| stretch.into()).collect() }
    }
}

impl From<stored::Votes> for Votes {
    fn from(stored::Votes { lineage, promise, accepted_round, accepted_cuts }: stored::Votes) -> Self {
        let accepted = (accepted_round.into(), accepted_cuts);
        Self { lineage: lineage.map(Lineage), promise: promise.into(), accepted }
    }
}

impl From<&Votes> for stored::Votes {
    fn from(&Votes { lineage, promise, accepted: (round, accepted_cuts) }: &Votes) -> Self {
        let lineage = lineage.map(|Lineage(number)| number);
        Self { lineage, promise: promise.into(), accepted_round: round.into(), accepted_cuts }
    }
}

impl From<stored::Ballot> for Ballot {
    fn from(stored::Ballot { configuration, round, priority, candidate }: stored::Ballot) -> Self {
        Self { config_id: configuration, n: round, priority, pid: candidate }
    }
}

impl From<Ballot> for stored::Ballot {
    fn from(Ballot { config_id, n, priority, pid }: Ballot) -> Self {
        Self { configuration: config_id, round: n, priority, candidate: pid }
    }
}

/// The library owns its storage, and the voter must read it too.
#[derive(Clone)]
pub struct SharedState(Arc<Mutex<State>>);

impl SharedState {
    pub fn new(state: State) -> Self {
        Self(Arc::new(Mutex::new(state)))
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        crate::sync::lock(&self.0)
    }

    fn write(&self, op: StorageOp<Cut>) -> StorageResult<()> {
        self.lock().apply(op);
        Ok(())
    }
}

impl Storage<Cut> for SharedState {
    fn write_atomically(&mut self, ops: Vec<StorageOp<Cut>>) -> StorageResult<()> {
        ops.into_iter().try_for_each(|op| self.write(op))
    }

    fn append_entry(&mut self, cut: Cut) -> StorageResult<()> {
        self.write(StorageOp::AppendEntry(cut))
    }

    fn append_entries(&mut self, cuts: Vec<Cut>) -> StorageResult<()> {
        if cuts.is_empty() { Ok(()) } else { self.write(StorageOp::AppendEntries(cuts)) }
    }

    fn append_on_prefix(&mut self, from: usize, cuts: Vec<Cut>) -> StorageResult<()> {
        self.write(StorageOp::AppendOnPrefix(from, cuts))
    }

    fn set_promise(&mut self, ballot: Ballot) -> StorageResult<()> {
        self.write(StorageOp::SetPromise(ballot))
    }

    fn set_decided_idx(&mut self, index: usize) -> StorageResult<()> {
        self.write(StorageOp::SetDecidedIndex(index))
    }

    fn set_accepted_round(&mut self, ballot: Ballot) -> StorageResult<()> {
        self.write(StorageOp::SetAcceptedRound(ballot))
    }

    fn set_stopsign(&mut self, stop_sign: Option<StopSign>) -> StorageResult<()> {
        self.write(StorageOp::SetStopsign(stop_sign))
    }

    fn trim(&mut self, index: usize) -> StorageResult<()> {
        self.write(StorageOp::Trim(index))
    }

    fn set_compacted_idx(&mut self, index: usize) -> StorageResult<()> {
        self.write(StorageOp::SetCompactedIdx(index))
    }

    fn set_snapshot(&mut self, ledger: Option<Ledger>) -> StorageResult<()> {
        self.write(StorageOp::SetSnapshot(ledger))
    }

    fn get_decided_idx(&self) -> StorageResult<usize> {
        Ok(self.lock().decided)
    }

    fn get_accepted_round(&self) -> StorageResult<Option<Ballot>> {
        Ok(self.lock().accepted_round)
    }

    fn get_entries(&self, from: usize, to: usize) -> StorageResult<Vec<Cut>> {
        let state = self.lock();
        Ok(state.log.get(state.position(from)..state.position(to)).unwrap_or_default().to_vec())
    }

    fn get_log_len(&self) -> StorageResult<usize> {
        Ok(self.lock().log.len())
    }

    fn get_suffix(&self, from: usize) -> StorageResult<Vec<Cut>> {
        self.get_entries(from, usize::MAX)
    }

    fn get_promise(&self) -> StorageResult<Option<Ballot>> {
        Ok(self.lock().promise)
    }

    /// The voters never change, so no configuration is ever stopped.
    fn get_stopsign(&self) -> StorageResult<Option<StopSign>> {
        Ok(None)
    }

    fn get_compacted_idx(&self) -> StorageResult<usize> {
        Ok(self.lock().compacted)
    }

    fn get_snapshot(&self) -> StorageResult<Option<Ledger>> {
        let state = self.lock();
        Ok((state.compacted > 0).then(|| state.ledger.clone()))
    }
}
