//! Each cause of trouble that a node can tell, with its data. `wording` makes a `Problem` of one.

use std::{net::SocketAddr, time::Duration};

use super::{problem::ProblemKind, warning::DropCause};

/// Members are given by their names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Symptom {
    /// No live member has these voters' names. Each comes with a member's name that it may be a slip for.
    VotersDown {
        missing: Vec<(String, Option<String>)>,
        is_majority_up: bool,
    },
    /// It is a live member, but its link to this voter is silent.
    VoterSilent {
        name: String,
        addr: SocketAddr,
    },
    OtherVoter {
        name: String,
        addr: SocketAddr,
        fault: VoterFault,
    },
    NotVoting(VoterWait),
    /// This voter's own write has not returned in time.
    VoteUnwritten {
        dir: Option<String>,
        timeout: Duration,
    },
    /// Messages wait, and no cut comes.
    NoCuts {
        voters: Vec<String>,
    },
    HeldByOrder(OrderWait),
    NarrowPath {
        name: String,
        addr: SocketAddr,
        passes: usize,
    },
    /// Delivery waits for the message that `what` describes.
    MissingRecord {
        what: String,
        origin: String,
        holder: Holder,
    },
    SlowApplication,
    /// A subscriber on this node is so far behind that its publishers are paused.
    SubscriberBehind {
        filter: String,
    },
    /// This node's publishers are paused for such a subscriber on `node`.
    PublishersPaused {
        filter: String,
        node: String,
    },
    PublishingStalled(PublishingWait),
    SeedDropped {
        addr: SocketAddr,
        cause: DropCause,
    },
    /// A node that is among its own seeds `founds_after` so long.
    SeedsSilent {
        tried: Vec<SocketAddr>,
        has_unresolved: bool,
        founds_after: Option<Duration>,
    },
    CutOff,
    AddressLost(SocketAddr),
    /// `place` counts the chain's certificates from 1.
    Certificate {
        place: usize,
        fault: CertificateFault,
    },
    TooManyMembers,
    TooManySenders,
    TooManyInterests,
    /// The nodes at these addresses have this other wire version.
    WireMismatch {
        version: u8,
        nodes: Vec<String>,
    },
    /// The member at this address has sent what only a later release understands.
    LaterRelease(SocketAddr),
    DiskStalled {
        dir: String,
    },
    DiskFull {
        dir: String,
    },
    DiskFailing {
        dir: String,
        error: String,
    },
    HistoryStalled {
        /// The absent members whose disks it waits for.
        disks: Vec<String>,
    },
    /// The node has seeds, and has met no member.
    Stranded,
    Minority(Absent),
    /// Each of the `readers` is described in words. `None` is the node itself.
    MessagesLost {
        minutes: u64,
        readers: Vec<Option<String>>,
    },
}

/// What is wrong with another voter, or between it and this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VoterFault {
    OtherList,
    OtherCluster,
    LostVotes,
    SharesItsName,
    DiskStalled,
    /// It votes with another node that has this voter's name.
    PrefersNamesake,
    RefusesThisDirectory,
}

/// Why this voter does not vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VoterWait {
    Answers,
    /// So many of the others must accept it. It may be on a copy of another's directory.
    Consent {
        count: usize,
        is_on_a_copy: bool,
    },
    LostCuts,
}

/// An ordering stage holds messages back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OrderWait {
    /// The first of the status's `waiting_for`.
    pub what: Option<String>,
    pub depends_on: Participants,
}

/// Who must be up for an order to go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Participants {
    Members,
    Voters,
    Group,
}

/// Who may have a missing record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Holder {
    /// Live members have it, so it is the network that fails.
    Live,
    /// Its origin, which is out of reach.
    Origin,
    /// Its origin is gone, and this member is out of reach.
    Absent(String),
    /// Its origin is gone, and some members have yet to answer.
    Unknown,
}

/// What this node's new messages wait for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PublishingWait {
    Order(OrderWait),
    Receiver(String),
    Seed,
    OwnDelivery,
}

/// With the time in question, as the certificate gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CertificateFault {
    Expired(String),
    NotYetValid(String),
    ExpiresSoon(String),
}

/// Who is missing for a majority.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Absent {
    pub names: Vec<String>,
    pub are_voters: bool,
}

impl Symptom {
    pub fn kind(&self) -> ProblemKind {
        match self {
            Self::VotersDown { .. } | Self::VoterSilent { .. } => ProblemKind::VoterMissing,
            Self::OtherVoter { fault: VoterFault::DiskStalled, .. }
            | Self::VoteUnwritten { .. }
            | Self::DiskStalled { .. } => ProblemKind::DiskStalled,
            Self::OtherVoter { .. } => ProblemKind::VoterRefused,
            Self::NotVoting(_) => ProblemKind::VoterWaiting,
            Self::NoCuts { .. } | Self::HeldByOrder(_) => ProblemKind::OrderStalled,
            Self::NarrowPath { .. } => ProblemKind::NarrowPath,
            Self::MissingRecord { .. } => ProblemKind::StreamStalled,
            Self::SlowApplication | Self::SubscriberBehind { .. } => ProblemKind::SubscriberStalled,
            Self::PublishersPaused { .. } | Self::PublishingStalled(_) => ProblemKind::PublishingStalled,
            Self::SeedDropped { .. } | Self::SeedsSilent { .. } => ProblemKind::NoSeed,
            Self::CutOff => ProblemKind::CutOff,
            Self::AddressLost(_) => ProblemKind::AddressLost,
            Self::Certificate { .. } => ProblemKind::CertificateExpiry,
            Self::TooManyMembers | Self::TooManySenders | Self::TooManyInterests => ProblemKind::TableFull,
            Self::WireMismatch { .. } | Self::LaterRelease(_) => ProblemKind::WireMismatch,
            Self::DiskFull { .. } => ProblemKind::DiskFull,
            Self::DiskFailing { .. } => ProblemKind::DiskFailing,
            Self::HistoryStalled { .. } => ProblemKind::HistoryStalled,
            Self::Stranded | Self::Minority(_) => ProblemKind::Minority,
            Self::MessagesLost { .. } => ProblemKind::MessagesLost,
        }
    }
}
