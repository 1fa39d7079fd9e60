//! What nodes tell each other about subscriptions.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// The most that an [`InterestPart`]'s frame adds to its bytes.
pub const MAX_INTEREST_FRAME_BYTES: usize = 2 + 1 + 10 + 10 + 5 + 1 + 1 + 2;
/// With so many blocks, a [`Query`] and its answer fit the smallest datagram.
pub const MAX_QUERY_BLOCKS: usize = 32;

/// A queue group: the first eight bytes of the SHA-256 of its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Group(pub [u8; 8]);

impl Group {
    pub fn named(name: &[u8]) -> Self {
        let digest = ring::digest::digest(&ring::digest::SHA256, name);
        Self(*digest.as_ref().first_chunk().expect("a digest has 32 bytes"))
    }
}

/// Something that origins must know about a node's subscriptions to one filter.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Interest {
    pub filter: Bytes,
    pub purpose: Purpose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Purpose {
    /// They are members of this queue group.
    Queue(Group),
    /// Their subscribers are far behind, so publishers should pause.
    Pause,
    /// So many of the members that `Queue` counts are this busy.
    Busy(Group, Workload),
}

/// How well a member of a queue group takes its work. Jobs go to the members that come first here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Workload {
    #[default]
    Free,
    /// Jobs wait for it.
    Slow,
    /// It gives no sign of life.
    Silent,
    /// It is both slow and silent.
    Stuck,
    /// Megabytes wait for it.
    Behind,
    /// So much waits that more would soon pause the publishers.
    Full,
}

impl Workload {
    pub const ALL: [Self; 6] = [Self::Free, Self::Slow, Self::Silent, Self::Stuck, Self::Behind, Self::Full];
}

/// One page of a node's table of interests, each with the number of subscriptions that have it.
pub type InterestPage = Vec<(Interest, u32)>;

/// An encoded [`InterestPage`], or a piece of one that is too long for a datagram.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterestPart {
    /// The table's revision at the page's latest change.
    pub revision: u64,
    /// No page has its latest change between these two. So a copy that is current up to here becomes so up to there.
    pub after: u64,
    pub page: u32,
    /// Which piece it is, from 0.
    pub piece: u8,
    pub is_last: bool,
    pub bytes: Bytes,
}

/// Asks a member where it stands. An origin puts the same question to all.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query {
    pub nonce: u32,
    /// Blocks of the asker's sequence numbers. Block `n` has the 64 from `64 × n` on.
    pub blocks: Vec<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueryAnswer {
    pub nonce: u32,
    /// The hash of its live members, and of its count too if the query has blocks. If that differs from the asker's, one
    /// of them has yet to hear of somebody.
    pub roster: [u8; 4],
    /// The revisions of its own table of interests, and of its copy of the asker's.
    pub own_revision: u64,
    pub copy_revision: u64,
    /// It has delivered the asker's messages up to this one.
    pub delivered: u64,
    /// For each block, from the lowest bit: the requests that matched a subscription there, or may have.
    pub matched: Vec<u64>,
}

/// The requests that an origin has answered with "no responders".
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusals {
    pub nonce: u32,
    /// Blocks as in a [`Query`], in order, each with a bit for every refused request. With fewer than
    /// [`MAX_REFUSED_BLOCKS`], there are no later ones.
    pub blocks: Vec<(u64, u64)>,
}

/// So many fit the smallest datagram.
pub const MAX_REFUSED_BLOCKS: usize = 20;
