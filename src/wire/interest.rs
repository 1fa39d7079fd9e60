//! What nodes tell each other about subscriptions.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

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

/// One page of a node's table of interests, as it is since its latest change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InterestPage {
    /// The table's revision at that change.
    pub revision: u64,
    pub number: u32,
    /// Each is an [`Interest`] with the number of subscriptions that have it. One of a later release is skipped.
    pub rows: Vec<Bytes>,
}
