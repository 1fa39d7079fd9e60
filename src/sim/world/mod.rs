//! Nodes and the network, driven by one queue of events.

mod answers;
mod archives;
mod audit;
mod budget;
mod disk;
mod drive;
mod followers;
mod health;
mod nat;
mod services;
mod turn;
mod workers;

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap, VecDeque},
    hash::Hasher,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use rustc_hash::{FxHashMap, FxHasher};
use tracing::{debug, debug_span, span::EnteredSpan};

use self::{
    budget::Budget,
    drive::{Archiving, Drive},
    services::Services,
};
pub use self::{
    health::Health,
    nat::Nat,
    services::{TOPICS, Worker},
};
use super::{
    history::{Diary, GapsTold, History},
    network::{Conditions, Links, Weather},
};
use crate::{
    metrics::Histogram,
    protocol::{
        Core, Cursor, Event, FixedRoster, Needed, Now, ReaderId, Settings, StoredCount, Ticket, Time,
    },
    wire::SenderId,
};

const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 0);
const PORT: u16 = 7946;
/// What a frozen process finds in its socket when it wakes.
const SOCKET_DATAGRAMS: usize = 256;
const WALL_CLOCK_AT_START: u64 = 1_800_000_000_000_000;

/// The address of a host, which is a number.
pub fn address(host: usize) -> SocketAddr {
    (Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + host as u32), PORT).into()
}

pub fn host_at(addr: SocketAddr) -> Option<usize> {
    let SocketAddr::V4(addr) = addr else { return None };
    Some(addr.ip().to_bits().checked_sub(FIRST_ADDRESS.to_bits())? as usize).filter(|&host| host < 1 << 20)
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Datagram {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Happening {
    Arrival(Box<Datagram>),
    Wake(usize),
    Stored(usize),
    /// A write or else a read of an archive has taken its time.
    Archived(usize, bool),
}

/// One run of one node.
pub struct Run {
    /// `None` once it has stopped.
    pub core: Option<Box<Core>>,
    services: Option<Box<Services>>,
    archiving: Option<Box<Archiving>>,
    pub host: usize,
    /// The address that its datagrams come from, and at which it receives.
    pub addr: SocketAddr,
    pub wall_offset: i64,
    /// Whether its application takes deliveries.
    pub reading: bool,
    /// Sizes of the messages that its application has yet to publish, and of those that it has.
    backlog: VecDeque<usize>,
    published: Vec<usize>,
    /// How many messages of its core the diary has.
    accepted: u64,
    /// The size of the largest that it has published.
    largest: usize,
    /// While it is frozen, what has come for it.
    frozen: Option<Vec<(Time, Happening)>>,
    /// Whether its whole host is frozen, so that no datagram waits for it.
    is_suspended: bool,
    wake: Time,
    /// A voter's directory, the state on its way there, and whether a write has failed.
    directory: String,
    storing: Option<Vec<u8>>,
    pub has_failed_disk: bool,
    mtu: usize,
    /// The confirmations that it works on, each with its last message.
    confirming: BTreeMap<Ticket, (u32, Needed)>,
    pub budget: Budget,
    /// Kept only if the world keeps details.
    pub events: Vec<(Time, Event)>,
}

/// Sees every datagram that is sent, and says whether it goes on its way.
pub type Tap = Box<dyn FnMut(&Datagram) -> bool>;

/// An application that reads with a cursor.
#[derive(Default)]
pub struct Follower {
    /// After all that it has read.
    pub cursor: Option<Cursor>,
    /// The run that it reads from.
    reader: Option<(usize, ReaderId)>,
    /// While it is paused, it reads nothing.
    is_paused: bool,
}

pub struct World {
    pub now: Time,
    pub rng: Xoshiro256PlusPlus,
    pub network: Weather,
    pub links: Links,
    pub runs: Vec<Run>,
    pub history: History,
    pub tap: Option<Tap>,
    pub nat: Option<Nat>,
    /// Whether members' changes and the holdings are kept too, which large experiments go without.
    /// It must be set before the first run starts.
    pub keeps_details: bool,
    /// Whether the applications use subjects. This too must be set before the first run starts.
    pub has_services: bool,
    /// The state stored in each voter's directory.
    pub disks: FxHashMap<String, Vec<u8>>,
    disk_health: FxHashMap<String, Health>,
    /// The count in the directory of each voter, and of each node with a history on disk.
    counts: FxHashMap<String, Vec<u8>>,
    /// The history in each directory.
    drives: FxHashMap<String, Arc<Drive>>,
    pub followers: Vec<Follower>,
    pub deliveries: u64,
    /// To how many peers the nodes have sent each first-seen message.
    pub fanouts: Histogram,
    /// Takes in every datagram and every delivery, with its time.
    trace: FxHasher,
    listeners: FxHashMap<SocketAddr, usize>,
    senders: FxHashMap<SenderId, usize>,
    /// Ties in time are broken by order of insertion.
    agenda: BinaryHeap<Reverse<(Time, u64, Happening)>>,
    scheduled: u64,
    buffer: Vec<u8>,
}

impl World {
    pub fn new(seed: u64, conditions: Conditions) -> Self {
        Self {
            now: Time(0),
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            network: Weather { conditions, ..Weather::default() },
            links: Links::default(),
            runs: Vec::new(),
            history: History::default(),
            tap: None,
            nat: None,
            keeps_details: true,
            has_services: false,
            disks: FxHashMap::default(),
            disk_health: FxHashMap::default(),
            counts: FxHashMap::default(),
            drives: FxHashMap::default(),
            followers: Vec::new(),
            deliveries: 0,
            fanouts: Histogram::new(),
            trace: FxHasher::default(),
            listeners: FxHashMap::default(),
            senders: FxHashMap::default(),
            agenda: BinaryHeap::new(),
            scheduled: 0,
            buffer: Vec::new(),
        }
    }

    /// Starts a node on the host that it is bound to, and returns the number of its run.
    pub fn start(&mut self, settings: Settings, seeds: &[usize]) -> usize {
        self.start_in(&settings.name.clone(), settings, seeds.iter().copied().map(address).collect())
    }

    /// The same, with a directory that is not named after the node.
    pub fn start_in(&mut self, directory: &str, settings: Settings, seeds: Vec<SocketAddr>) -> usize {
        self.start_skewed(directory, settings, seeds, 0)
    }

    /// The same, with a wall clock that is off by so many microseconds.
    pub fn start_skewed(
        &mut self,
        directory: &str,
        mut settings: Settings,
        seeds: Vec<SocketAddr>,
        skew: i64,
    ) -> usize {
        settings.expects_seeds = !seeds.is_empty();
        settings.voter_state = self.disks.get(directory).cloned();
        let now = self.clocks(skew);
        let mut core =
            Core::new(settings.clone(), self.rng.random(), now).expect("the settings were checked");
        let archiving = self.open_archive(directory, &settings, &mut core, now);
        if let Some(bytes) = self.counts.get(directory) {
            core.restore_count(StoredCount::from_bytes(bytes).expect("a node has stored it"));
        }
        let has_other_seeds = seeds.iter().any(|&seed| seed != settings.bound);
        core.set_seeds(now, seeds);
        let run = self.add(core, &settings, directory);
        self.history.diaries[run].has_other_seeds.set(self.now, &has_other_seeds);
        self.history.diaries[run].store = archiving.as_ref().map(|archiving| archiving.drive.store);
        (self.runs[run].archiving, self.runs[run].wall_offset) = (archiving, skew);
        run
    }

    /// Starts nodes that know each other from the outset, and run no membership.
    pub fn start_fixed(&mut self, all: Vec<Settings>) {
        let ids: Vec<_> = all.iter().map(|_| SenderId(self.rng.random_range(2..u64::MAX))).collect();
        let members = ids.iter().copied().zip(&all);
        let conditions = self.network.conditions;
        let roster = FixedRoster::new(members, conditions.longest_delay() * 2 + conditions.jitter, self.now);
        for (id, settings) in ids.into_iter().zip(all) {
            let core =
                Core::in_fixed_roster(settings.clone(), id, &roster, self.rng.random(), self.clocks(0));
            self.add(core.expect("the settings were checked"), &settings, &settings.name);
        }
    }

    fn add(&mut self, mut core: Core, settings: &Settings, directory: &str) -> usize {
        let (run, host) = (self.runs.len(), host_at(settings.bound).expect("nodes are bound to hosts"));
        if self.keeps_details {
            core.take_custody();
        }
        debug!(run, sender = %core.id(), "a run starts");
        self.senders.insert(core.id(), run);
        self.listeners.insert(settings.bound, run);
        let joined = (!settings.expects_seeds).then_some(self.now);
        self.history.diaries.push(Diary {
            name: settings.name.clone(),
            sender: Some(core.id()),
            host,
            retain: settings.retain,
            disk_search: settings.disk_search,
            voters: settings.voters.clone(),
            gaps_told: Some(GapsTold { warnings: self.has_services.then(Vec::new), ..GapsTold::default() }),
            started: self.now,
            joined,
            has_voted: settings.voter_state.is_some(),
            ..Diary::default()
        });
        self.runs.push(Run {
            services: self.has_services.then(|| Box::new(Services::new(&core, self.clocks(0)))),
            archiving: None,
            core: Some(Box::new(core)),
            host,
            addr: settings.bound,
            wall_offset: 0,
            reading: true,
            backlog: VecDeque::new(),
            published: Vec::new(),
            accepted: 0,
            largest: 0,
            frozen: None,
            is_suspended: false,
            wake: self.now,
            directory: directory.into(),
            storing: None,
            has_failed_disk: false,
            mtu: settings.mtu,
            confirming: BTreeMap::new(),
            budget: Budget::new(settings),
            events: Vec::new(),
        });
        self.schedule(self.now, Happening::Wake(run));
        run
    }

    fn clocks(&self, wall_offset: i64) -> Now {
        Now {
            time: self.now,
            wall_micros: WALL_CLOCK_AT_START.saturating_add_signed(self.now.0 + wall_offset),
        }
    }

    /// While this lives, each line of the debug log says when it was written, and by which run.
    fn enter_span(&self, run: usize) -> EnteredSpan {
        debug_span!("at", time = %self.now, run).entered()
    }

    fn schedule(&mut self, at: Time, happening: Happening) {
        self.scheduled += 1;
        self.agenda.push(Reverse((at, self.scheduled, happening)));
    }

    /// A hash of all the datagrams and deliveries so far. A change that keeps it has kept the behaviour.
    pub fn trace(&self) -> u64 {
        self.trace.finish()
    }

    /// The runs that have not stopped.
    pub fn running(&self) -> impl Iterator<Item = (usize, &Core)> {
        self.runs.iter().enumerate().filter_map(|(number, run)| Some((number, run.core.as_deref()?)))
    }

    pub fn run_of(&self, sender: SenderId) -> Option<usize> {
        self.senders.get(&sender).copied()
    }

    /// Whether every running application has had all its messages accepted.
    pub fn is_all_accepted(&self) -> bool {
        self.running().all(|(run, _)| self.is_accepted(run))
    }

    pub fn is_accepted(&self, run: usize) -> bool {
        self.runs[run].backlog.is_empty()
    }

    /// Makes a request of a node, unless it has stopped or is frozen.
    pub fn with_core<T>(&mut self, run: usize, request: impl FnOnce(&mut Core, Now) -> T) -> Option<T> {
        let now = self.clocks(self.runs[run].wall_offset);
        let Run { core: Some(core), frozen: None, .. } = &mut self.runs[run] else { return None };
        let answer = request(core, now);
        self.turn(run);
        Some(answer)
    }

    /// Has a node's application publish messages of these sizes, as soon as the node takes them.
    pub fn publish(&mut self, run: usize, sizes: impl IntoIterator<Item = usize>) {
        self.runs[run].backlog.extend(sizes);
        self.with_core(run, |_, _| ());
    }

    /// The same for one message, unless the application is still blocked on an earlier one.
    pub fn offer(&mut self, run: usize, size: usize) {
        if self.is_accepted(run) {
            self.publish(run, [size]);
        }
    }

    pub fn crash(&mut self, run: usize) {
        let Some(mut core) = self.runs[run].core.take() else { return };
        self.close_archive(run, &mut core);
        self.history.diaries[run].stopped = Some(self.now);
        self.listeners.retain(|_, listener| *listener != run);
        self.interrupt_write(run);
    }

    pub fn freeze(&mut self, run: usize) {
        self.runs[run].frozen.get_or_insert_default();
        self.history.diaries[run].frozen.set(self.now, &true);
    }

    pub fn suspend(&mut self, run: usize) {
        self.freeze(run);
        self.runs[run].is_suspended = true;
    }

    pub fn thaw(&mut self, run: usize) {
        self.runs[run].is_suspended = false;
        self.history.diaries[run].frozen.set(self.now, &false);
        for (at, happening) in self.runs[run].frozen.take().into_iter().flatten() {
            self.apply(run, at, happening);
        }
        self.turn(run);
    }

    /// Gives a node another source port, as a NAT does when its mapping expires.
    #[cfg(test)]
    pub fn remap(&mut self, run: usize, port: u16) {
        self.listeners.remove(&self.runs[run].addr);
        self.runs[run].addr.set_port(port);
        self.listeners.insert(self.runs[run].addr, run);
    }

    /// Has a datagram arrive at `at`, whatever the network is like.
    pub fn inject(&mut self, at: Time, datagram: Datagram) {
        self.schedule(at, Happening::Arrival(Box::new(datagram)));
    }

    pub fn run_for(&mut self, span: Duration) {
        self.history.weather.set(self.now, &self.network);
        let end = self.now + span;
        while self.agenda.peek().is_some_and(|Reverse((at, ..))| *at <= end)
            && let Some(Reverse((at, _, happening))) = self.agenda.pop()
        {
            self.now = at;
            let run = match happening {
                Happening::Arrival(ref datagram) => {
                    let listener = self.listeners.get(&datagram.to).copied();
                    let nat = self.nat.as_mut().filter(|nat| host_at(datagram.to) == Some(nat.host));
                    nat.map_or(listener, |nat| nat.lead_in(datagram.from, datagram.to, listener))
                }
                Happening::Wake(run) => Some(run).filter(|&run| self.runs[run].wake == at),
                Happening::Stored(run) | Happening::Archived(run, _) => Some(run),
            };
            let Some(run) = run else { continue };
            let Run { frozen, is_suspended, .. } = &mut self.runs[run];
            match (frozen, happening) {
                (Some(socket), Happening::Arrival(_))
                    if *is_suspended || socket.len() >= SOCKET_DATAGRAMS => {}
                (Some(socket), happening) => socket.push((at, happening)),
                (None, happening) => {
                    self.apply(run, at, happening);
                    self.turn(run);
                }
            }
        }
        (self.now, self.history.end) = (end, end);
    }

    /// Runs until `done` holds, looking every `step`. Returns false if `limit` passes first.
    pub fn run_until(
        &mut self,
        limit: Duration,
        step: Duration,
        mut done: impl FnMut(&mut Self) -> bool,
    ) -> bool {
        let end = self.now + limit;
        while !done(self) {
            if self.now >= end {
                return false;
            }
            self.run_for(step);
        }
        true
    }

    fn apply(&mut self, run: usize, at: Time, happening: Happening) {
        let (now, _span) = (self.clocks(self.runs[run].wall_offset), self.enter_span(run));
        let Some(core) = &mut self.runs[run].core else { return };
        match happening {
            Happening::Arrival(mut datagram) => {
                core.handle_datagram(now, now.time.since(at), datagram.from, &mut datagram.bytes)
            }
            Happening::Wake(_) => self.runs[run].wake = Time::NEVER,
            Happening::Stored(_) => self.end_write(run),
            Happening::Archived(_, is_write) => self.end_archive_job(run, is_write),
        }
    }
}
