//! What happened in a simulated cluster. It is all that the checker gets.

use std::{
    collections::BTreeMap,
    fmt,
    ops::{Range, RangeInclusive},
    time::Duration,
};

use rustc_hash::{FxHashMap, FxHashSet};

use super::network::Weather;
use crate::{
    protocol::{Needed, NodeSnapshot, Time},
    wire::SenderId,
};

/// A message: the run that published it, and its sequence number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageId {
    pub origin: u32,
    pub seq: u32,
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.origin, self.seq)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Act {
    Published,
    Delivered { message: MessageId, intact: bool, hops: u8, logical_time: u64 },
    Gap { origin: u32, first: u32, last: u32 },
}

/// A record: the run that made it, or [`CUTS`], and its index in that stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RecordId {
    pub origin: u32,
    pub index: u32,
}

/// The origin of the voters' cuts.
pub const CUTS: u32 = u32::MAX - 1;

impl fmt::Display for RecordId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.origin {
            CUTS => write!(f, "cut {}", self.index),
            origin => write!(f, "record {} of run {origin}", self.index),
        }
    }
}

/// The messages that a record carries, in whole or in part.
#[derive(Clone, Debug)]
pub struct Contents {
    pub seqs: RangeInclusive<u32>,
    /// False if the last of them goes on in the next record.
    pub ends: bool,
}

/// The time for which a run had a record.
#[derive(Clone, Copy, Debug)]
pub struct Holding {
    pub from: Time,
    /// `Time::NEVER` if the run had it to its end.
    pub until: Time,
}

/// A value that changes over time.
#[derive(Clone, Debug)]
pub struct Timeline<T>(Vec<(Time, T)>);

/// Something that is true at some times. It is false before its first change.
pub type Switch = Timeline<bool>;

impl<T> Default for Timeline<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Clone + PartialEq> Timeline<T> {
    pub fn set(&mut self, now: Time, value: &T) {
        if self.0.last().is_none_or(|(_, last)| last != value) {
            self.0.push((now, value.clone()));
        }
    }

    /// `None` before it was first set.
    pub fn at(&self, time: Time) -> Option<&T> {
        self.0[..self.0.partition_point(|&(since, _)| since <= time)].last().map(|(_, value)| value)
    }

    pub fn changes(&self) -> impl Iterator<Item = Time> {
        self.0.iter().map(|&(at, _)| at)
    }
}

impl Switch {
    pub fn is_on(&self, time: Time) -> bool {
        self.at(time) == Some(&true)
    }
}

/// A run has confirmed its message `seq`.
#[derive(Clone, Copy, Debug)]
pub struct Confirmation {
    pub at: Time,
    pub seq: u32,
    pub needed: Needed,
    pub holders: usize,
}

/// How a run has told of its gaps.
#[derive(Clone, Debug, Default)]
pub struct GapsTold {
    /// When it had the problem `messages_lost`.
    pub problem: Switch,
    /// When its client was warned, if it has one.
    pub warnings: Option<Vec<Time>>,
}

/// The archive of one run, or a disk that one run after another has used.
#[derive(Clone, Debug, Default)]
pub struct Store {
    pub is_disk: bool,
    /// A record may be in it twice.
    pub holdings: FxHashMap<RecordId, Vec<Holding>>,
    /// When reads failed or hung.
    pub is_unreadable: Switch,
}

/// One run of one node.
#[derive(Clone, Debug, Default)]
pub struct Diary {
    pub name: String,
    pub sender: Option<SenderId>,
    pub host: usize,
    /// Its `--retain`.
    pub retain: Duration,
    /// For how long it waits for an absent disk.
    pub disk_search: Duration,
    /// Its `--voters`, and when it had seeds other than itself.
    pub voters: Vec<String>,
    pub has_other_seeds: Switch,
    pub started: Time,
    /// When it first belonged to a cluster.
    pub joined: Option<Time>,
    pub stopped: Option<Time>,
    /// Whether it said goodbye.
    pub has_left: bool,
    /// The error that it stopped with.
    pub error: Option<String>,
    /// Whether it is a voter that started from stored votes.
    pub has_voted: bool,
    /// Whether it is a voter that was started by mistake, or on a directory that is not its own.
    pub is_impostor: bool,
    /// Whether it has written to its directory.
    pub has_written: bool,
    /// When it counted each other run as live.
    pub views: BTreeMap<SenderId, Switch>,
    /// How many others it had in its roster, dead ones aside.
    pub peers: Timeline<usize>,
    pub frozen: Switch,
    /// When its hold-back buffer was full.
    pub full: Switch,
    /// When it had a problem that may explain a standstill.
    pub troubled: Switch,
    /// `None` in a history that does not say.
    pub gaps_told: Option<GapsTold>,
    pub confirmations: Vec<Confirmation>,
    pub holdings: FxHashMap<RecordId, Holding>,
    /// Its place among the history's stores.
    pub store: Option<usize>,
    /// What its application did and was given.
    pub acts: Vec<(Time, Act)>,
    /// The limits that it passed.
    pub excesses: Vec<String>,
}

impl Diary {
    pub fn deliveries(&self) -> impl Iterator<Item = (Time, MessageId)> {
        Acts(&self.acts).deliveries()
    }

    pub fn is_awake(&self, at: Time) -> bool {
        (self.started..self.stopped.unwrap_or(Time::NEVER)).contains(&at) && !self.frozen.is_on(at)
    }

    /// When it first heard of another run.
    pub fn met(&self, other: &Self) -> Time {
        self.view_of(other).changes().next().unwrap_or(Time::NEVER)
    }

    /// When it counted another run as live.
    pub fn view_of(&self, other: &Self) -> &Switch {
        static NEVER: Switch = Timeline(Vec::new());
        other.sender.and_then(|sender| self.views.get(&sender)).unwrap_or(&NEVER)
    }

    /// When each of its own messages was accepted.
    pub fn publishing_times(&self) -> impl Iterator<Item = Time> {
        self.acts.iter().filter(|(_, act)| *act == Act::Published).map(|&(at, _)| at)
    }
}

/// An application that reads with a cursor.
#[derive(Clone, Debug, Default)]
pub struct Following {
    /// When it first had a cursor. It is owed what is published after that.
    pub placed: Option<Time>,
    /// The run that it reads from now.
    pub run: Option<usize>,
    /// If it has a filter: it wants the messages whose numbers are multiples of this, which is a power of two.
    pub one_in: Option<u8>,
    pub acts: Vec<(Time, Act)>,
    pub unknown_gaps: Vec<Time>,
    /// When it began to read from each run, and how many acts it had by then.
    pub visits: Vec<(Time, usize, usize)>,
    pub paused: Switch,
    /// If it began from now: the last run at which it asked for that, and how many acts they each had by then.
    pub from_now: Option<(usize, usize, usize)>,
    /// Messages that were confirmed, or that a node in reach has, so that no gap for them has an excuse.
    pub certain: Vec<MessageId>,
}

impl Following {
    pub fn wants(&self, message: MessageId) -> bool {
        self.one_in.is_none_or(|one_in| message.seq.is_multiple_of(one_in.into()))
    }
}

/// Deliveries and gaps, as `origin:first-last@seconds`, consecutive ones together.
pub struct Acts<'a>(pub &'a [(Time, Act)]);

impl Acts<'_> {
    pub fn deliveries(self) -> impl Iterator<Item = (Time, MessageId)> {
        self.0.iter().filter_map(|&(at, act)| match act {
            Act::Delivered { message, .. } => Some((at, message)),
            _ => None,
        })
    }
}

impl fmt::Display for Acts<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut stretches: Vec<(&str, u32, u32, u32, Time)> = Vec::new();
        for &(at, act) in self.0 {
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

/// A message of an application that uses subjects: its run, and how many it had published before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Job {
    pub origin: u32,
    pub number: u32,
}

/// A subscription has got a job.
#[derive(Clone, Copy, Debug)]
pub struct Receipt {
    pub job: Job,
    pub run: usize,
    pub at: Time,
    pub group: Option<u16>,
    /// Whether the job had been published again for the group.
    #[cfg_attr(not(test), expect(dead_code, reason = "only tests and the debug output read it"))]
    pub is_copy: bool,
}

#[derive(Clone, Debug, Default)]
pub struct History {
    /// The time up to which it goes.
    pub end: Time,
    /// A time that began with the cluster at rest, and in which nothing failed but links, all at its start.
    pub calm: Option<Range<Time>>,
    /// From then on, whatever is sent soon arrives.
    pub faults_ended: Time,
    pub diaries: Vec<Diary>,
    pub stores: Vec<Store>,
    /// When an operator had members forgotten.
    pub forgettings: Vec<Time>,
    pub followings: Vec<Following>,
    /// The snapshots that succeeded.
    pub snapshots: Vec<Vec<NodeSnapshot>>,
    pub weather: Timeline<Weather>,
    /// The records that carry messages.
    pub contents: BTreeMap<RecordId, Contents>,
    /// Under total order, the cut that gave each record its turn.
    pub cuts: FxHashMap<RecordId, RecordId>,
    /// The records that such a cut has given up.
    pub given_up: FxHashSet<RecordId>,
    pub receipts: Vec<Receipt>,
    /// The jobs whose origins were told that nobody listens, each with the runs that the origin then counted as live.
    pub unmatched: Vec<(Job, Vec<usize>)>,
}
