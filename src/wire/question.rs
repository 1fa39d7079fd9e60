//! What one node asks the members in a roll call, and what they reply.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Age, Extents, Hash, Head, Mark, Rows, SenderId};

/// With so many blocks, a question about subscriptions and its reply fit the smallest datagram.
pub const MAX_QUERY_BLOCKS: usize = 32;
/// So many fit the smallest datagram.
pub const MAX_REFUSED_BLOCKS: usize = 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Question {
    /// Only the hashes in the response are wanted.
    Presence,
    /// How much do you have of the stream with this head, which is the asker's own?
    Holding(Head),
    /// What is in your tables? An asker that has caught up gives the age of its cluster, and needs those of an older one only.
    Tables(Option<Age>),
    /// What have you seen of this reach measurement's probes?
    Survey(u64),
    /// What is your part of this snapshot? There is no reply until that is settled.
    Snapshot(u64),
    /// How current are your interests, and which requests in these blocks of the asker's sequence numbers have matched a
    /// subscription? Block `n` has the 64 from `64 × n` on.
    Subscriptions(Vec<u64>),
    /// Which of your own requests, from this block on, have you answered with "no responders"?
    Refusals(u64),
    /// How far had this sender's stream come that long ago, as far as you knew then?
    Past(SenderId, Age),
    /// Under total order: where do the streams stand after the cut of this number, or after a later one?
    Standings(u64),
    /// How far does your history go?
    Extents,
    /// Have you copied my history? There is no reply until then.
    Copied,
    #[serde(other)]
    Unknown,
}

impl Question {
    /// Whether the reply may need the link.
    pub fn is_reply_long(&self) -> bool {
        matches!(
            self,
            Self::Tables(_) | Self::Survey(_) | Self::Snapshot(_) | Self::Standings(_) | Self::Extents
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Response {
    pub nonce: u32,
    /// The hashes of the member's roster and count. If one differs from the asker's, it may know of members that were not
    /// asked.
    pub roster: Hash,
    pub count: Hash,
    pub reply: Reply,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Present,
    Holding(Holding),
    /// The age of the member's cluster if it has caught up, and its Lamport time.
    Tables(Option<Age>, u64, Vec<Rows>),
    /// For a survey or a snapshot.
    Report(Bytes),
    Subscriptions(Subscriptions),
    /// Blocks in order, each with a bit for every refused request. With fewer than [`MAX_REFUSED_BLOCKS`], there are no
    /// later ones.
    Refusals(Vec<(u64, u64)>),
    Past(Past),
    /// `None` if the member has not come that far, or has lost cuts itself.
    Standings(Option<Standings>),
    Extents(Extents),
    Copied,
    #[serde(other)]
    Unknown,
}

/// What a member knew of a stream at some time in the past.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Past {
    /// The last record that it knew of.
    pub head: Head,
    /// Whether the stream is its own. A voter that was running then says so of the cuts.
    pub is_origin: bool,
    /// If it follows the cuts: the last one of an earlier life of the cluster.
    pub last_old_cut: Option<u64>,
}

/// A checkpoint of total order: the mark of every stream after one cut.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standings {
    pub cut: u64,
    /// The senders that had a turn last come last.
    pub marks: Vec<(SenderId, Mark)>,
}

/// How much a member has of the asker's stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    /// It has delivered up to this index, and has room for this many bytes after that.
    pub delivered: u64,
    pub window: u32,
    /// It waits for no record up to this index.
    pub held: u64,
    /// The last message that it has passed over, for any reason, and the last that it has given up as lost.
    pub passed: u64,
    pub lost: u64,
    pub disk: Option<DiskState>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskState {
    /// The index up to which the stream is durable.
    pub synced: u64,
    /// Whether the disk hangs, fails or is full, or has yet to make up for that.
    pub is_in_trouble: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subscriptions {
    /// The revisions of the member's own table of interests, and of its copy of the asker's.
    pub own_revision: u64,
    pub copy_revision: u64,
    /// It has delivered the asker's messages up to this one.
    pub delivered: u64,
    /// For each block, from the lowest bit: the requests that matched a subscription there, or may have.
    pub matched: Vec<u64>,
}
