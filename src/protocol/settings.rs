//! The settings of one protocol instance, and the check that they make sense together.

use std::{fmt, net::SocketAddr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::wire::{self, Key, MAX_PROFILE_BYTES, Traits, is_valid_name};

/// The largest message: a payload of 1 MiB, and room for its subjects.
pub const MAX_MESSAGE_BYTES: usize = (1 << 20) + (16 << 10);
/// The payload that crosses any IPv6 path without fragmentation.
pub const DEFAULT_MTU: usize = 1232;
pub const MIN_MTU: usize = 512;
pub const MTU_RANGE: std::ops::RangeInclusive<usize> = MIN_MTU..=65_000;
/// The most that a datagram with a greeting has besides the name and the profile of its sender.
const GREETING_OVERHEAD: usize = 216;
pub const MAX_FANOUT: usize = 32;
const MAX_VOTERS: usize = 9;
const MAX_GROUP: usize = 256;
const MIN_RETAIN: Duration = Duration::from_secs(1);
const MIN_RETAIN_BYTES: usize = 64 << 10;
const MIN_RETAIN_DISK: u64 = 1 << 20;

/// The order in which every node of a cluster delivers.
// A variant's position is sent in every datagram, so new ones go at the end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Order {
    /// On first sight
    None,
    /// Each sender's messages in the order sent
    #[default]
    Fifo,
    /// A message after all that its sender had sent or delivered before it
    Causal,
    /// One and the same causal sequence, agreed by a majority of the voters
    Total,
    /// One and the same sequence, by Lamport time; waits for the whole group
    Lamport,
}

/// How a first-seen message is passed on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Spread {
    /// To the node's successors on shuffled rings, which leave nobody out
    Rings,
    /// To peers that each node draws on its own
    Independent,
    /// From the origin to all; nobody relays, and only the origin repairs
    Direct,
    /// From everyone to everyone
    Eager,
    /// As `rings` while traffic is light, and one copy a node, along trees, under sustained load
    #[default]
    Auto,
}

impl Order {
    /// By their numbers on the wire.
    pub(crate) const ALL: [Self; 5] = [Self::None, Self::Fifo, Self::Causal, Self::Total, Self::Lamport];

    /// Whether a message can have to follow one of another sender.
    pub(super) fn links_senders(self) -> bool {
        !matches!(self, Self::None | Self::Fifo)
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// Everything that one protocol instance needs to know at its start.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The node's name, for people and for `voters` and `group`.
    pub name: String,
    /// The cluster's name.
    pub cluster: String,
    /// The address of the gossip socket.
    pub bound: SocketAddr,
    /// The address that others must use. Without it they use the one they see.
    pub advertise: Option<SocketAddr>,
    /// Whether seeds were named, resolved yet or not. Such a node is unjoined until one answers.
    pub expects_seeds: bool,
    /// The order of delivery.
    pub order: Order,
    /// How messages are passed on.
    pub spread: Spread,
    /// Peers that a first-seen message is forwarded to.
    pub fanout: usize,
    /// The name that it shares with the nodes near it.
    pub zone: Option<String>,
    /// Whether it relays nothing, and is never waited for.
    pub edge: bool,
    /// Whether what the push missed is fetched.
    pub repair: bool,
    /// The largest UDP payload.
    pub mtu: usize,
    /// How long delivered messages are kept for repair. Nothing can be made up for after that, so it is also how long a node
    /// waits for a missing record, a departed member, a majority for a departed sender's records, or its own reconnection.
    pub retain: Duration,
    /// How much is kept for repair.
    pub retain_bytes: usize,
    /// How much history is kept on disk. With 0 there is no disk.
    pub retain_disk: u64,
    /// How much history from before the start is fetched, if there is none on disk.
    pub replay: Duration,
    /// How long a record is waited for that may be on a disk across a partition.
    pub disk_search: Duration,
    /// How much may wait for its turn. More is turned away, and fetched again.
    pub hold_bytes: usize,
    /// The size of the socket's receive buffer, as the kernel reports it.
    pub receive_buffer: usize,
    /// The first key seals and all of them open. With none, datagrams carry a CRC.
    pub keys: Vec<Key>,
    /// Names of the nodes that agree on the total order.
    pub voters: Vec<String>,
    /// What this voter last stored, if anything.
    pub voter_state: Option<Vec<u8>>,
    /// Where it stores that, for messages to the operator.
    pub data_dir: Option<String>,
    /// Names of the nodes that Lamport order waits for.
    pub group: Vec<String>,
    /// How long one shuffle of the rings lasts.
    pub ring_period: Duration,
    /// The bytes of messages a second, over the whole cluster, up to which traffic is light.
    pub light_rate: f64,
    /// How many bytes the node accepts while it can send nothing, if that is to be more than its usual queue.
    pub stall_reserve: usize,
    /// The `HOST:PORT` of its client port, if other nodes are to offer that to their clients.
    pub client_addr: Option<String>,
}

/// Settings that cannot work, by themselves or with what is in the node's directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SettingsError {
    BadName(Setting, String),
    /// A voter or a member of the Lamport group is an edge node.
    AwaitedEdge,
    Fanout(usize),
    Mtu(usize),
    /// A greeting with the node's name and profile would not fit a datagram, by so many bytes.
    LongNames {
        excess: usize,
    },
    ShortRetain,
    SmallRetainBytes,
    SmallRetainDisk,
    ArchiveWithoutRepair,
    OrderWithoutRepair(Order),
    WildcardAdvertised,
    TotalWithoutRelays,
    /// The list serves only this order.
    NeedlessList(Setting, Order),
    ListLength {
        list: Setting,
        order: Order,
        most: usize,
    },
    ListedTwice(Setting, String),
    NotInGroup(String),
    DamagedVotes,
    /// The voter's state has this version.
    LaterVotes(u32),
    VotesOfOtherCluster {
        then: String,
        now: String,
    },
    VotersChanged {
        then: String,
        now: String,
    },
    LaterHistory,
    HistoryOfOtherCluster {
        setting: Setting,
        then: String,
        now: String,
    },
    DamagedDurables,
}

/// The one that an error is about, where it could be any of several.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    Name,
    Cluster,
    Zone,
    Order,
    Voters,
    Group,
}

impl Settings {
    /// The defaults, for a node of this name on this socket.
    pub fn new(name: impl Into<String>, bound: SocketAddr) -> Self {
        Self {
            name: name.into(),
            cluster: "rumord".into(),
            bound,
            advertise: None,
            expects_seeds: false,
            order: Order::default(),
            spread: Spread::default(),
            fanout: 3,
            zone: None,
            edge: false,
            repair: true,
            mtu: DEFAULT_MTU,
            retain: Duration::from_secs(300),
            retain_bytes: 64 << 20,
            retain_disk: 0,
            replay: Duration::ZERO,
            disk_search: Duration::from_secs(24 * 3600),
            hold_bytes: 64 << 20,
            receive_buffer: 8 << 20,
            keys: Vec::new(),
            voters: Vec::new(),
            voter_state: None,
            data_dir: None,
            group: Vec::new(),
            ring_period: Duration::from_secs(1),
            light_rate: 250e3,
            stall_reserve: 0,
            client_addr: None,
        }
    }

    /// What the node announces of itself at its start.
    pub(super) fn traits(&self) -> Traits<'_> {
        Traits {
            zone: self.zone.as_deref().unwrap_or_default(),
            is_edge: self.edge,
            client_addr: self.client_addr.as_deref().unwrap_or_default(),
            has_disk: self.retain_disk > 0,
            ..Traits::default()
        }
    }

    /// Whether it keeps more than the retention: on disk, or in memory as a copy of the peers' from before its start.
    pub fn has_archive(&self) -> bool {
        self.is_archive_asked_for() || (self.repair && !self.edge)
    }

    fn is_archive_asked_for(&self) -> bool {
        self.retain_disk > 0 || self.replay > Duration::ZERO
    }

    pub fn archive_bytes(&self) -> u64 {
        if self.retain_disk > 0 { self.retain_disk } else { self.retain_bytes as u64 }
    }

    /// Refuses values out of range and settings that contradict each other.
    pub fn check(&self) -> Result<(), SettingsError> {
        use SettingsError::*;
        check_name(Setting::Name, &self.name)?;
        check_name(Setting::Cluster, &self.cluster)?;
        self.zone.iter().try_for_each(|zone| check_name(Setting::Zone, zone))?;
        require(
            !self.edge || !(self.voters.contains(&self.name) || self.order == Order::Lamport),
            AwaitedEdge,
        )?;
        require((1..=MAX_FANOUT).contains(&self.fanout), Fanout(self.fanout))?;
        require(MTU_RANGE.contains(&self.mtu), Mtu(self.mtu))?;
        let room = (self.mtu.min(DEFAULT_MTU) - GREETING_OVERHEAD).min(MAX_PROFILE_BYTES);
        let excess = (self.name.len() + wire::encoded_len(&self.traits())).saturating_sub(room);
        require(excess == 0, LongNames { excess })?;
        require(self.retain >= MIN_RETAIN, ShortRetain)?;
        require(self.retain_bytes >= MIN_RETAIN_BYTES, SmallRetainBytes)?;
        require(self.retain_disk == 0 || self.retain_disk >= MIN_RETAIN_DISK, SmallRetainDisk)?;
        require(self.repair || !self.is_archive_asked_for(), ArchiveWithoutRepair)?;
        require(self.repair || self.order == Order::None, OrderWithoutRepair(self.order))?;
        let usable = |addr: SocketAddr| !addr.ip().is_unspecified() && addr.port() != 0;
        require(self.advertise.is_none_or(usable), WildcardAdvertised)?;
        require(self.order != Order::Total || self.spread != Spread::Direct, TotalWithoutRelays)?;
        self.check_list(Setting::Voters, &self.voters, Order::Total, MAX_VOTERS)?;
        self.check_list(Setting::Group, &self.group, Order::Lamport, MAX_GROUP)?;
        require(
            self.order != Order::Lamport || self.group.contains(&self.name),
            NotInGroup(self.name.clone()),
        )
    }

    fn check_list(
        &self,
        list: Setting,
        names: &[String],
        order: Order,
        most: usize,
    ) -> Result<(), SettingsError> {
        if self.order != order {
            return require(names.is_empty(), SettingsError::NeedlessList(list, order));
        }
        require((1..=most).contains(&names.len()), SettingsError::ListLength { list, order, most })?;
        names.iter().enumerate().try_for_each(|(at, name)| {
            check_name(list, name)?;
            require(!names[..at].contains(name), SettingsError::ListedTwice(list, name.clone()))
        })
    }
}

fn check_name(setting: Setting, name: &str) -> Result<(), SettingsError> {
    require(is_valid_name(name), SettingsError::BadName(setting, name.into()))
}

fn require(holds: bool, error: SettingsError) -> Result<(), SettingsError> {
    if holds { Ok(()) } else { Err(error) }
}
