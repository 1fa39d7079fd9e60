//! Carries out the steps of a plan.

use std::{net::SocketAddr, time::Duration};

use super::plan::{Launch, Plan, Step};
use crate::{
    protocol::{Core, Settings, Time},
    sim::{
        network::{Conditions, STRAGGLING},
        world::{Datagram, Health, Nat, World, address, host_at},
    },
    wire::{Codec, SenderId, Workload},
};

const RESTART_TIME: Duration = Duration::from_millis(5);
/// A supervisor starts a node again this long after it has stopped with an error.
const SUPERVISOR_PAUSE: Duration = Duration::from_secs(2);
/// For a snapshot or a confirmation.
const REQUEST_TIME: Duration = Duration::from_secs(20);

/// A node of the cluster, through all its runs.
pub(super) struct Node {
    pub settings: Settings,
    pub launch: Launch,
    pub run: usize,
    /// Voters, members of the group and the first seed keep their names, and come back in the end.
    pub essential: bool,
    /// The directory that it is started on by mistake.
    pub wrong_directory: Option<String>,
}

struct Load {
    node: usize,
    every: Duration,
    size: usize,
    due: Time,
}

pub(super) struct Trial<'a> {
    pub plan: &'a Plan,
    pub world: World,
    pub nodes: Vec<Node>,
    /// The nodes that were started under a voter's name, beside that voter.
    pub twins: Vec<Node>,
    loads: Vec<Load>,
    hosts_used: usize,
    pub has_lost_marker: bool,
    /// A follower that has the first cursor of another, and reads nothing until the faults are over.
    pub sleeper: Option<usize>,
    /// What was done, for whoever looks into a failure.
    pub story: Vec<String>,
}

impl<'a> Trial<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let mut trial = Self {
            plan,
            world: World::new(plan.seed, Conditions { zones: plan.zones, ..Conditions::default() }),
            nodes: Vec::new(),
            twins: Vec::new(),
            loads: Vec::new(),
            hosts_used: 0,
            has_lost_marker: false,
            sleeper: None,
            story: vec![format!(
                "{} nodes in {} zones, with a NAT at host {:?} and {:?}",
                plan.nodes.len(),
                plan.zones,
                plan.nat,
                plan.settings
            )],
        };
        (trial.world.has_services, trial.world.history.faults_ended) = (plan.has_services, Time::NEVER);
        trial.world.nat = plan.nat.map(Nat::new);
        plan.nodes.iter().for_each(|launch| trial.add_node(launch.clone()));
        (0..plan.nodes.len()).for_each(|node| trial.start(node));
        for follower in 0..plan.followers {
            trial.world.add_follower();
            // The jobs of services do not say their numbers.
            trial.world.history.followings[follower].one_in =
                (follower == 1 && !plan.has_services).then_some(4);
            trial.world.follow(follower, trial.run_of(follower));
        }
        trial
    }

    pub fn tell(&mut self, what: String) {
        self.story.push(format!("{:>10}  {what}", self.world.now));
    }

    pub fn new_address(&mut self) -> SocketAddr {
        self.hosts_used += 1;
        address(self.hosts_used - 1)
    }

    fn add_node(&mut self, launch: Launch) {
        let name = format!("n{}", self.nodes.len());
        let common = &self.plan.settings;
        let essential =
            self.nodes.is_empty() || common.voters.contains(&name) || common.group.contains(&name);
        let settings = Settings { name, bound: self.new_address(), ..self.plan.settings.clone() };
        self.nodes.push(Node { settings, launch, run: 0, essential, wrong_directory: None });
    }

    /// A plan that has been cut down may name nodes that never join. Others stand in for them.
    fn node(&self, number: usize) -> usize {
        number % self.nodes.len()
    }

    fn run_of(&self, node: usize) -> usize {
        self.nodes[self.node(node)].run
    }

    pub fn is_running(&self, node: usize) -> bool {
        self.world.runs[self.run_of(node)].core.is_some()
    }

    pub fn core_of(&self, node: usize) -> &Core {
        self.world.runs[self.run_of(node)].core.as_ref().expect("the node is running")
    }

    pub fn address_of(&self, node: usize) -> SocketAddr {
        self.nodes[self.node(node)].settings.bound
    }

    fn host_of(&self, node: usize) -> usize {
        self.world.runs[self.run_of(node)].host
    }

    /// Numbers beyond the nodes stand for the twins.
    pub fn node_mut(&mut self, node: usize) -> &mut Node {
        self.nodes.iter_mut().chain(&mut self.twins).nth(node).expect("there is such a node")
    }

    pub fn start(&mut self, node: usize) {
        let Node { settings, launch, wrong_directory, .. } = self.node_mut(node);
        let (mut settings, Launch { seeds, skew, is_edge, retain_disk, replay }, wrong) =
            (settings.clone(), launch.clone(), wrong_directory.clone());
        settings.edge = is_edge && settings.group.is_empty() && !settings.voters.contains(&settings.name);
        settings.zone = host_at(settings.bound).and_then(|host| self.world.network.conditions.zone_of(host));
        settings.advertise = Some(settings.bound).filter(|&bound| host_at(bound) == self.plan.nat);
        (settings.retain_disk, settings.replay) = (retain_disk, replay);
        let seeds: Vec<_> = seeds.iter().map(|&seed| self.address_of(seed)).collect();
        let (name, bound) = (settings.name.clone(), settings.bound);
        let run = self.world.start_skewed(wrong.as_ref().unwrap_or(&name), settings, seeds, skew);
        self.world.history.diaries[run].is_impostor = wrong.is_some();
        self.node_mut(node).run = run;
        let directory = wrong.map_or(String::new(), |directory| format!(" on {directory}"));
        self.tell(format!(
            "run {run} is {name} at {bound}{directory}, with a disk of {retain_disk}, a replay of {replay:?} and a clock skew of {skew} µs"
        ));
    }

    pub fn join(&mut self, launch: Launch) {
        self.add_node(launch);
        self.start(self.nodes.len() - 1);
    }

    /// Splits these nodes from all others, those that join later included.
    pub fn partition(&mut self, nodes: &[usize]) {
        let apart: Vec<_> = nodes.iter().map(|&node| self.host_of(node)).collect();
        self.world.network.sides = (0..self.hosts_used).map(|host| apart.contains(&host).into()).collect();
    }

    pub fn restart(&mut self, node: usize) {
        let run = self.node_mut(node).run;
        self.world.crash(run);
        self.world.run_for(RESTART_TIME);
        self.start(node);
    }

    /// Takes every step, and lets the cluster recover. Returns what went wrong on the way.
    pub fn play(&mut self) -> Result<(), String> {
        self.plan.steps.iter().try_for_each(|step| self.take(step))?;
        self.recover()
    }

    fn take(&mut self, step: &Step) -> Result<(), String> {
        if !matches!(step, Step::Pause(_)) {
            self.tell(format!("{step:?}"));
        }
        if self.sleeper.is_none() && self.world.followers.first().is_some_and(|first| first.cursor.is_some())
        {
            self.sleeper = Some(self.world.fork_follower(0));
        }
        match *step {
            Step::Pause(span) => self.pass(span),
            Step::Weather(conditions) => {
                self.world.network.conditions = Conditions { zones: self.plan.zones, ..conditions }
            }
            Step::Publish { node, count, size } => self.world.publish(self.run_of(node), vec![size; count]),
            Step::Load { node, every, size } => {
                self.loads.push(Load { node, every, size, due: self.world.now })
            }
            Step::Snapshot(node) => {
                self.world.with_core(self.run_of(node), |core, now| core.snapshot(now, REQUEST_TIME).is_ok());
            }
            Step::Confirm(node, needed) => _ = self.world.confirm(self.run_of(node), needed, REQUEST_TIME),
            Step::StartWorker(node, worker) => self.world.start_worker(self.run_of(node), worker),
            Step::StopWorkers(node, group) => {
                self.world.stop_workers(self.run_of(node), |worker| worker.group == group)
            }
            Step::FallBehind(node) => self.world.set_behind(self.run_of(node), true),
            Step::SetLoad(node, load) => self.world.set_load(self.run_of(node), load),
            Step::RecallJobs(node, why) => self.world.recall_jobs(self.run_of(node), why),
            Step::Follow { follower, node } => self.world.follow(follower, self.run_of(node)),
            Step::PauseFollower(follower) => self.world.set_paused(follower, true),
            Step::Drive(node, health) => self.world.set_drive_health(self.run_of(node), health),
            Step::FillDrive(node, room) => self.world.fill_drive(self.run_of(node), room),
            Step::DamageDrive(node) => self.world.damage_drive(self.run_of(node)),
            Step::Join(ref launch) => self.join(launch.clone()),
            Step::Restart { node, ref launch, moves, renames } => {
                let node = self.node(node);
                // Every node has the first among its seeds, so that one stays where it is.
                if moves && node != 0 {
                    self.nodes[node].settings.bound = self.new_address();
                }
                if renames && !self.nodes[node].essential {
                    self.nodes[node].settings.name.push('\'');
                }
                self.nodes[node].launch = launch.clone();
                self.restart(node);
            }
            Step::Crash(node) => self.world.crash(self.run_of(node)),
            Step::Leave(node) => self.world.leave(self.run_of(node)),
            Step::Freeze(node) => self.world.freeze(self.run_of(node)),
            Step::Suspend(node) => self.world.suspend(self.run_of(node)),
            Step::StopReading(node) => {
                let run = self.run_of(node);
                self.world.runs[run].reading = false;
            }
            Step::Partition(ref nodes) => self.partition(nodes),
            Step::CutOff { node, inward, ref others } => {
                for &other in others {
                    let (host, other) = (self.host_of(node), self.host_of(other));
                    self.world.network.blocked.insert(if inward { (other, host) } else { (host, other) });
                }
            }
            Step::Links { count, ref links } => {
                let hosts: Vec<_> = (0..count).map(|node| self.host_of(node)).collect();
                self.world.network.keep_only(&hosts, links);
            }
            Step::Flaw { node, ref others, flaw, both_ways } => {
                for &other in others {
                    let (host, other) = (self.host_of(node), self.host_of(other));
                    self.world.network.flaws.insert((host, other), flaw);
                    self.world.network.flaws.extend(both_ways.then_some(((other, host), flaw)));
                }
            }
            Step::Throttle(node, bits) => self.world.links.throttle(self.host_of(node), bits),
            Step::OldNode(node) => self.answer_as_old_node(self.run_of(node)),
            Step::Stragglers(share) => self.world.network.stragglers = share,
            Step::Disk { voter, health } => {
                self.world.set_disk_health(&self.plan.settings.voters[voter], health)
            }
            Step::Mend => self.mend(),
            Step::Backup => return self.back_up(),
            Step::Misstart { voter, directory, as_twin } => self.misstart(voter, directory, as_twin),
            Step::Restore(voter) => self.restore(voter),
        }
        Ok(())
    }

    fn answer_as_old_node(&mut self, run: usize) {
        let Some(asker) = self.world.runs[run].core.as_deref().map(Core::id) else { return };
        let (Settings { cluster, order, keys, .. }, mut bytes) = (&self.plan.settings, Vec::new());
        let mut codec = Codec::new(SenderId(1), cluster, *order as u8, keys.clone(), 0);
        codec.wrap_as((1, *order as u8), asker, &mut bytes, |_| ());
        let (from, to) = (self.new_address(), address(self.world.runs[run].host));
        self.world.inject(self.world.now, Datagram { from, to, bytes });
    }

    /// Lets time pass, with the loads and the supervisor at work.
    pub fn pass(&mut self, span: Duration) {
        let end = self.world.now + span;
        while self.world.now < end {
            let next = self
                .loads
                .iter()
                .map(|load| load.due)
                .fold(end.min(self.world.now + SUPERVISOR_PAUSE), Time::min);
            self.world.run_for(next.since(self.world.now));
            for at in 0..self.loads.len() {
                let Load { node, every, size, due } = self.loads[at];
                if due <= self.world.now {
                    self.loads[at].due = self.world.now + every;
                    self.world.offer(self.run_of(node), size);
                }
            }
            self.supervise();
        }
    }

    fn supervise(&mut self) {
        let has_failed = |node: &Node| {
            let diary = &self.world.history.diaries[node.run];
            (diary.error.is_some() || self.world.runs[node.run].has_failed_disk)
                && diary.stopped.is_some_and(|at| at + SUPERVISOR_PAUSE <= self.world.now)
        };
        let all = self.nodes.iter().chain(&self.twins).enumerate();
        let failed: Vec<_> = all.filter(|(_, node)| has_failed(node)).map(|(number, _)| number).collect();
        failed.into_iter().for_each(|node| self.start(node));
    }

    fn mend(&mut self) {
        self.world.network.heal();
        self.world.links.lift_throttles();
        self.plan.settings.voters.iter().for_each(|voter| self.world.set_disk_health(voter, Health::SOUND));
        self.world.mend_drives();
        (0..self.world.followers.len()).for_each(|follower| self.world.set_paused(follower, false));
        for run in 0..self.world.runs.len() {
            self.world.runs[run].reading = true;
            self.world.thaw(run);
            self.world.set_behind(run, false);
            self.world.set_load(run, Workload::Free);
        }
    }

    /// Ends the faults and the loads. A little loss stays.
    pub fn calm_down(&mut self) {
        self.tell("the faults are over".into());
        self.mend();
        self.loads.clear();
        self.world.history.faults_ended = self.world.now + STRAGGLING.end;
        // A tiny retention is a tiny window, and across distant zones a few megabytes would outlast the recovery.
        let (zones, zone_delay) = (self.plan.zones, Duration::from_millis(5));
        self.world.network.conditions = Conditions { loss: 0.01, zones, zone_delay, ..Conditions::default() };
    }
}
