//! One simulated cluster under one load: its settings, and their limits.

use std::time::Duration;

use super::{Conditions, world::address};
use crate::{
    protocol::{MAX_MEMBERS, Order, Settings, Spread},
    pubsub::MAX_PAYLOAD_BYTES,
    wording::{Dialect, Style},
};

/// Each node then keeps a roster of its own, or sends to all.
const MAX_QUADRATIC_NODES: usize = 2000;
const MAX_EAGER_DATAGRAMS: f64 = 2e8;
const MAX_MEMORY: f64 = (8u64 << 30) as f64;
/// What a node needs for each message besides the payload, and for each sender.
const BYTES_PER_MESSAGE: usize = 500;
const BYTES_PER_SENDER: usize = 1500;
const MAX_DURATION: Duration = Duration::from_secs(3600);
const VOTERS: usize = 3;

/// What to simulate.
#[derive(Clone, Debug)]
pub struct Experiment {
    /// The size of the cluster.
    pub nodes: usize,
    /// How many of them take turns to publish.
    pub senders: usize,
    /// How many messages they publish together,
    pub messages: usize,
    /// how many a second,
    pub rate: f64,
    /// and how large each is.
    pub payload: usize,
    /// As for a real node.
    pub fanout: usize,
    /// As for a real node.
    pub spread: Spread,
    /// As for a real node.
    pub order: Order,
    /// As for a real node.
    pub repair: bool,
    /// The network.
    pub conditions: Conditions,
    /// The share of nodes that crash just before the first message.
    pub crashed: f64,
    /// The share of nodes that are cut off from the rest at the first message, and for how long.
    pub partition: (f64, Duration),
    /// Whether nodes find each other and detect failures, instead of sharing a fixed roster.
    pub membership: bool,
    /// Decides everything that is random.
    pub seed: u64,
}

impl Default for Experiment {
    fn default() -> Self {
        Self {
            nodes: 100,
            senders: 1,
            messages: 100,
            rate: 100.0,
            payload: 100,
            fanout: 3,
            spread: Spread::default(),
            order: Order::default(),
            repair: true,
            conditions: Conditions::default(),
            crashed: 0.0,
            partition: (0.0, Duration::ZERO),
            membership: false,
            seed: 1,
        }
    }
}

impl Experiment {
    pub(super) fn share_of_nodes(&self, share: f64) -> usize {
        (self.nodes as f64 * share).round() as usize
    }

    /// The first nodes publish or vote, and never crash.
    pub(super) fn spared(&self) -> usize {
        match self.order {
            Order::Lamport => self.nodes,
            Order::Total => self.senders.max(VOTERS.min(self.nodes)),
            _ => self.senders,
        }
    }

    pub(super) fn settings(&self, node: usize) -> Settings {
        let names = |count: usize, order| {
            (0..count).filter(|_| self.order == order).map(|node| format!("n{node}")).collect()
        };
        Settings {
            order: self.order,
            spread: self.spread,
            fanout: self.fanout,
            repair: self.repair,
            zone: self.conditions.zone_of(node),
            voters: names(VOTERS.min(self.nodes), Order::Total),
            group: names(if self.order == Order::Lamport { self.nodes } else { 0 }, Order::Lamport),
            // Rings of its own make each message an independent sample, and leave the mean as it is.
            ring_period: Duration::from_micros(1),
            ..Settings::new(format!("n{node}"), address(node))
        }
    }

    /// Refuses what cannot be simulated, or not within the limits.
    pub fn check(&self) -> Result<(), String> {
        let Self { nodes, senders, messages, rate, payload, .. } = *self;
        let Conditions { loss, burst, jitter, bandwidth, zones, .. } = self.conditions;
        let require = |holds: bool, complaint: String| if holds { Ok(()) } else { Err(complaint) };
        require(
            (2..=MAX_MEMBERS).contains(&nodes),
            format!("--nodes must be from 2 to {MAX_MEMBERS}, not {nodes}"),
        )?;
        require(
            (1..=nodes).contains(&senders),
            format!("--senders must be from 1 to the {nodes} nodes, not {senders}"),
        )?;
        require(messages > 0, "--messages must be at least 1".into())?;
        require(
            payload <= MAX_PAYLOAD_BYTES,
            format!("--payload must be at most 1MiB, not {payload} bytes"),
        )?;
        require(
            rate > 0.0 && rate <= 1e6 && messages as f64 / rate <= MAX_DURATION.as_secs_f64(),
            format!(
                "--rate must be at most 1000000, and high enough to send {messages} messages within an hour"
            ),
        )?;
        require(loss < 1.0, "--loss must be below 1, or nothing can arrive".into())?;
        require(
            (1.0..=1e6).contains(&burst) && (burst == 1.0 || loss <= burst / (burst + 1.0)),
            format!("--burst must be from 1 to 1000000, and long enough for a loss of {loss}"),
        )?;
        require(
            self.conditions.longest_delay() + jitter <= Duration::from_secs(1),
            "--delay and --zone-delay must each be at most 1s together with --jitter".into(),
        )?;
        require(
            (1..=nodes).contains(&zones),
            format!("--zones must be from 1 to the {nodes} nodes, not {zones}"),
        )?;
        require(bandwidth.is_none_or(|bits| bits >= 100_000), "--bandwidth must be at least 100kbit".into())?;
        require(self.partition.1 <= MAX_DURATION, "--partition-for must be at most 1h".into())?;
        require(
            self.share_of_nodes(self.crashed) + self.spared().max(2) <= nodes,
            format!(
                "--crashed must leave {} nodes up: senders, voters, a Lamport group and a receiver",
                self.spared().max(2)
            ),
        )?;
        require(
            nodes <= MAX_QUADRATIC_NODES || !(self.membership || self.spread == Spread::Eager),
            format!("--membership and --spread eager cost n², and take at most {MAX_QUADRATIC_NODES} nodes"),
        )?;
        require(
            self.spread != Spread::Eager || (nodes * nodes) as f64 * messages as f64 <= MAX_EAGER_DATAGRAMS,
            "--spread eager would send over 200 million datagrams; lower --nodes or --messages".into(),
        )?;
        let memory = nodes as f64
            * (messages as f64 * (payload + BYTES_PER_MESSAGE) as f64 + (senders * BYTES_PER_SENDER) as f64);
        require(
            memory <= MAX_MEMORY,
            format!(
                "this would need about {:.0} GiB, and the limit is 8; lower --nodes, --messages or --payload",
                memory / f64::from(1 << 30)
            ),
        )?;
        self.settings(0).check().map_err(|error| error.word(&Dialect::of(Style::Flag)))
    }
}
