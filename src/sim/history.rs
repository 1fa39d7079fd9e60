//! What the applications on the nodes saw. It is all that the checker gets.

use crate::{
    protocol::{NodeSnapshot, Time},
    wire::SenderId,
};

/// A message: the run that published it, and its sequence number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageId {
    pub origin: u32,
    pub seq: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Act {
    Published,
    Delivered { message: MessageId, intact: bool, hops: u8, logical_time: u64 },
    Gap { origin: u32, first: u32, last: u32 },
}

/// One run of one node.
#[derive(Clone, Debug, Default)]
pub struct Diary {
    pub name: String,
    pub sender: Option<SenderId>,
    pub started: Time,
    /// When it first belonged to a cluster.
    pub joined: Option<Time>,
    pub stopped: Option<Time>,
    pub acts: Vec<(Time, Act)>,
    /// The limits that it passed, and the errors that it stopped with.
    pub excesses: Vec<String>,
}

impl Diary {
    pub fn deliveries(&self) -> impl Iterator<Item = (Time, MessageId)> {
        self.acts.iter().filter_map(|&(at, act)| match act {
            Act::Delivered { message, .. } => Some((at, message)),
            _ => None,
        })
    }

    /// When each of its own messages was accepted.
    pub fn publishing_times(&self) -> impl Iterator<Item = Time> {
        self.acts.iter().filter(|(_, act)| *act == Act::Published).map(|&(at, _)| at)
    }
}

#[derive(Clone, Debug, Default)]
pub struct History {
    pub diaries: Vec<Diary>,
    /// The snapshots that succeeded.
    pub snapshots: Vec<Vec<NodeSnapshot>>,
}
