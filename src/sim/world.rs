//! Nodes, their applications and the network, driven by one queue of events.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use rustc_hash::FxHashMap;

use super::{
    history::{Act, Diary, History, MessageId},
    network::{Conditions, Network},
};
use crate::{
    protocol::{Core, Delivery, Event, FixedRoster, Now, Refusal, Settings, Time},
    wire::SenderId,
};

const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 0);
const PORT: u16 = 7946;
const DISK_DELAY: Duration = Duration::from_millis(2);
/// What a frozen process finds in its socket when it wakes.
const SOCKET_DATAGRAMS: usize = 256;
const WALL_CLOCK_AT_START: u64 = 1_800_000_000_000_000;
/// What may be held besides the limit: each stream's next record, and large messages in the making.
const HOLD_BACK_ALLOWANCE: usize = 4 << 20;

/// The address of a host, which is a number.
pub fn address(host: usize) -> SocketAddr {
    (Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + host as u32), PORT).into()
}

fn host_at(addr: SocketAddr) -> Option<usize> {
    let SocketAddr::V4(addr) = addr else { return None };
    Some(addr.ip().to_bits().checked_sub(FIRST_ADDRESS.to_bits())? as usize).filter(|&host| host < 1 << 20)
}

/// The bytes of a message: different for each, and known to whoever checks them.
fn payload(message: MessageId, len: usize) -> impl Iterator<Item = u8> {
    let stamp = u64::from(message.origin) << 32 | u64::from(message.seq);
    (0..len).map(move |at| (stamp >> (at % 8 * 8)) as u8 ^ (at / 8) as u8)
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
}

/// One run of one node.
pub struct Run {
    /// `None` once it has stopped.
    pub core: Option<Box<Core>>,
    pub host: usize,
    /// The address that its datagrams come from, and at which it receives.
    pub addr: SocketAddr,
    pub wall_offset: i64,
    /// Whether its application takes deliveries.
    pub reading: bool,
    /// Sizes of the messages that its application has yet to publish, and of those that it has.
    backlog: VecDeque<usize>,
    published: Vec<usize>,
    /// While it is frozen, what has come for it.
    frozen: Option<Vec<(Time, Happening)>>,
    wake: Time,
    storing: Option<Vec<u8>>,
    mtu: usize,
    pub retain_bytes: usize,
    hold_bytes: usize,
    /// Kept only if the world keeps events.
    pub events: Vec<(Time, Event)>,
}

/// Sees every datagram that is sent, and says whether it goes on its way.
pub type Tap = Box<dyn FnMut(&Datagram) -> bool>;

pub struct World {
    pub now: Time,
    pub rng: Xoshiro256PlusPlus,
    pub network: Network,
    pub runs: Vec<Run>,
    pub history: History,
    pub tap: Option<Tap>,
    pub keeps_events: bool,
    /// Each voter's stored state, by name.
    pub disks: FxHashMap<String, Vec<u8>>,
    pub deliveries: u64,
    listeners: FxHashMap<SocketAddr, usize>,
    senders: FxHashMap<SenderId, usize>,
    /// Ties in time are broken by order of insertion.
    agenda: BinaryHeap<Reverse<(Time, u64, Happening)>>,
    scheduled: u64,
    buffer: Vec<u8>,
}

impl World {
    pub fn new(seed: u64, conditions: Conditions) -> Self {
        let mut network = Network::default();
        network.conditions = conditions;
        Self {
            now: Time(0),
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            network,
            runs: Vec::new(),
            history: History::default(),
            tap: None,
            keeps_events: true,
            disks: FxHashMap::default(),
            deliveries: 0,
            listeners: FxHashMap::default(),
            senders: FxHashMap::default(),
            agenda: BinaryHeap::new(),
            scheduled: 0,
            buffer: Vec::new(),
        }
    }

    /// Starts a node on the host that it is bound to, and returns the number of its run.
    pub fn start(&mut self, mut settings: Settings, seeds: &[usize]) -> usize {
        settings.expects_seeds = !seeds.is_empty();
        settings.voter_state = self.disks.get(&settings.name).cloned();
        let now = self.clocks(0);
        let mut core =
            Core::new(settings.clone(), self.rng.random(), now).expect("the settings were checked");
        core.set_seeds(now, seeds.iter().copied().map(address).collect());
        self.add(core, &settings)
    }

    /// Starts nodes that know each other from the outset, and run no membership.
    pub fn start_fixed(&mut self, all: Vec<Settings>) {
        let ids: Vec<_> = all.iter().map(|_| SenderId(self.rng.random_range(2..u64::MAX))).collect();
        let members = ids.iter().zip(&all).map(|(&id, settings)| (id, settings.name.clone(), settings.bound));
        let Conditions { delay, jitter, .. } = self.network.conditions;
        let roster = FixedRoster::new(members, delay * 2 + jitter, self.now);
        for (id, settings) in ids.into_iter().zip(all) {
            let core =
                Core::in_fixed_roster(settings.clone(), id, &roster, self.rng.random(), self.clocks(0));
            self.add(core.expect("the settings were checked"), &settings);
        }
    }

    fn add(&mut self, core: Core, settings: &Settings) -> usize {
        let run = self.runs.len();
        self.senders.insert(core.id(), run);
        self.listeners.insert(settings.bound, run);
        let joined = (!settings.expects_seeds).then_some(self.now);
        self.history.diaries.push(Diary {
            name: settings.name.clone(),
            sender: Some(core.id()),
            started: self.now,
            joined,
            ..Diary::default()
        });
        self.runs.push(Run {
            core: Some(Box::new(core)),
            host: host_at(settings.bound).expect("nodes are bound to hosts"),
            addr: settings.bound,
            wall_offset: 0,
            reading: true,
            backlog: VecDeque::new(),
            published: Vec::new(),
            frozen: None,
            wake: self.now,
            storing: None,
            mtu: settings.mtu,
            retain_bytes: settings.retain_bytes,
            hold_bytes: settings.hold_bytes,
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

    fn schedule(&mut self, at: Time, happening: Happening) {
        self.scheduled += 1;
        self.agenda.push(Reverse((at, self.scheduled, happening)));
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
        self.running().all(|(run, _)| self.runs[run].backlog.is_empty())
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

    pub fn crash(&mut self, run: usize) {
        if self.runs[run].core.take().is_none() {
            return;
        }
        self.history.diaries[run].stopped = Some(self.now);
        self.listeners.retain(|_, listener| *listener != run);
        // A write that was under way is there in full or not at all.
        if self.rng.random() {
            self.finish_storing(run);
        }
        self.runs[run].storing = None;
    }

    fn finish_storing(&mut self, run: usize) {
        if let Some(state) = self.runs[run].storing.take() {
            self.disks.insert(self.history.diaries[run].name.clone(), state);
        }
    }

    pub fn freeze(&mut self, run: usize) {
        self.runs[run].frozen.get_or_insert_default();
    }

    pub fn thaw(&mut self, run: usize) {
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
        let end = self.now + span;
        while self.agenda.peek().is_some_and(|Reverse((at, ..))| *at <= end)
            && let Some(Reverse((at, _, happening))) = self.agenda.pop()
        {
            self.now = at;
            let run = match happening {
                Happening::Arrival(ref datagram) => self.listeners.get(&datagram.to).copied(),
                Happening::Wake(run) => Some(run).filter(|&run| self.runs[run].wake == at),
                Happening::Stored(run) => Some(run),
            };
            let Some(run) = run else { continue };
            match (&mut self.runs[run].frozen, happening) {
                (Some(socket), Happening::Arrival(_)) if socket.len() >= SOCKET_DATAGRAMS => {}
                (Some(socket), happening) => socket.push((at, happening)),
                (None, happening) => {
                    self.apply(run, at, happening);
                    self.turn(run);
                }
            }
        }
        self.now = end;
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
        let now = self.clocks(self.runs[run].wall_offset);
        let Some(core) = &mut self.runs[run].core else { return };
        match happening {
            Happening::Arrival(mut datagram) => {
                core.handle_late_datagram(now, now.time.since(at), datagram.from, &mut datagram.bytes)
            }
            Happening::Wake(_) => self.runs[run].wake = Time::NEVER,
            Happening::Stored(_) => {
                core.handle_persisted(now);
                self.finish_storing(run);
            }
        }
    }

    /// One turn of a node's event loop.
    fn turn(&mut self, run: usize) {
        let Some(mut core) = self.runs[run].core.take() else { return };
        let now = self.clocks(self.runs[run].wall_offset);
        let mut rounds = 0;
        loop {
            self.offer_backlog(run, &mut core, now);
            core.advance(now);
            self.take_deliveries(run, &mut core, now);
            let can_go_on = core.can_publish() && !self.runs[run].backlog.is_empty();
            if core.deadline() > self.now && !can_go_on {
                break;
            }
            rounds += 1;
            assert!(
                rounds < 100_000,
                "{} is busy for ever without any input",
                self.history.diaries[run].name
            );
        }
        self.transmit(run, &mut core);
        if let Some(state) = core.poll_persist() {
            self.runs[run].storing = Some(state);
            self.schedule(self.now + DISK_DELAY, Happening::Stored(run));
        }
        while core.poll_sample().is_some() {}
        if core.deadline() < self.runs[run].wake {
            self.runs[run].wake = core.deadline();
            self.schedule(core.deadline(), Happening::Wake(run));
        }
        let stops = self.take_events(run, &mut core);
        self.runs[run].core = Some(core);
        if stops {
            self.crash(run);
        }
    }

    fn offer_backlog(&mut self, run: usize, core: &mut Core, now: Now) {
        let Run { backlog, published, .. } = &mut self.runs[run];
        while let Some(&len) = backlog.front().filter(|_| core.can_publish()) {
            let message = MessageId { origin: run as u32, seq: published.len() as u32 + 1 };
            match core.publish(now, &[&payload(message, len).collect::<Vec<_>>()]) {
                Ok(_) => {
                    published.extend(backlog.pop_front());
                    self.history.diaries[run].acts.push((self.now, Act::Published));
                }
                Err(Refusal::Busy) => break,
                Err(Refusal::Leaving | Refusal::Impossible(_)) => backlog.clear(),
            }
        }
    }

    fn take_deliveries(&mut self, run: usize, core: &mut Core, now: Now) {
        let acts = &mut self.history.diaries[run].acts;
        let origin_of = |sender| self.senders.get(&sender).map_or(u32::MAX, |&origin| origin as u32);
        while self.runs[run].reading
            && let Some(delivery) = core.poll_delivery(now)
        {
            match delivery {
                Delivery::Batch(batch) => {
                    let origin = origin_of(batch.sender);
                    for (at, bytes) in (0..).zip(batch.messages.iter()) {
                        let message = MessageId { origin, seq: (batch.first_seq + at) as u32 };
                        let len = self
                            .runs
                            .get(origin as usize)
                            .and_then(|run| run.published.get((message.seq as usize).wrapping_sub(1)));
                        let intact = len.is_some_and(|&len| payload(message, len).eq(bytes.iter().copied()));
                        let logical_time = batch.first_time + at;
                        acts.push((
                            self.now,
                            Act::Delivered { message, intact, hops: batch.hops, logical_time },
                        ));
                        self.deliveries += 1;
                    }
                }
                Delivery::Gap(gap) => {
                    let (first, last) = (gap.first as u32, gap.last as u32);
                    acts.push((self.now, Act::Gap { origin: origin_of(gap.sender), first, last }));
                }
                Delivery::SnapshotPoint(id) => {
                    // The application's state is its place in its diary.
                    core.record_snapshot(now, id, Some(acts.len().to_le_bytes().to_vec().into()));
                }
            }
        }
    }

    fn transmit(&mut self, run: usize, core: &mut Core) {
        let mut buffer = std::mem::take(&mut self.buffer);
        let Run { host, addr: from, mtu, .. } = self.runs[run];
        while let Some(transmit) = core.poll_transmit(&mut buffer) {
            if transmit.segment_size > mtu {
                self.history.diaries[run]
                    .excesses
                    .push(format!("sent a datagram of {} bytes", transmit.segment_size));
            }
            let Some(to) = host_at(transmit.to) else { continue };
            for bytes in buffer.chunks(transmit.segment_size) {
                let datagram = || Datagram { from, to: transmit.to, bytes: bytes.to_vec() };
                if self.tap.as_mut().is_none_or(|tap| tap(&datagram())) {
                    let arrivals = self.network.carry(&mut self.rng, self.now, host, to, bytes.len());
                    arrivals.into_iter().flatten().for_each(|at| self.inject(at, datagram()));
                }
            }
        }
        self.buffer = buffer;
    }

    /// Returns whether the node stops.
    fn take_events(&mut self, run: usize, core: &mut Core) -> bool {
        let diary = &mut self.history.diaries[run];
        let mut stops = false;
        while let Some(event) = core.poll_event() {
            match &event {
                Event::Joined | Event::Member(_) => drop(diary.joined.get_or_insert(self.now)),
                Event::Snapshot(_, Ok(parts)) => self.history.snapshots.push(parts.clone()),
                Event::Fatal(error) => diary.excesses.push(format!("stopped with an error: {error}")),
                _ => {}
            }
            stops |= matches!(event, Event::Left | Event::Fatal(_));
            if self.keeps_events {
                self.runs[run].events.push((self.now, event));
            }
        }
        stops
    }

    /// Notes in the diaries which nodes hold more than their limits allow right now.
    pub fn audit_memory(&mut self) {
        for (run, diary) in self.runs.iter().zip(&mut self.history.diaries) {
            let Some(gauges) = run.core.as_ref().map(|core| core.gauges()) else { continue };
            if gauges.retained_bytes > run.retain_bytes
                || gauges.held_bytes > run.hold_bytes * 5 / 4 + HOLD_BACK_ALLOWANCE
            {
                diary
                    .excesses
                    .push(format!("retained {} bytes and held {}", gauges.retained_bytes, gauges.held_bytes));
            }
        }
    }
}
