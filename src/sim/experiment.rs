//! One simulated cluster under one load: the settings, and the run.

use std::time::Duration;

use rand::seq::{IteratorRandom, SliceRandom};
use rustc_hash::FxHashMap;

use super::{
    Conditions,
    checker::{self, Terms},
    history::MessageId,
    report::Report,
    world::{World, address},
};
use crate::{
    protocol::{MAX_MEMBERS, Order, Settings, Spread, Time},
    pubsub::MAX_PAYLOAD_BYTES,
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
/// Repair that has not finished this long after the last delivery is taken to have failed.
const PATIENCE: Duration = Duration::from_secs(60);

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

#[cfg(test)]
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
    fn share_of_nodes(&self, share: f64) -> usize {
        (self.nodes as f64 * share).round() as usize
    }

    /// The first nodes publish or vote, and never crash.
    fn spared(&self) -> usize {
        match self.order {
            Order::Lamport => self.nodes,
            Order::Total => self.senders.max(VOTERS.min(self.nodes)),
            _ => self.senders,
        }
    }

    fn settings(&self, node: usize) -> Settings {
        let names = |count: usize, order| {
            (0..count).filter(|_| self.order == order).map(|node| format!("n{node}")).collect()
        };
        Settings {
            order: self.order,
            spread: self.spread,
            fanout: self.fanout,
            repair: self.repair,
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
        let Conditions { loss, burst, delay, jitter, bandwidth, .. } = self.conditions;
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
            delay + jitter <= Duration::from_secs(1),
            "--delay and --jitter must be at most 1s together".into(),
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
        self.settings(0).check().map_err(|error| error.0)
    }

    /// Runs a checked experiment. `progress` hears what share of it is done.
    pub fn run(&self, mut progress: impl FnMut(f64)) -> Report {
        let mut world = self.form_cluster();
        let crashed = self.share_of_nodes(self.crashed);
        for run in (self.spared()..self.nodes).sample(&mut world.rng, crashed) {
            world.crash(run);
        }
        world.network.sides =
            (0..self.nodes).map(|node| u8::from(node < self.share_of_nodes(self.partition.0))).collect();
        world.network.sides.shuffle(&mut world.rng);

        let expected = ((self.nodes - crashed) * self.messages) as u64;
        let mut pushes = Pushes::default();
        pushes.collect(&mut world);
        let (began, bytes_before) = (world.now, bytes_sent(&world));
        let healed = began + self.partition.1;
        let run_to = |world: &mut World, end: Time| {
            if healed <= end {
                world.run_for(healed.since(world.now));
                world.network.heal();
            }
            world.run_for(end.since(world.now));
        };
        let queueing =
            if self.conditions.bandwidth.is_some() { Duration::from_millis(200) } else { Duration::ZERO };
        // No wave pauses for this long.
        let step =
            (self.conditions.delay + self.conditions.jitter) * 4 + queueing + Duration::from_millis(10);
        let (mut sent, mut last_change) = (0, began);
        loop {
            let (end, before) = (world.now + step, (world.deliveries, pushes.total));
            while sent < self.messages
                && let due = began + Duration::from_secs_f64(sent as f64 / self.rate)
                && due < end
            {
                run_to(&mut world, due);
                world.publish(sent % self.senders, [self.payload]);
                sent += 1;
            }
            run_to(&mut world, end);
            progress(world.deliveries as f64 / expected as f64);
            if world.deliveries == before.0 {
                pushes.collect(&mut world);
            }
            if (world.deliveries, pushes.total) != before || sent < self.messages {
                last_change = world.now;
                continue;
            }
            let is_sent = || {
                world.is_all_accepted() && world.running().all(|(_, core)| core.gauges().queued_bytes == 0)
            };
            if world.deliveries == expected
                || (!self.repair && is_sent())
                || world.now > last_change.max(healed) + PATIENCE
            {
                break;
            }
        }
        // An outage may outlast the retention; a gap then lowers the reach, and breaks no promise.
        let violations = checker::check(
            &world.history,
            Terms { order: self.order, reliable: self.repair, gaps_allowed: true },
        );
        let duplicates = world.running().map(|(_, core)| core.counters().duplicates).sum();
        Report::new(
            self,
            &world.history,
            &pushes.reached(),
            duplicates,
            bytes_sent(&world) - bytes_before,
            &violations,
        )
    }

    fn form_cluster(&self) -> World {
        let mut world = World::new(self.seed, self.conditions);
        world.keeps_details = false;
        if self.membership {
            for node in 0..self.nodes {
                world.start(self.settings(node), &[0]);
            }
            let formed =
                |world: &mut World| world.running().all(|(_, core)| core.gauges().members[0] == self.nodes);
            world.run_until(PATIENCE, Duration::from_millis(500), formed);
        } else {
            world.start_fixed((0..self.nodes).map(|node| self.settings(node)).collect());
        }
        if matches!(self.order, Order::Total | Order::Lamport) {
            // Time to elect a leader, or to call the roll.
            world.run_for(Duration::from_secs(3));
        }
        world
    }
}

fn bytes_sent(world: &World) -> u64 {
    world.running().map(|(_, core)| core.counters().bytes_sent).sum()
}

/// For each message and node, how many of the message's records the push has brought.
#[derive(Default)]
struct Pushes {
    records: FxHashMap<MessageId, Vec<u16>>,
    total: usize,
}

impl Pushes {
    fn collect(&mut self, world: &mut World) {
        let nodes = world.runs.len();
        for run in 0..nodes {
            for header in world.runs[run].core.as_mut().map(|core| core.take_pushed()).unwrap_or_default() {
                let Some((origin, seqs)) = world.run_of(header.sender).zip(header.seqs()) else { continue };
                for seq in seqs {
                    let message = MessageId { origin: origin as u32, seq: seq as u32 };
                    self.records.entry(message).or_insert_with(|| vec![0; nodes])[run] += 1;
                }
                self.total += 1;
            }
        }
    }

    /// How many other nodes got all of each message.
    fn reached(&self) -> FxHashMap<MessageId, usize> {
        let count = |(&message, records): (&MessageId, &Vec<u16>)| {
            let whole = records[message.origin as usize];
            (message, records.iter().filter(|&&count| count == whole).count() - 1)
        };
        self.records.iter().map(count).collect()
    }
}
