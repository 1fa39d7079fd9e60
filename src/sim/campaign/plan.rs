//! What one seed does to a cluster. It is drawn before anything runs, from a random stream of its
//! own, so a seed keeps its faults when the protocol changes.

use std::time::Duration;

use rand::{
    RngExt, SeedableRng,
    rngs::Xoshiro256PlusPlus,
    seq::{IndexedRandom, IteratorRandom, SliceRandom},
};

use crate::{
    protocol::{Needed, Order, Settings, Spread},
    pubsub::{MAX_PAYLOAD_BYTES, Recall},
    sim::{
        network::{Conditions, Flaw},
        shape::Shape,
        world::{Health, TOPICS, Worker, address},
    },
    wire::{Key, Workload},
};

const ORDERS: [Order; 5] = [Order::None, Order::Fifo, Order::Causal, Order::Total, Order::Lamport];
/// The faults last at most this long, and a retention that is meant to be ample twice that.
const FAULT_TIME: Duration = Duration::from_secs(45);
/// A sustained load makes about this many deliveries a second in the whole cluster, at most.
const LOAD_DELIVERIES: u64 = 2000;
/// Nothing that a plan publishes makes a disk of this size evict.
pub const AMPLE_DISK: u64 = 1 << 30;
const YEAR_MICROS: i64 = 365 * 86_400 * 1_000_000;

#[derive(Clone, Debug)]
pub struct Plan {
    /// Decides what the plan leaves to chance: ids, the protocol's choices, and which datagrams are lost.
    pub seed: u64,
    /// What all nodes' settings have in common.
    pub settings: Settings,
    /// Hosts take turns among so many zones.
    pub zones: usize,
    /// Whether the applications use subjects, and so queue groups and requests.
    pub has_services: bool,
    /// How many applications read with a cursor. With any, nodes may have disks.
    pub followers: usize,
    /// Whether all nodes die at once in the end, if one has a sound disk.
    pub has_power_cut: bool,
    /// Whether all nodes are replaced in turn, once the faults are over.
    pub has_replacement: bool,
    /// Whether the cluster is split in two once it has come to rest.
    pub has_split: bool,
    /// The host whose port is forwarded by a NAT, which still leads to earlier runs after a restart.
    pub nat: Option<usize>,
    /// The nodes that start at the outset.
    pub nodes: Vec<Launch>,
    pub steps: Vec<Step>,
    /// Done once the faults are over, and the cluster has come to rest.
    pub drill: Option<Drill>,
    /// The shape that the network takes last of all, while the cluster must go on working.
    pub last_shape: Option<Shape>,
}

/// How a node is started.
#[derive(Clone, Debug, Default)]
pub struct Launch {
    /// Nodes, at their latest addresses.
    pub seeds: Vec<usize>,
    /// How far its wall clock is off, in microseconds.
    pub skew: i64,
    /// Voters and members of a group never are.
    pub is_edge: bool,
    pub retain_disk: u64,
    pub replay: Duration,
}

/// Nodes are numbered in the order of their first start, and keep their numbers through restarts.
#[derive(Clone, Debug)]
pub enum Step {
    Pause(Duration),
    Weather(Conditions),
    Publish {
        node: usize,
        count: usize,
        size: usize,
    },
    /// The node publishes at this pace until the faults are over.
    Load {
        node: usize,
        every: Duration,
        size: usize,
    },
    Snapshot(usize),
    Confirm(usize, Needed),
    StartWorker(usize, Worker),
    /// The node's subscriptions in this group end.
    StopWorkers(usize, Option<u16>),
    /// The node's subscribers are far behind, until the faults are mended.
    FallBehind(usize),
    /// The node's members of groups leave their jobs unread, until they are free or the faults are mended.
    SetLoad(usize, Workload),
    /// Those jobs are offered to the other members.
    RecallJobs(usize, Recall),
    /// A follower goes on at this node.
    Follow {
        follower: usize,
        node: usize,
    },
    /// It stays at its node and reads nothing, until it goes on or the faults are mended.
    PauseFollower(usize),
    /// The disk of the node's history.
    Drive(usize, Health),
    /// That has only so many bytes of room.
    FillDrive(usize, usize),
    /// A bit flips on it.
    DamageDrive(usize),
    Join(Launch),
    Restart {
        node: usize,
        launch: Launch,
        moves: bool,
        renames: bool,
    },
    Crash(usize),
    Leave(usize),
    Freeze(usize),
    Suspend(usize),
    StopReading(usize),
    /// These nodes are split from the others.
    Partition(Vec<usize>),
    /// Nothing passes in one direction between a node and some others.
    CutOff {
        node: usize,
        inward: bool,
        others: Vec<usize>,
    },
    /// Of all the links among the first so many nodes, only these work.
    Links {
        count: usize,
        links: Vec<(usize, usize)>,
    },
    /// The links from a node to some others get a flaw, and perhaps those back too.
    Flaw {
        node: usize,
        others: Vec<usize>,
        flaw: Flaw,
        both_ways: bool,
    },
    /// The node's link gets this many bits a second.
    Throttle(usize, u64),
    /// A node of wire version 1, which an upgrade has missed, answers this one.
    OldNode(usize),
    /// This share of the datagrams comes seconds late.
    Stragglers(f64),
    Disk {
        voter: usize,
        health: Health,
    },
    /// Ends the faults of links, freezes, stalls and the disks' troubles.
    Mend,
    /// While all is well, the voters' directories are backed up, and the voters then vote on.
    Backup,
    /// A voter is started on the wrong directory, in place of the right one or as a twin beside it.
    Misstart {
        voter: usize,
        directory: Directory,
        as_twin: bool,
    },
    /// The operator stops the mistake, and starts the voter as it should be.
    Restore(usize),
}

/// A directory that is not the voter's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Directory {
    Empty,
    /// The backup of this voter's.
    Backup(usize),
    /// From another cluster with the same names, which has ordered this many messages.
    Foreign(usize),
}

/// Something that an operator does to the voters, and that is safe only with the others in reach.
#[derive(Clone, Copy, Debug)]
pub enum Drill {
    /// A voter's disk is replaced with a copy of the leader's, as the manual says.
    ReplaceDisk(usize),
    /// A second node is started under a voter's name, on an exact copy of its directory.
    Clone(usize),
    /// All the voters lose their directories, except this one if there are several.
    WipeAllBut(usize),
}

struct Dice(Xoshiro256PlusPlus);

impl Plan {
    pub fn draw(seed: u64) -> Self {
        // The world's stream starts from the seed itself.
        let mut dice = Dice(Xoshiro256PlusPlus::seed_from_u64(!seed));
        let (size, settings) = dice.cluster(ORDERS[(seed % ORDERS.len() as u64) as usize]);
        let nodes = (0..size).map(|node| dice.launch(node, size)).collect();
        let voters = settings.voters.len();
        let is_careless = voters > 1 && dice.chance(1, 2);
        let mut steps = vec![Step::Weather(dice.weather())];
        if dice.chance(1, 8) {
            steps.extend(dice.load(size, settings.order));
        }
        let has_floods = size <= 13 && settings.order != Order::Lamport && dice.chance(1, 20);
        let has_huge_messages = size <= 16 && dice.chance(1, 50);

        let (mut count, mut elapsed) = (size, Duration::ZERO);
        let longest = if dice.chance(1, 10) { 150 } else { 40 };
        for _ in 0..dice.0.random_range(10..longest) {
            let node = dice.below(count);
            let step = match dice.below(12) {
                0 if is_careless => dice.mistake(voters),
                1 if voters > 0 && dice.chance(1, 2) => dice.disk_trouble(voters),
                2 if has_floods => Step::Publish { node, count: dice.0.random_range(100..600), size: 1000 },
                // What a node misses behind a thin link must fit in retention, like any outage.
                3 if has_floods && settings.retain > FAULT_TIME => {
                    Step::Throttle(node, dice.pick(&[500_000, 2_000_000]))
                }
                0..8 => dice.messages(node, has_huge_messages),
                _ => dice.fault(node, count, settings.order),
            };
            count += usize::from(matches!(step, Step::Join(_)));
            let pause =
                Duration::from_micros(dice.pick(&[0, 500, 5000, 5000, 50_000, 50_000, 200_000, 1_000_000]));
            elapsed += pause + if let Step::Pause(span) = step { span } else { Duration::ZERO };
            steps.extend([step, Step::Pause(pause)]);
            if elapsed >= FAULT_TIME {
                break;
            }
        }
        let drill = (voters > 0 && dice.chance(1, 4)).then(|| dice.drill(voters));
        // To find detours takes a few seconds, which must fit in retention like any outage.
        let retains_enough = settings.retain >= Duration::from_secs(20) && settings.retain_bytes >= 1 << 20;
        let last_shape = (dice.chance(1, 4) && retains_enough).then(|| dice.pick(&Shape::ALL));
        let (zones, has_services) = (dice.pick(&[1, 1, 1, 2, 3, 5]), dice.chance(1, 4));
        if has_services {
            for _ in 0..steps.len() / 2 {
                let (at, node) = (dice.below(steps.len()), dice.below(count));
                steps.insert(at, dice.service(node));
            }
        }
        let mut plan = Self {
            seed,
            settings,
            zones,
            has_services,
            followers: 0,
            has_power_cut: false,
            has_replacement: false,
            has_split: false,
            nat: None,
            nodes,
            steps,
            drill,
            last_shape,
        };
        if dice.chance(1, 3) {
            plan.add_history(&mut dice, count);
        }
        plan.add_confirmations(&mut dice, count);
        plan.has_split = dice.chance(1, 4) && plan.settings.retain > FAULT_TIME;
        let restarts = |step: &Step| if let Step::Restart { node, .. } = *step { Some(node) } else { None };
        // To get round the old entries takes a few seconds too.
        plan.nat = plan.steps.iter().find_map(restarts).filter(|_| dice.chance(1, 4) && retains_enough);
        if dice.chance(1, 8) {
            plan.steps.insert(dice.below(plan.steps.len()), Step::OldNode(dice.below(count)));
        }
        // It waits for the cluster to come to rest, so no fault may come before it.
        if is_careless {
            plan.steps.insert(0, Step::Backup);
        }
        plan
    }

    /// Each follows a message of its node's, as a rule.
    fn add_confirmations(&mut self, dice: &mut Dice, count: usize) {
        for _ in 0..self.steps.len() / 8 {
            let at = dice.below(self.steps.len());
            let node = if let Step::Publish { node, .. } = self.steps[at] { node } else { dice.below(count) };
            let copies = Needed::Copies(dice.0.random_range(1..=count));
            self.steps.insert(
                at + 1,
                Step::Confirm(node, dice.pick(&[Needed::Majority, Needed::Majority, copies])),
            );
        }
    }

    fn add_history(&mut self, dice: &mut Dice, count: usize) {
        (self.followers, self.has_power_cut) = (dice.0.random_range(1..=3), dice.chance(1, 2));
        self.has_replacement = self.seed.is_multiple_of(2);
        // Nobody must wait for a dead node for longer than the cluster has to recover.
        self.settings.disk_search = self.settings.retain;
        let (with_disk, size) = (dice.pick(&[0, 2, 4, 4]), dice.pick(&[1 << 20, AMPLE_DISK, AMPLE_DISK]));
        let disks = Vec::from_iter((0..count).map(|_| if dice.chance(with_disk, 4) { size } else { 0 }));
        let (mut equip, mut joined) = (
            |node: usize, launch: &mut Launch| {
                launch.retain_disk = disks[node];
                launch.replay = Duration::from_secs(dice.pick(&[0, 0, 5, 300]));
            },
            self.nodes.len()..,
        );
        self.nodes.iter_mut().enumerate().for_each(|(node, launch)| equip(node, launch));
        for step in &mut self.steps {
            match step {
                Step::Join(launch) => equip(joined.next().unwrap_or_default(), launch),
                Step::Restart { node, launch, .. } => equip(*node, launch),
                _ => {}
            }
        }
        for _ in 0..self.steps.len() / 4 {
            let (at, node, follower) =
                (dice.below(self.steps.len()), dice.below(count), dice.below(self.followers));
            let slow = Health::Takes(Duration::from_millis(dice.pick(&[50, 400, 3000])));
            let step = match dice.below(16) {
                0 => Step::Drive(node, dice.pick(&[slow, Health::Hangs, Health::Fails])),
                1 if dice.chance(1, 2) => Step::FillDrive(node, dice.pick(&[0, 3000, 300_000])),
                1 => Step::DamageDrive(node),
                2 | 3 => Step::PauseFollower(follower),
                _ => Step::Follow { follower, node },
            };
            self.steps.insert(at, step);
        }
    }
}

impl Dice {
    fn below(&mut self, bound: usize) -> usize {
        self.0.random_range(0..bound)
    }

    fn chance(&mut self, cases: u32, of: u32) -> bool {
        self.0.random_ratio(cases, of)
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.0).expect("there are choices")
    }

    fn cluster(&mut self, order: Order) -> (usize, Settings) {
        let mut settings = Settings { order, ..Settings::new("", address(0)) };
        settings.spread = self.pick(&[
            Spread::Auto,
            Spread::Auto,
            Spread::Auto,
            Spread::Auto,
            Spread::Rings,
            Spread::Independent,
            Spread::Eager,
        ]);
        // At the lower rates a few messages are a heavy load, so most seeds switch between rings and trees.
        settings.light_rate = self.pick(&[settings.light_rate, 2000.0, 100.0]);
        // Small clusters are quick to run, and lose their last holder of something most often.
        // Lamport order and the eager spread cost n² for each message, so fewer of their clusters are large.
        let is_quadratic = order == Order::Lamport || settings.spread == Spread::Eager;
        let sizes = match (is_quadratic, self.below(1000)) {
            (true, 0..2) => 17..=32,
            (true, 2..20) => 14..=16,
            (false, 0..3) => 50..=100,
            (false, 3..13) => 21..=49,
            (false, 13..150) => 14..=20,
            (_, 940..) => 7..=13,
            _ => 2..=6,
        };
        let size = self.0.random_range(sizes);
        settings.fanout = self.pick(&[1, 2, 3, 3, 4]);
        settings.mtu = self.pick(&[512, 1232, 1232, 9000]);
        settings.keys = self.chance(1, 5).then(|| Key(self.0.random())).into_iter().collect();
        settings.retain = FAULT_TIME * 2;
        if self.chance(1, 4) {
            settings.retain = Duration::from_secs(self.pick(&[2, 5, 20]));
            settings.retain_bytes = self.pick(&[64 << 10, 1 << 20, 64 << 20]);
        }
        // Lamport order must hold back all that its group can send while one member is away.
        if order != Order::Lamport && self.chance(1, 3) {
            settings.hold_bytes = self.pick(&[32 << 10, 32 << 10, 256 << 10]);
        }
        let names = |count: usize| (0..count.min(size)).map(|node| format!("n{node}")).collect();
        match order {
            Order::Total => settings.voters = names(self.pick(&[1, 3, 3, 5])),
            Order::Lamport => settings.group = names(size),
            _ => {}
        }
        (size, settings)
    }

    fn launch(&mut self, node: usize, count: usize) -> Launch {
        let seeds = match (node, self.chance(1, 2)) {
            (0, true) => vec![],
            (_, true) => vec![0],
            (_, false) => vec![0, self.below(count)],
        };
        let skew = if self.chance(1, 4) { self.0.random_range(-YEAR_MICROS..2 * YEAR_MICROS) } else { 0 };
        Launch { seeds, skew, is_edge: self.chance(1, 10), ..Launch::default() }
    }

    fn weather(&mut self) -> Conditions {
        Conditions {
            loss: self.pick(&[0.0, 0.01, 0.1, 0.1, 0.3, 0.5]),
            burst: self.pick(&[1.0, 1.0, 5.0]),
            duplication: self.pick(&[0.0, 0.1]),
            delay: Duration::from_micros(self.pick(&[50, 1000, 1000, 20_000])),
            jitter: Duration::from_micros(self.pick(&[20, 2000, 30_000])),
            bandwidth: self.pick(&[None, None, None, Some(10_000_000)]),
            ..Conditions::default()
        }
    }

    fn load(&mut self, count: usize, order: Order) -> Vec<Step> {
        let publishers = self.0.random_range(1..=count.min(3));
        // Under Lamport order every member answers every message.
        let weight = (publishers * count * if order == Order::Lamport { count } else { 1 }) as u64;
        let every = Duration::from_micros(1_000_000 * weight / LOAD_DELIVERIES * self.pick(&[1, 4, 4, 16]));
        let nodes = (0..count).sample(&mut self.0, publishers);
        nodes.into_iter().map(|node| Step::Load { node, every, size: self.pick(&[10, 100, 1000]) }).collect()
    }

    fn messages(&mut self, node: usize, may_be_huge: bool) -> Step {
        let (counts, sizes) = match self.below(100) {
            0..5 if may_be_huge => (1..=1, MAX_PAYLOAD_BYTES..=MAX_PAYLOAD_BYTES),
            5..15 if may_be_huge => (1..=1, 70_000..=MAX_PAYLOAD_BYTES),
            0..75 => (1..=1, 0..=200),
            75..92 => (2..=30, 0..=400),
            92..99 => (1..=1, 400..=4000),
            _ => (1..=1, 30_000..=70_000),
        };
        Step::Publish { node, count: self.0.random_range(counts), size: self.0.random_range(sizes) }
    }

    fn fault(&mut self, node: usize, count: usize, order: Order) -> Step {
        match self.below(22) {
            0 => Step::Weather(self.weather()),
            1 if order != Order::Lamport => Step::Join(self.launch(count, count)),
            1..=3 => Step::Restart {
                node,
                launch: self.launch(node, count),
                moves: self.chance(1, 4),
                renames: self.chance(1, 4),
            },
            4 => Step::Crash(node),
            5 => Step::Leave(node),
            6 => Step::Freeze(node),
            7 => Step::StopReading(node),
            8 | 9 => Step::Partition((0..count).filter(|_| self.chance(1, 2)).collect()),
            10 => Step::CutOff {
                node,
                inward: self.chance(1, 2),
                others: (0..count).sample(&mut self.0, count * 2 / 3 + 1),
            },
            11 => Step::Snapshot(node),
            12 => Step::Pause(Duration::from_secs(self.0.random_range(3..9))),
            13 => Step::Suspend(node),
            14 => self.shape(count),
            15 | 16 => Step::Flaw {
                node,
                others: (0..count).filter(|&other| other != node && self.chance(2, 3)).collect(),
                flaw: self.flaw(),
                both_ways: self.chance(1, 2),
            },
            17 => Step::Stragglers(self.pick(&[0.001, 0.01, 0.1])),
            _ => Step::Mend,
        }
    }

    fn service(&mut self, node: usize) -> Step {
        let group = self.pick(&[None, Some(0), Some(0), Some(1), Some(2)]);
        match self.below(19) {
            0..8 => {
                let topic = self.chance(3, 4).then(|| self.0.random_range(0..TOPICS));
                Step::StartWorker(node, Worker { topic, group })
            }
            8..11 => Step::StopWorkers(node, group),
            11 => Step::FallBehind(node),
            12..15 => Step::SetLoad(node, self.pick(&Workload::ALL)),
            _ => Step::RecallJobs(node, self.pick(&[Recall::Relief, Recall::Left, Recall::Gone])),
        }
    }

    fn shape(&mut self, count: usize) -> Step {
        let mut nodes = Vec::from_iter(0..count);
        nodes.shuffle(&mut self.0);
        let links = self.pick(&Shape::ALL).links(count, &mut self.0);
        Step::Links { count, links: links.into_iter().map(|(a, b)| (nodes[a], nodes[b])).collect() }
    }

    fn flaw(&mut self) -> Flaw {
        Flaw {
            delay: Duration::from_millis(self.pick(&[0, 0, 40, 150])),
            loss: self.pick(&[0.0, 0.0, 0.2, 0.8]),
            max_bytes: self.pick(&[None, None, Some(1472), Some(1172), Some(548)]),
        }
    }

    fn disk_trouble(&mut self, voters: usize) -> Step {
        let slow = Health::Takes(Duration::from_millis(self.pick(&[50, 400, 2000, 7000])));
        Step::Disk {
            voter: self.below(voters),
            health: self.pick(&[slow, slow, Health::Hangs, Health::Fails]),
        }
    }

    fn mistake(&mut self, voters: usize) -> Step {
        let voter = self.below(voters);
        let directory = match self.below(5) {
            0 => return Step::Restore(voter),
            1 => Directory::Empty,
            2 => Directory::Backup(voter),
            3 => Directory::Backup(self.below(voters)),
            _ => Directory::Foreign(self.pick(&[1, 40])),
        };
        Step::Misstart { voter, directory, as_twin: self.chance(1, 3) }
    }

    fn drill(&mut self, voters: usize) -> Drill {
        let voter = self.below(voters);
        match self.below(3) {
            0 if voters >= 3 => Drill::ReplaceDisk(voter),
            1 => Drill::Clone(voter),
            _ => Drill::WipeAllBut(voter),
        }
    }
}
