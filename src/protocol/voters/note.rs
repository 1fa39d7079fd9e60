//! What one voter tells another. The order of variants and fields is the wire format. A voter skips
//! the variants that it does not know.

use omnipaxos::{ballot_leader_election::Ballot, messages::Message};
use serde::{Deserialize, Serialize};

use super::ledger::{Cut, Lineage};
use crate::wire::{Mark, SenderId};

pub type PaxosMessage = Message<Cut>;

#[derive(Debug, Serialize, Deserialize)]
pub enum Note {
    /// The first of every session, and sent again whenever it changes.
    Report(Report),
    /// The second of every session: the sender's list of voters.
    Hello(Vec<String>),
    Paxos(Box<PaxosMessage>),
    /// How far the sender holds these streams.
    Holds(Vec<(SenderId, Mark)>),
}

/// What a voter has on its disk, and what it makes of the receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub votes: Votes,
    pub role: Role,
    /// `None` until the sender has made up its mind.
    pub verdict: Option<Verdict>,
}

/// How far a voter has come. On one directory, none of this ever goes back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Votes {
    pub lineage: Option<Lineage>,
    pub promise: Ballot,
    /// The round in which it last accepted cuts, and how many it then had.
    pub accepted: (Ballot, u64),
}

impl Votes {
    pub fn is_blank(&self) -> bool {
        *self == Self::default()
    }

    /// Whether a directory with these votes has lost some of the `earlier` ones.
    pub fn is_behind(&self, earlier: &Self) -> bool {
        self.promise < earlier.promise
            || self.accepted < earlier.accepted
            || (self.lineage.is_none() && earlier.lineage.is_some())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// It has just started, and neither votes nor writes until the others have judged its directory.
    Applicant,
    Voting,
    /// Its disk does not answer, so it can promise nothing.
    Stalled,
}

/// What one voter makes of a node that claims to be another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Accepted,
    /// It has a different list of voters.
    OtherVoters,
    /// Its directory comes from another cluster, or from an earlier life of this one.
    Foreign,
    /// Its directory lacks votes that were cast under its name.
    Forgetful,
    /// Another node is voting under its name.
    Duplicate,
}
