//! What the protocol hands to its caller.

use std::{collections::BTreeMap, net::SocketAddr, num::NonZeroUsize, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    status::Member,
    symptom::{Absent, Symptom},
    time::Time,
    warning::{Fatal, Warning},
};
use crate::wire::{Messages, Record, SenderId};

/// Datagrams for one address, laid end to end in the caller's buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// Where they go.
    pub to: SocketAddr,
    /// The size of each; only the last may be shorter.
    pub segment_size: usize,
}

/// The next thing in delivery order.
#[derive(Clone, Debug)]
pub enum Delivery {
    /// Consecutive messages of one sender.
    Batch(Batch),
    /// Messages that can no longer be had.
    Gap(Gap),
    /// A snapshot is taken at this point in the deliveries. Answer with `Core::record_snapshot`.
    SnapshotPoint(SnapshotId),
}

/// Consecutive messages of one sender that travelled together.
#[derive(Clone, Debug)]
pub struct Batch {
    /// Who published them.
    pub sender: SenderId,
    /// The number of the first; a sender counts from 1.
    pub first_seq: u64,
    /// The Lamport time of the first; each further message is one later.
    pub first_time: u64,
    /// The origin's wall clock when it accepted the first, in microseconds since 1970.
    pub published_micros: u64,
    /// From the history: where it stands in the common sequence, if the order has one. Otherwise 0.
    pub turn: u64,
    /// Links crossed on the way here: 0 at the origin.
    pub hops: u8,
    /// When it was published, by this node's clock, or a little later. Not set in the history.
    pub published: Time,
    /// Whether this node had to ask for it.
    pub is_repaired: bool,
    /// The time between arrival and delivery.
    pub waited: Duration,
    /// The messages themselves.
    pub messages: Messages,
}

/// Messages of one sender that this node will never deliver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Gap {
    /// Who published them.
    pub sender: SenderId,
    /// The first missing sequence number.
    pub first: u64,
    /// The last missing sequence number.
    pub last: u64,
}

impl Gap {
    pub(crate) fn len(self) -> u64 {
        self.last - self.first + 1
    }
}

/// A change in the records that a node has.
#[derive(Clone, Debug)]
pub enum Custody {
    /// It has the record, and can supply it to others.
    Stored(Record),
    /// The record has left retention.
    Evicted(Record),
    /// The record lay before its stream's start, or among records that were given up.
    Discarded(Record),
}

/// Pairs a request with the event that ends it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// Names one snapshot across the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SnapshotId(pub(crate) u64);

/// Something that happened, outside the order of deliveries.
#[derive(Clone, Debug)]
pub enum Event {
    /// The node has found its cluster.
    Joined,
    /// Another member appeared or changed its state.
    Member(Member),
    /// A line for the operator's log. Already rate-limited.
    Warning(Warning),
    /// A problem has begun, has changed, or is still there after a minute.
    Problem(Symptom),
    /// The last problem has ended.
    Recovered,
    /// A confirmation has ended, with the number of members that hold the messages.
    Confirmed(Ticket, Result<usize, Unconfirmed>),
    /// A reach measurement has ended.
    Surveyed(Ticket, Survey),
    /// A snapshot is complete, or failed for the reason given.
    Snapshot(Ticket, Result<Vec<NodeSnapshot>, String>),
    /// The goodbye is queued: send what is left, then stop.
    Left,
    /// Going on would break a promise. The node must stop with this error.
    Fatal(Fatal),
}

/// How many members a confirmation needs as holders. It waits for every live one in any case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Needed {
    /// Most of the voters, or else of the count.
    Majority,
    /// At least so many.
    Copies(usize),
}

impl From<Option<NonZeroUsize>> for Needed {
    fn from(min_copies: Option<NonZeroUsize>) -> Self {
        min_copies.map_or(Self::Majority, |least| Self::Copies(least.get()))
    }
}

/// Why a confirmation has failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Unconfirmed {
    /// These live members do not have the messages yet.
    Lacking(Vec<String>),
    /// Too few members hold them.
    TooFew {
        /// How many do.
        holders: usize,
        /// Those that count and do not.
        missing: Vec<String>,
        shortfall: Shortfall,
    },
}

/// Why too few members hold a confirmation's messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Shortfall {
    /// The node has met no member.
    Stranded,
    Minority(Absent),
    /// Fewer are in reach, this node included, than the copies that were asked for.
    FewInReach {
        least: usize,
        in_reach: usize,
    },
    /// These members have lost some of the messages, or started later. To ask again cannot help.
    PassedOver(Vec<String>),
}

impl Unconfirmed {
    pub(crate) fn is_final(&self) -> bool {
        matches!(self, Self::TooFew { shortfall: Shortfall::PassedOver(_), .. })
    }
}

/// Why a message or a request was not accepted. Nothing has changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// Try again once `Core::can_publish` holds.
    #[error("the cluster is not keeping up; try again shortly")]
    Busy,
    /// The node is shutting down.
    #[error("the node is leaving the cluster")]
    Leaving,
    /// A snapshot was asked for in a cluster without order.
    #[error("a snapshot needs ordered streams")]
    Unordered,
    /// It can never work, for the reason given.
    #[error("{0}")]
    Impossible(String),
}

/// What the other members saw of a run of probes.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// How many probes were sent.
    pub probes: usize,
    /// Every other member that was live at the start. `None` if it never answered; else one
    /// entry a probe, `None` for a probe that it missed.
    pub members: Vec<(Member, Option<Vec<Option<Sighting>>>)>,
    /// To how many peers the asking node sent each probe.
    pub origin_fanout: Vec<u8>,
    /// The share of the pushed copies that were lost, if every member could count those that it got.
    pub loss: Option<f64>,
}

/// How one probe reached one member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sighting {
    /// Whether the push reached it, before or after any repair.
    pub pushed: bool,
    /// Links crossed by the first copy.
    pub hops: u8,
    /// Peers it was forwarded to.
    pub fanout: u8,
    /// Arrival by the member's wall clock less departure by the origin's: negative under skew.
    pub latency_micros: i64,
}

/// One node's part of a consistent snapshot. Every count is of one sender's messages from its start.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeSnapshot {
    /// The node's name.
    pub name: String,
    /// The node's sender id.
    pub sender: SenderId,
    /// Messages that it had published.
    pub sent: u64,
    /// Messages that it had delivered, by sender.
    pub delivered: BTreeMap<SenderId, u64>,
    /// Messages that were on their way to it, by sender.
    pub in_flight: BTreeMap<SenderId, u64>,
    /// What its application recorded, if it takes part.
    pub state: Option<Bytes>,
    /// The messages in flight with their senders and numbers, if its application takes part.
    pub in_flight_messages: Vec<(SenderId, u64, Bytes)>,
}
