//! A network with delay, link rates, queues, loss and zones, between tun devices. It needs no netem.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    os::fd::AsFd,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tun_rs::{DeviceBuilder, SyncDevice};

use crate::load::Result;

/// Each link has a drop-tail queue of this time, and at least so many bytes.
const QUEUE_TIME: Duration = Duration::from_millis(20);
const MIN_QUEUE_BYTES: usize = 64 << 10;
const PACKETS_PER_TURN: usize = 256;
const LONGEST_SLEEP: Duration = Duration::from_millis(50);

/// Hosts take turns among the zones. Delays are one way.
#[derive(Clone, Copy, PartialEq)]
pub struct Network {
    /// Each host's link, in each direction.
    pub mbit: f64,
    /// The last host's link, if it differs.
    pub last_mbit: Option<f64>,
    pub delay: Duration,
    pub zones: usize,
    pub zone_delay: Duration,
    pub loss: f64,
}

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub packets: u64,
    /// The packets that a full queue has dropped.
    pub overflowed: u64,
    /// The bytes of IP packets that have left their hosts, and of those that were for another zone.
    pub bytes: u64,
    pub crossed_bytes: u64,
}

/// Carries packets until it is dropped.
pub struct Wire {
    traffic: Arc<Mutex<Traffic>>,
    is_over: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

/// One direction of a host's link.
#[derive(Clone, Copy)]
struct Link {
    mbit: f64,
    free_at: Instant,
}

impl Link {
    /// When a packet that comes `at` this time has passed, unless the queue is full.
    fn pass(&mut self, at: Instant, bytes: usize) -> Option<Instant> {
        let time = |bytes: usize| Duration::from_secs_f64(bytes as f64 * 8e-6 / self.mbit);
        let has_room = self.free_at <= at + QUEUE_TIME.max(time(MIN_QUEUE_BYTES));
        self.free_at = has_room.then(|| self.free_at.max(at) + time(bytes))?;
        Some(self.free_at)
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Packet {
    due: Instant,
    serial: u64,
    to: usize,
    /// Whether it has passed its receiver's link.
    has_passed: bool,
    bytes: Vec<u8>,
}

struct Switch {
    network: Network,
    devices: Vec<SyncDevice>,
    up: Vec<Link>,
    down: Vec<Link>,
    flying: BinaryHeap<Reverse<Packet>>,
    traffic: Traffic,
    rng: SmallRng,
}

impl Wire {
    pub fn device_name(host: usize) -> String {
        format!("wire{host}")
    }

    /// Makes a device for each host, to be moved into its namespace.
    pub fn lay(network: Network, hosts: usize) -> Result<Self> {
        let open = |host| {
            let device = DeviceBuilder::new().name(Self::device_name(host)).mtu(1500).build_sync()?;
            device.set_nonblocking(true).map(|()| device)
        };
        let devices = (0..hosts).map(open).collect::<std::io::Result<_>>();
        let devices =
            devices.map_err(|error| format!("cannot make tun devices with /dev/net/tun: {error}"))?;
        let mut links = vec![Link { mbit: network.mbit, free_at: Instant::now() }; hosts];
        links[hosts - 1].mbit = network.last_mbit.unwrap_or(network.mbit);
        let (flying, rng) = (BinaryHeap::new(), SmallRng::seed_from_u64(1));
        let mut switch = Switch {
            network,
            devices,
            up: links.clone(),
            down: links,
            flying,
            traffic: Traffic::default(),
            rng,
        };
        let mut wire = Self { traffic: Arc::default(), is_over: Arc::default(), thread: None };
        let (traffic, is_over) = (Arc::clone(&wire.traffic), Arc::clone(&wire.is_over));
        wire.thread = Some(thread::spawn(move || {
            while !is_over.load(Relaxed) {
                switch.turn();
                *traffic.lock().expect("no holder panics") = switch.traffic;
            }
        }));
        Ok(wire)
    }

    /// The counts since the start.
    pub fn traffic(&self) -> Traffic {
        *self.traffic.lock().expect("no holder panics")
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.is_over.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

impl Switch {
    fn turn(&mut self) {
        let mut buffer = [0; 2048];
        for from in self.await_packets() {
            for _ in 0..PACKETS_PER_TURN {
                let Ok(size) = self.devices[from].recv(&mut buffer) else { break };
                self.send(from, &buffer[..size]);
            }
        }
        while self.flying.peek().is_some_and(|Reverse(next)| next.due <= Instant::now())
            && let Some(Reverse(packet)) = self.flying.pop()
        {
            if packet.has_passed {
                // A host whose device is not up yet loses the packet.
                let _ = self.devices[packet.to].send(&packet.bytes);
            } else if let Some(due) = self.down[packet.to].pass(packet.due, packet.bytes.len()) {
                self.flying.push(Reverse(Packet { due, has_passed: true, ..packet }));
            } else {
                self.traffic.overflowed += 1;
            }
        }
    }

    /// Sleeps until a packet is due, and returns the hosts that have sent some.
    fn await_packets(&self) -> Vec<usize> {
        let next = self.flying.peek().map(|Reverse(next)| next.due.saturating_duration_since(Instant::now()));
        let sleep =
            Timespec::try_from(next.unwrap_or(LONGEST_SLEEP).min(LONGEST_SLEEP)).expect("a short time");
        let mut fds: Vec<_> = self
            .devices
            .iter()
            .map(|device| PollFd::from_borrowed_fd(device.as_fd(), PollFlags::IN))
            .collect();
        // An interrupted call reports no host, and is made again.
        let _ = poll(&mut fds, Some(&sleep));
        (0..fds.len()).filter(|&host| fds[host].revents().contains(PollFlags::IN)).collect()
    }

    fn send(&mut self, from: usize, packet: &[u8]) {
        // The last byte of an IPv4 destination is its host's number, from 1.
        let to =
            packet.get(19).filter(|_| packet[0] >> 4 == 4).and_then(|&last| usize::from(last).checked_sub(1));
        let Some(to) = to.filter(|&to| to < self.devices.len()) else { return };
        self.traffic.packets += 1;
        let Some(left) = self.up[from].pass(Instant::now(), packet.len()) else {
            self.traffic.overflowed += 1;
            return;
        };
        let Network { delay, zones, zone_delay, loss, .. } = self.network;
        let crosses = from % zones != to % zones;
        self.traffic.bytes += packet.len() as u64;
        self.traffic.crossed_bytes += if crosses { packet.len() as u64 } else { 0 };
        if !self.rng.random_bool(loss) {
            let (due, serial) = (left + if crosses { zone_delay } else { delay }, self.traffic.packets);
            self.flying.push(Reverse(Packet { due, serial, to, has_passed: false, bytes: packet.to_vec() }));
        }
    }
}
