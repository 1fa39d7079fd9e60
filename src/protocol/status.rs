//! A node's state and counters, for people and for metrics.

use std::{net::SocketAddr, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    problem::{Problem, ProblemKind},
    settings::Order,
};
use crate::wire::{DropReason, MemberState, SenderId};

/// A node of the cluster, as this node sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Its name.
    pub name: String,
    /// Its sender id, which is new at every start.
    pub sender: SenderId,
    /// Its gossip address.
    pub addr: SocketAddr,
    /// Whether it is thought to be running.
    pub state: MemberState,
    /// What it can do. Every member of this wire version can do the same.
    #[serde(default)]
    pub features: Vec<String>,
    /// Its `--zone`, if it has one.
    #[serde(default)]
    pub zone: Option<String>,
    /// Whether it was started with `--edge`.
    #[serde(default)]
    pub edge: bool,
    /// Whether it cannot keep up with the push, and fetches messages at its own pace.
    #[serde(default)]
    pub lagging: bool,
    /// If it is reached only through other members: their names, from this node on. Filled only in a [`Status`].
    #[serde(default)]
    pub via: Vec<String>,
    /// The latest round trip to it, if one was measured. Filled only in a [`Status`].
    #[serde(default)]
    pub round_trip_micros: Option<u64>,
}

impl Member {
    pub(super) const FEATURES: [&str; 5] =
        ["voter-reports", "trees", "causal-frontier", "interests", "history"];
}

/// A node's view of itself and its cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The node's name.
    pub name: String,
    /// The node's sender id.
    pub sender: SenderId,
    /// The cluster's name.
    pub cluster: String,
    /// The order in force.
    pub order: Order,
    /// False until a node that was given seeds has found its cluster, while its host lacks its address, and
    /// while it leaves.
    pub ready: bool,
    /// All known members, this node included, by name.
    pub members: Vec<Member>,
    /// How far each sender's messages have come.
    pub senders: Vec<Progress>,
    /// What the ordering stage waits for, a sentence each.
    pub waiting_for: Vec<String>,
    /// Names of the members that hold this node's publishers back.
    pub slowed_by: Vec<String>,
    /// Under total order, the voter that leads, if this node is a voter and knows one.
    pub leader: Option<String>,
    /// What an operator should look into. Empty on a healthy node.
    #[serde(default)]
    pub problems: Vec<Problem>,
    /// Names of the members that are down or out of reach, and are still expected back. While there are any, a request that
    /// nobody subscribes to times out.
    #[serde(default)]
    pub absent: Vec<String>,
    /// What it keeps for cursors and durable subscriptions.
    #[serde(default)]
    pub history: HistoryStatus,
    /// Its durable subscriptions, by name.
    #[serde(default)]
    pub durables: Vec<DurableStatus>,
}

impl Status {
    /// For a node that is not `ready`. A cause takes a few seconds to become a problem.
    pub(crate) fn why_not_ready(&self) -> &str {
        let causes = [ProblemKind::WireMismatch, ProblemKind::NoSeed, ProblemKind::AddressLost]
            .map(ProblemKind::label);
        let problem = self.problems.iter().find(|problem| causes.contains(&problem.kind.as_str()));
        match problem {
            Some(problem) => &problem.text,
            None if self.history.backfilling => "it is copying the history from its peers",
            None => "no seed has answered yet, its host has lost its address, or it is leaving",
        }
    }
}

/// The state of a node's history.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HistoryStatus {
    /// Subscriptions that read it now.
    pub readers: usize,
    /// The size of the history on disk, if it has one.
    pub disk_bytes: Option<u64>,
    /// How far back that goes.
    pub disk_seconds: Option<u64>,
    /// Whether it is fetching what it has missed.
    pub backfilling: bool,
}

/// The state of a durable subscription.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DurableStatus {
    /// Its name.
    pub name: String,
    /// What it receives.
    pub filter: String,
    /// Whether a client reads it now.
    pub connected: bool,
    /// The messages that follow the last one acknowledged, on any subject.
    pub lag: u64,
    /// Messages that its client has been sent, and has not acknowledged.
    pub unacknowledged: usize,
}

/// How far one sender's messages have come at this node.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// The sender.
    pub sender: SenderId,
    /// Its name, while it is in the roster.
    pub name: Option<String>,
    /// The number of its last message that was delivered or passed over.
    pub delivered: u64,
    /// Messages that are known to exist and are not delivered yet.
    pub lag: u64,
}

/// Counters since the start. Those of messages count messages, however they were batched.
#[derive(Clone, Debug, Default)]
pub struct Counters {
    /// Messages accepted from this node's publishers.
    pub published: u64,
    /// Messages delivered, the node's own included.
    pub delivered: u64,
    /// Copies received of messages that were here already.
    pub duplicates: u64,
    /// Messages whose first copy came by repair.
    pub repaired: u64,
    /// Requests for missing records.
    pub repair_requests: u64,
    /// Bytes of records sent in answer to requests.
    pub repair_bytes_sent: u64,
    /// Messages that were fetched into the history from before the start, or after trouble with the disk.
    pub backfilled: u64,
    /// Bytes of history sent to peers.
    pub history_bytes_sent: u64,
    /// Gaps reported.
    pub gaps: u64,
    /// Messages in those gaps.
    pub gap_messages: u64,
    /// Gaps that cursors and durable subscriptions have taken.
    pub reader_gaps: u64,
    /// Messages in those, as far as that is known.
    pub reader_gap_messages: u64,
    /// Records turned away for lack of room, to be fetched again.
    pub shed: u64,
    /// Frames passed on between members that have no path to each other.
    pub relayed: u64,
    /// Datagrams of records that other members have sent, and that never came.
    pub datagrams_lost: u64,
    /// Times that congestion has slowed this node's publishing.
    pub congestions: u64,
    /// Datagrams sent.
    pub datagrams_sent: u64,
    /// Datagrams received, dropped ones included.
    pub datagrams_received: u64,
    /// UDP payload bytes sent.
    pub bytes_sent: u64,
    /// UDP payload bytes received.
    pub bytes_received: u64,
    /// Datagrams dropped, in the order of [`DropReason::ALL`].
    pub dropped: [u64; DropReason::ALL.len()],
}

/// Present sizes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Gauges {
    /// Members that are alive, suspect, dead and left, this node included.
    pub members: [usize; 4],
    /// Senders with open state.
    pub streams: usize,
    /// Messages that are known to exist and are not delivered yet.
    pub lag: u64,
    /// Bytes kept for repair.
    pub retained_bytes: usize,
    /// For how long the oldest of them have been kept.
    pub retained_for: Duration,
    /// Bytes that wait for their turn.
    pub held_bytes: usize,
    /// Bytes accepted and not sent yet.
    pub queued_bytes: usize,
    /// Whether the cluster's traffic is heavy enough for trees.
    pub is_load_heavy: bool,
    /// Whether this node fetches at its own pace, since it cannot keep up with the push.
    pub is_lagging: bool,
}

/// The bytes in each of a node's buffers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    /// Records that are kept for repair.
    pub retained: usize,
    /// Records that wait for their turn.
    pub held: usize,
    /// The parts of large messages that are not whole yet.
    pub assembling: usize,
    /// Messages and frames that are not sent yet.
    pub queued: usize,
}
