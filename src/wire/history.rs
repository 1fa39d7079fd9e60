//! How a node reads a history, be it its own or a peer's: a query names ranges of streams, and the reply has their records.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Age, Head, Mark, SenderId};

/// So many keep a query short beside its reply.
pub const MAX_WANTS: usize = 1024;

/// Where a record stands in the history. It is the same on every node, and rises along each stream.
///
/// Where the order has no turns, the Lamport time decides, which is later for an effect than for its cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rank {
    pub turn: u64,
    pub time: u64,
    pub sender: SenderId,
}

impl Rank {
    pub const FIRST: Self = Self { turn: 0, time: 0, sender: SenderId::ANYONE };
    pub const LAST: Self = Self { turn: u64::MAX, time: u64::MAX, sender: SenderId(u64::MAX) };
}

/// The two places in which a node keeps records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Tier {
    Retention,
    Archive,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query {
    pub tier: Tier,
    pub aim: Aim,
    /// At most one for each sender.
    pub wants: Vec<Want>,
    /// The reply ends at this rank, or once it has about so many bytes.
    pub until: Rank,
    pub bytes: u32,
    /// While it has the next record of every want, a peer goes on by itself, with up to so many further replies.
    pub sequels: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Aim {
    /// The records with a message that this filter matches. An empty one matches all.
    Messages(Bytes),
    /// Every record.
    Records,
    /// No records: pass over all that you have.
    Held,
    /// No records: pass over those that are older than this, or than your latest so many bytes.
    Seek(Age, u64),
}

/// The records of a sender after one mark, up to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Want {
    pub sender: SenderId,
    /// For messages, the index is 0 except in the middle of a large one.
    pub from: Mark,
    pub through: Mark,
    /// Whether to go on from the first record that is there, if the very first is not.
    pub may_skip: bool,
}

/// What has come of one want.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    /// The end of the missing records that it has skipped.
    pub skipped: Option<Mark>,
    /// From there to here, the reply has all that is wanted.
    pub reached: Mark,
    pub rest: Rest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rest {
    /// The next record is there, and has this rank or a later one.
    Held(Rank),
    /// It is not, or none is left to want. The next that is there follows the mark `resumes`. It has `expired` if the
    /// node has let it go, or has given it up.
    Lacking { resumes: Option<Mark>, has_expired: bool },
    /// The node has yet to deliver it.
    Coming,
    /// The node has work to do before it can say, and is to be asked again.
    Again,
    /// The node's disk cannot be read just now.
    Unreadable,
}

/// A message on the link. The asker numbers its queries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HistoryRequest {
    Query(u64, Query),
    /// Allows one more.
    Sequel(u64),
}

/// A reply on the link.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HistoryReply<'a> {
    /// The number that came with the query.
    pub query: u64,
    /// Whether another follows.
    pub has_sequel: bool,
    /// One for each want.
    pub findings: Vec<Finding>,
    /// In the order of their ranks.
    #[serde(borrow)]
    pub records: Vec<Dated<'a>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dated<'a> {
    /// From the session's beginning.
    pub millis: i64,
    pub turn: u64,
    #[serde(serialize_with = "in_one_copy")]
    pub record: &'a [u8],
}

/// Serde would write a slice byte by byte.
fn in_one_copy<S: serde::Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

/// How far a member's history goes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extents {
    /// With each of these records, all that the order puts before it is among them or the claims.
    pub ends: Vec<Head>,
    /// Records of which it does not know what comes before them.
    pub claims: Vec<Head>,
    /// The senders in those two that only disks tell of.
    pub only_on_disks: Vec<SenderId>,
    /// The senders of whom it knows later records, and has yet to deliver them.
    pub coming: Vec<SenderId>,
    /// Under total order: records that had their turn before its first, and that no member in its reach knew of. They may be
    /// from an earlier life of the cluster.
    pub missed: Vec<(SenderId, Mark)>,
}
