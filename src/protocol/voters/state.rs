//! What a voter must not forget, and the bytes that it is stored as.
//!
//! The consensus library writes to memory. The voter holds its messages back until the caller
//! has stored the result, so no vote leaves before it is on disk, and no disk stalls the loop.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use omnipaxos::{
    ballot_leader_election::Ballot,
    storage::{StopSign, Storage, StorageOp, StorageResult},
};
use serde::{Deserialize, Serialize};

use super::{
    ledger::{Cut, Ledger},
    note::Votes,
};
use crate::{
    protocol::settings::SettingsError,
    wire::{self, SenderId},
};

const MAGIC: &[u8; 8] = b"RUMORVOT";
const FORMAT_VERSION: u8 = 1;

/// The order of the fields is the stored format.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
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
    /// Stored after the other fields, where the first release does not look.
    #[serde(skip)]
    appendix: Option<Appendix>,
    /// Counts the changes that must be stored before anyone hears of them.
    #[serde(skip)]
    pub version: u64,
    /// Whether it has learnt more of the other voters since it was last stored. Nothing waits for that.
    #[serde(skip)]
    pub has_news: bool,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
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
        let appendix = self.appendix.as_ref().map(wire::encode).unwrap_or_default();
        let mut bytes = [&MAGIC[..], &[FORMAT_VERSION], &wire::encode(self), &appendix].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// Reads stored state, which must be of this cluster and these voters.
    pub fn load(bytes: &[u8], cluster: &str, voters: &[String]) -> Result<Self, SettingsError> {
        let damaged = || {
            SettingsError(
                "the voter's state in --data-dir is damaged; replace it as for a lost disk, \
                           with a copy of the leader's (docs/voters.md has the steps)"
                    .into(),
            )
        };
        let (checked, crc) = bytes.split_last_chunk().ok_or_else(damaged)?;
        let (&version, fields) =
            checked.strip_prefix(MAGIC).and_then(<[u8]>::split_first).ok_or_else(damaged)?;
        if crc32fast::hash(checked).to_le_bytes() != *crc {
            return Err(damaged());
        }
        if version != FORMAT_VERSION {
            return Err(SettingsError(format!(
                "the voter's state in --data-dir has format {version}, and this release reads {FORMAT_VERSION}; run a later release"
            )));
        }
        let (mut state, appendix): (Self, _) = postcard::take_from_bytes(fields).map_err(|_| damaged())?;
        if !appendix.is_empty() {
            state.appendix = Some(wire::decode(appendix).ok_or_else(damaged)?);
        }
        let count = state.voters.len();
        let fits = |appendix: &Appendix| appendix.owner < count && appendix.remembered.len() == count;
        if state.seen.len() != count || !state.appendix.as_ref().is_none_or(fits) {
            return Err(damaged());
        }
        if state.cluster != cluster {
            return Err(SettingsError(format!(
                "--data-dir belongs to the cluster {:?}, not {cluster:?}; give each cluster its own directory",
                state.cluster
            )));
        }
        if state.voters != voters {
            return Err(SettingsError(format!(
                "--voters has changed from {:?} to {:?}; restore the list, or stop every node and start all voters with empty directories",
                state.voters.join(","),
                voters.join(",")
            )));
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

    /// Notes that the run `id` votes at `rank`, and what is on its disk if it says that.
    pub fn remember(&mut self, rank: usize, id: SenderId, votes: Option<Votes>) {
        if self.seen[rank].is_none() && votes.is_none_or(|votes| !votes.is_blank()) {
            (self.seen[rank], self.has_news) = (Some(id), true);
        }
        if let Some((votes, appendix)) = votes.zip(self.appendix.as_mut()) {
            // A promise beyond this voter's own is one that no leader has built on here. The leader's
            // directory lacks it too, and must still do as a replacement.
            let votes = Votes { promise: votes.promise.min(self.promise.unwrap_or_default()), ..votes };
            debug_assert!(!votes.is_behind(&appendix.remembered[rank]), "such a voter is refused");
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

/// The library owns its storage, and the voter must read it too.
#[derive(Clone)]
pub struct SharedState(Arc<Mutex<State>>);

impl SharedState {
    pub fn new(state: State) -> Self {
        Self(Arc::new(Mutex::new(state)))
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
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
