//! The file `voter.state`, version 1.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    encoding::{Unreadable, decode, encode, from_file, take, to_file},
    stream::{Mark, Sender, Stretch},
};

const MAGIC: &[u8; 8] = b"RUMORVOT";
pub const VERSION: u8 = 1;

/// The lists that go by rank have one item for each of the `voters`.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    pub cluster: String,
    /// Sorted. A voter's rank is its place here.
    pub voters: Vec<String>,
    /// By rank, the first run of each voter that was seen to vote.
    pub seen: Vec<Option<Sender>>,
    pub promise: Option<Ballot>,
    pub accepted_round: Option<Ballot>,
    pub decided: u64,
    /// How many cuts come before `log`.
    pub compacted: u64,
    /// The end of each sender's last stretch before the recent cuts, and the number of its cut. Sender 0 is no node: the
    /// index of its mark is the lineage.
    pub older: BTreeMap<Sender, (Mark, u64)>,
    /// The latest of the decided cuts.
    pub recent: Vec<Cut>,
    pub log: Vec<Cut>,
    /// It follows the other fields. The earliest files end without it.
    #[serde(skip)]
    pub appendix: Option<Appendix>,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Appendix {
    /// The rank of the voter whose directory this is.
    pub owner: usize,
    /// By rank, how far each voter is known to have come.
    pub remembered: Vec<Votes>,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Votes {
    pub lineage: Option<u64>,
    pub promise: Ballot,
    pub accepted_round: Ballot,
    pub accepted_cuts: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ballot {
    pub configuration: u32,
    pub round: u32,
    pub priority: u32,
    /// The rank of its candidate, plus 1.
    pub candidate: u64,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cut {
    pub number: u64,
    pub stretches: Vec<Stretch>,
}

impl State {
    pub fn to_bytes(&self) -> Vec<u8> {
        assert!(self.is_consistent(), "a voter could not start again from this state");
        let appendix = self.appendix.as_ref().map(encode).unwrap_or_default();
        to_file(MAGIC, VERSION, &[encode(self), appendix].concat())
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Unreadable> {
        let (mut state, appendix): (Self, _) =
            take(from_file(MAGIC, VERSION, bytes)?).ok_or(Unreadable::Damaged)?;
        if !appendix.is_empty() {
            state.appendix = Some(decode(appendix).ok_or(Unreadable::Damaged)?);
        }
        if state.is_consistent() { Ok(state) } else { Err(Unreadable::Damaged) }
    }

    fn is_consistent(&self) -> bool {
        let count = self.voters.len();
        let fits = |appendix: &Appendix| appendix.owner < count && appendix.remembered.len() == count;
        self.seen.len() == count && self.appendix.as_ref().is_none_or(fits)
    }
}
