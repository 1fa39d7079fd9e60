//! The fault campaign. One seed picks a cluster, a load and a run of faults. Then the faults stop,
//! and every promise must hold.

use std::{collections::BTreeSet, time::Duration};

use rand::{
    RngExt,
    seq::{IndexedRandom, IteratorRandom},
};

use super::{
    checker::{self, Limit, Terms, Verdict},
    network::Conditions,
    world::{World, address},
};
use crate::{
    protocol::{Core, Event, Order, Settings, Spread, Time},
    wire::{Key, MemberState},
};

const ORDERS: [Order; 5] = [Order::None, Order::Fifo, Order::Causal, Order::Total, Order::Lamport];
const STEP: Duration = Duration::from_millis(500);
/// A dead node's holes are given up after the retention time, and under total order what they kept
/// from being ordered after twice that. This is on top.
const RECOVERY_TIME: Duration = Duration::from_secs(90);
const RESTART_TIME: Duration = Duration::from_millis(5);
/// The faults last at most this long, and a retention that is meant to be ample twice that.
const FAULT_TIME: Duration = Duration::from_secs(45);
const SMALL_HOLD: usize = 32 << 10;
const YEAR_MICROS: i64 = 365 * 86_400 * 1_000_000;

/// A node of the cluster, through all its runs.
struct Node {
    settings: Settings,
    run: usize,
    /// Voters, members of the group and the first seed keep their names, and come back in the end.
    essential: bool,
}

struct Trial {
    world: World,
    nodes: Vec<Node>,
    template: Settings,
    terms: Terms,
    hosts_used: usize,
    /// What was done, for whoever looks into a failure.
    story: Vec<String>,
}

/// A seed that kept every promise.
#[derive(Debug)]
pub struct Pass {
    /// How many were checked.
    pub deliveries: u64,
    /// The stated limits that it ran into.
    pub limits: BTreeSet<Limit>,
}

/// A seed that broke a promise.
#[derive(Debug)]
pub struct Failure {
    /// What went wrong.
    pub findings: Vec<String>,
    /// The cluster and the faults, in order.
    pub story: Vec<String>,
}

/// The command that runs one seed again.
pub fn replay_command(seed: u64) -> String {
    format!("cargo run --release -- sim --campaign 1 --seed {seed}")
}

/// Runs one seed.
pub fn run(seed: u64) -> Result<Pass, Failure> {
    let mut trial = Trial::new(seed);
    let longest = if trial.world.rng.random_ratio(1, 10) { 150 } else { 40 };
    for _ in 0..trial.world.rng.random_range(10..longest) {
        if trial.world.now.since(Time(0)) < FAULT_TIME {
            trial.step();
        }
    }
    let findings = trial.recover();
    if findings.is_empty() {
        return Ok(Pass { deliveries: trial.world.deliveries, limits: trial.verdict().limits });
    }
    let diaries =
        trial.world.history.diaries.iter().enumerate().map(|(run, diary)| format!("run {run} saw{diary}"));
    Err(Failure { findings, story: trial.story.into_iter().chain(diaries).collect() })
}

impl Trial {
    fn new(seed: u64) -> Self {
        let mut world = World::new(seed, Conditions::default());
        let rng = &mut world.rng;
        // Small clusters are quick to run, and lose their last holder of something most often.
        let size = match rng.random_range(0..200) {
            0 => rng.random_range(17..33),
            1..20 => rng.random_range(7..17),
            _ => rng.random_range(2..7),
        };
        let mut template = Settings::new("", address(0));
        template.order = ORDERS[(seed % ORDERS.len() as u64) as usize];
        template.spread =
            pick(rng, &[Spread::Rings, Spread::Rings, Spread::Rings, Spread::Independent, Spread::Eager]);
        template.fanout = pick(rng, &[1, 2, 3, 3, 4]);
        template.mtu = pick(rng, &[512, 1232, 1232, 9000]);
        template.keys = rng.random_ratio(1, 5).then(|| Key(rng.random())).into_iter().collect();
        template.retain = FAULT_TIME * 2;
        let gaps_allowed = rng.random_ratio(1, 4);
        if gaps_allowed {
            template.retain = Duration::from_secs(pick(rng, &[2, 5, 20]));
            template.retain_bytes = pick(rng, &[64 << 10, 1 << 20]);
        }
        // Lamport order must hold back all that its group can send while one member is away.
        if template.order != Order::Lamport && rng.random_ratio(1, 4) {
            template.hold_bytes = SMALL_HOLD;
        }
        let names = |count: usize| (0..count.min(size)).map(|node| format!("n{node}")).collect();
        match template.order {
            Order::Total => template.voters = names(pick(rng, &[1, 3, 3, 5])),
            Order::Lamport => template.group = names(size),
            _ => {}
        }
        let terms = Terms { order: template.order, reliable: true, gaps_allowed };
        let story = vec![format!("{size} nodes with {template:?}")];
        let mut trial = Self { world, nodes: Vec::new(), template, terms, hosts_used: 0, story };
        trial.change_weather();
        (0..size).for_each(|_| trial.add_node());
        trial
    }

    fn tell(&mut self, what: String) {
        self.story.push(format!("{:8.3} s  {what}", self.world.now.0 as f64 / 1e6));
    }

    fn add_node(&mut self) {
        let node = self.nodes.len();
        let settings =
            Settings { name: format!("n{node}"), bound: address(self.hosts_used), ..self.template.clone() };
        self.hosts_used += 1;
        let essential =
            node == 0 || settings.voters.contains(&settings.name) || settings.group.contains(&settings.name);
        self.nodes.push(Node { settings, run: 0, essential });
        self.start(node);
    }

    fn start(&mut self, node: usize) {
        let other = self.world.rng.random_range(0..self.hosts_used);
        let seeds = match (node, self.world.rng.random()) {
            (0, true) => vec![],
            (_, true) => vec![0],
            (_, false) => vec![0, other],
        };
        let run = self.world.start(self.nodes[node].settings.clone(), &seeds);
        self.nodes[node].run = run;
        if self.world.rng.random_ratio(1, 4) {
            self.world.runs[run].wall_offset = self.world.rng.random_range(-YEAR_MICROS..2 * YEAR_MICROS);
        }
        let Settings { name, bound, .. } = &self.nodes[node].settings;
        self.tell(format!("run {run}: {name} starts at {bound} with seeds {seeds:?}"));
    }

    fn restart(&mut self, node: usize) {
        self.world.crash(self.nodes[node].run);
        self.world.run_for(RESTART_TIME);
        let Node { settings, essential, .. } = &mut self.nodes[node];
        if node != 0 && self.world.rng.random_ratio(1, 4) {
            settings.bound = address(self.hosts_used);
            self.hosts_used += 1;
        }
        if !*essential && self.world.rng.random_ratio(1, 4) {
            settings.name.push('\'');
        }
        self.start(node);
    }

    fn change_weather(&mut self) {
        let rng = &mut self.world.rng;
        let conditions = Conditions {
            loss: pick(rng, &[0.0, 0.01, 0.1, 0.1, 0.3, 0.5]),
            burst: pick(rng, &[1.0, 1.0, 5.0]),
            duplication: pick(rng, &[0.0, 0.1]),
            delay: Duration::from_micros(pick(rng, &[50, 1000, 1000, 20_000])),
            jitter: Duration::from_micros(pick(rng, &[20, 2000, 30_000])),
            bandwidth: pick(rng, &[None, None, None, Some(10_000_000)]),
        };
        self.world.network.conditions = conditions;
        self.tell(format!("{conditions:?}"));
    }

    fn step(&mut self) {
        let rng = &mut self.world.rng;
        let node = rng.random_range(0..self.nodes.len());
        let run = self.nodes[node].run;
        let pause =
            Duration::from_micros(pick(rng, &[0, 500, 5000, 5000, 50_000, 50_000, 200_000, 1_000_000]));
        let sizes = match rng.random_range(0..100) {
            0..75 => vec![rng.random_range(0..200)],
            75..92 => vec![rng.random_range(0..400); rng.random_range(2..30)],
            92..99 => vec![rng.random_range(400..4000)],
            _ => vec![rng.random_range(30_000..70_000)],
        };
        if rng.random_ratio(1, 3) {
            self.fault(node);
        } else {
            self.world.publish(run, sizes);
        }
        self.world.run_for(pause);
        self.world.audit_memory();
    }

    fn fault(&mut self, node: usize) {
        let (run, hosts, world) = (self.nodes[node].run, self.hosts_used, &mut self.world);
        let what = match world.rng.random_range(0..16) {
            0 => return self.change_weather(),
            1 if self.template.order != Order::Lamport => return self.add_node(),
            1..=3 => return self.restart(node),
            4 => {
                world.crash(run);
                format!("run {run} crashes")
            }
            5 => {
                world.with_core(run, |core, now| core.leave(now));
                format!("run {run} leaves")
            }
            6 => {
                world.freeze(run);
                format!("run {run} freezes")
            }
            7 => {
                world.runs[run].reading = false;
                format!("run {run} stops reading")
            }
            8 | 9 => {
                world.network.sides = (0..hosts).map(|_| world.rng.random_range(0..2)).collect();
                format!("partition {:?}", world.network.sides)
            }
            10 => {
                let (host, inward) = (world.runs[run].host, world.rng.random());
                let others = (0..hosts).sample(&mut world.rng, hosts * 2 / 3 + 1);
                world
                    .network
                    .cuts
                    .extend(others.iter().map(|&other| if inward { (other, host) } else { (host, other) }));
                format!("host {host} is cut off {} {others:?}", if inward { "from" } else { "towards" })
            }
            11 => {
                world.with_core(run, |core, now| core.snapshot(now, Duration::from_secs(20)).is_ok());
                format!("run {run} asks for a snapshot")
            }
            12 => {
                let span = Duration::from_secs(world.rng.random_range(3..9));
                self.tell(format!("{span:?} pass"));
                return self.world.run_for(span);
            }
            _ => return self.mend(),
        };
        self.tell(what);
    }

    /// Ends partitions, freezes and stalls.
    fn mend(&mut self) {
        self.tell("all is mended".into());
        self.world.network.heal();
        for run in 0..self.world.runs.len() {
            self.world.runs[run].reading = true;
            self.world.thaw(run);
        }
    }

    /// Ends the faults, waits for the cluster to come to rest, and returns what is wrong with it.
    fn recover(&mut self) -> Vec<String> {
        self.mend();
        self.world.network.conditions = Conditions { loss: 0.01, ..Conditions::default() };
        let mut findings = self.settle();
        if findings.is_empty() {
            self.nodes.iter().for_each(|node| self.world.publish(node.run, [8]));
            findings = self.settle();
        }
        if findings.is_empty() {
            findings.extend(self.last_snapshot());
            findings.extend(self.violations());
        }
        findings
    }

    fn verdict(&self) -> Verdict {
        let strict = checker::judge(&self.world.history, self.terms);
        let may_have_waited_out =
            self.template.hold_bytes == SMALL_HOLD && self.world.now.since(Time(0)) > self.template.retain;
        if strict.violations.is_empty() || self.terms.gaps_allowed || !may_have_waited_out {
            return strict;
        }
        let mut lenient = checker::judge(&self.world.history, Terms { gaps_allowed: true, ..self.terms });
        lenient.limits.insert(Limit::HoldBackFull);
        lenient
    }

    fn violations(&self) -> Vec<String> {
        self.verdict().violations.iter().map(ToString::to_string).collect()
    }

    /// Runs until nothing is wrong, or the time is up. Returns what is wrong then.
    fn settle(&mut self) -> Vec<String> {
        let end = self.world.now + self.template.retain * 3 + RECOVERY_TIME;
        loop {
            self.world.run_for(STEP);
            for node in 0..self.nodes.len() {
                if self.nodes[node].essential && self.world.runs[self.nodes[node].run].core.is_none() {
                    self.restart(node);
                }
            }
            let mut findings: Vec<_> = unrest(&self.world).into_iter().collect();
            let is_over = self.world.now >= end;
            if findings.is_empty() || is_over {
                findings.extend(self.violations());
            }
            if findings.is_empty() {
                return findings;
            }
            if is_over {
                let waits = |(run, core): (usize, &Core)| {
                    core.status()
                        .waiting_for
                        .into_iter()
                        .map(move |what| format!("run {run} waits for {what}"))
                };
                self.story.extend(self.world.running().flat_map(waits));
                return findings;
            }
        }
    }

    /// Why a snapshot of the cluster at rest fails, if it does.
    fn last_snapshot(&mut self) -> Option<String> {
        let run = self.nodes[0].run;
        let ticket = self.world.with_core(run, |core, now| core.snapshot(now, RECOVERY_TIME))?.ok()?;
        let outcome = |world: &World| {
            world.runs[run].events.iter().rev().find_map(|(_, event)| match event {
                Event::Snapshot(of, outcome) if *of == ticket => Some(outcome.as_ref().err().cloned()),
                _ => None,
            })
        };
        self.world.run_until(RECOVERY_TIME + STEP, STEP / 5, |world| outcome(world).is_some());
        outcome(&self.world).map_or(Some("the last snapshot never ended".into()), |error| {
            Some(format!("the last snapshot failed: {}", error?))
        })
    }
}

/// Why the cluster has not come to rest, if it has not.
fn unrest(world: &World) -> Option<String> {
    let running = world.running().count();
    world.running().find_map(|(run, core)| {
        let status = core.status();
        let is_running = |sender| world.run_of(sender).is_some_and(|run| world.runs[run].core.is_some());
        let live = || status.members.iter().filter(|member| member.state.is_live());
        let agrees = live().count() == running
            && live().all(|member| member.state == MemberState::Alive && is_running(member.sender));
        (!agrees || !status.ready || !status.waiting_for.is_empty() || !world.is_all_accepted())
            .then(|| format!("run {run} has not come to rest: {status:?}"))
    })
}

fn pick<T: Copy>(rng: &mut impl rand::Rng, choices: &[T]) -> T {
    *choices.choose(rng).expect("there are choices")
}
