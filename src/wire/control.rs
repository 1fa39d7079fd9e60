//! The bodies of the records that the protocol sends for itself.

use serde::{Deserialize, Serialize};

use super::{Head, Mark, SenderId, encode};

/// A record for the protocol itself. Subscribers never see one, and it takes no sequence number.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Control {
    /// Carries only its header: dependencies, or a Lamport time.
    Empty,
    /// One of a reach measurement's probes.
    Probe { survey: u64, number: u16 },
    /// Its sender has recorded its part of this snapshot.
    Marker(u64),
    /// Under Lamport order: who is in the group, as its sender knows it.
    View(View),
    /// Under total order: the next stretch of the sequence.
    Cut(Vec<Stretch>),
}

impl Control {
    pub fn to_bytes(&self) -> Vec<u8> {
        encode(self)
    }
}

/// Consecutive records of one sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stretch {
    pub sender: SenderId,
    pub from: Mark,
    pub to: Mark,
    /// The voters have given them up, so they are a gap on every node. That also ends a sender that has died in the
    /// middle of a large message.
    pub is_lost: bool,
}

/// Part of a list of the runs of group members. Every part names its sender's own run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    /// The CRC of the group's names.
    pub group: u32,
    /// Whether its sender has lost others' views, and needs new ones.
    pub asks: bool,
    pub runs: Vec<Listing>,
}

/// One run of a node under Lamport order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    /// The run and its last record known, whose age counts from the view's date.
    pub head: Head,
    /// Its name's rank in the sorted group.
    pub rank: u16,
    pub standing: Standing,
}

/// How far the group is with replacing one run of a member by the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Standing {
    /// The group waits for it.
    Active,
    /// It has a successor; the group is finding out what it sent.
    Replaced,
    /// All have said what they hold of it.
    Closed,
}
