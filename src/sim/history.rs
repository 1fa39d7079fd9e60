//! What the applications on the nodes saw. It is all that the checker gets.

use std::{collections::BTreeMap, fmt};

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
    /// Whether it is a voter that started from stored votes.
    pub has_voted: bool,
    /// What it thought of each other run over time: whether that was live.
    pub views: BTreeMap<SenderId, Vec<(Time, bool)>>,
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

    /// When it first heard of another run.
    pub fn met(&self, other: &Self) -> Time {
        self.view_of(other).first().map_or(Time::NEVER, |&(at, _)| at)
    }

    pub fn saw_live(&self, other: &Self, at: Time) -> bool {
        self.view_of(other).iter().rfind(|&&(since, _)| since <= at).is_some_and(|&(_, live)| live)
    }

    fn view_of(&self, other: &Self) -> &[(Time, bool)] {
        other.sender.and_then(|sender| self.views.get(&sender)).map_or(&[], Vec::as_slice)
    }

    /// When each of its own messages was accepted.
    pub fn publishing_times(&self) -> impl Iterator<Item = Time> {
        self.acts.iter().filter(|(_, act)| *act == Act::Published).map(|&(at, _)| at)
    }
}

/// Its deliveries and gaps, as `origin:first-last@seconds`, consecutive ones together.
impl fmt::Display for Diary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut stretches: Vec<(&str, u32, u32, u32, Time)> = Vec::new();
        for &(at, act) in &self.acts {
            match (act, stretches.last_mut()) {
                (Act::Published, _) => {}
                (Act::Gap { origin, first, last }, _) => stretches.push(("GAP ", origin, first, last, at)),
                (Act::Delivered { message, .. }, Some(("", origin, _, last, _)))
                    if (message.origin, message.seq) == (*origin, *last + 1) =>
                {
                    *last += 1
                }
                (Act::Delivered { message: MessageId { origin, seq }, .. }, _) => {
                    stretches.push(("", origin, seq, seq, at))
                }
            }
        }
        stretches.into_iter().try_for_each(|(kind, origin, first, last, at)| {
            write!(f, " {kind}{origin}:{first}-{last}@{:.3}", at.0 as f64 / 1e6)
        })
    }
}

#[derive(Clone, Debug, Default)]
pub struct History {
    pub diaries: Vec<Diary>,
    /// The snapshots that succeeded.
    pub snapshots: Vec<Vec<NodeSnapshot>>,
}
