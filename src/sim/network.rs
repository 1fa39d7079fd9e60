//! What happens to a datagram between two hosts.

use std::{ops::Range, time::Duration};

use rand::{Rng, RngExt};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::protocol::Time;

/// IPv4 and UDP headers, which a link carries too.
const HEADER_BYTES: usize = 28;
/// A link drops what would wait longer than this.
const MAX_QUEUE_TIME: Duration = Duration::from_millis(100);
/// How late a straggler comes.
pub const STRAGGLING: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(8);

/// The quality of the network.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Conditions {
    /// The share of datagrams that is lost.
    pub loss: f64,
    /// The mean number of a host's incoming datagrams that are lost in a row; 1 for independent loss.
    pub burst: f64,
    /// The share of datagrams that arrives twice.
    pub duplication: f64,
    /// The least time from one host to another.
    pub delay: Duration,
    /// The most that is added to it at random, which reorders datagrams.
    pub jitter: Duration,
    /// Bits a second into and out of each host.
    pub bandwidth: Option<u64>,
    /// Hosts take turns among so many zones, and between zones this stands in place of `delay`.
    pub zones: usize,
    pub zone_delay: Duration,
}

impl Conditions {
    /// The name of a host's zone, if there are several.
    pub fn zone_of(&self, host: usize) -> Option<String> {
        (self.zones > 1).then(|| format!("z{}", host % self.zones))
    }

    pub fn crosses_zones(&self, from: usize, to: usize) -> bool {
        from % self.zones != to % self.zones
    }

    pub fn longest_delay(&self) -> Duration {
        if self.zones > 1 { self.delay.max(self.zone_delay) } else { self.delay }
    }
}

impl Default for Conditions {
    fn default() -> Self {
        let (delay, jitter) = (Duration::from_millis(1), Duration::from_micros(200));
        Self {
            loss: 0.0,
            burst: 1.0,
            duplication: 0.0,
            delay,
            jitter,
            bandwidth: None,
            zones: 1,
            zone_delay: Duration::from_millis(40),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Port {
    /// Overrides the network's bandwidth.
    bandwidth: Option<u64>,
    /// When each direction is free again.
    out_free: Time,
    in_free: Time,
    in_burst: bool,
}

/// What one direction of one link adds to the [`Conditions`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Flaw {
    pub delay: Duration,
    pub loss: f64,
    /// Larger datagrams are dropped, and nobody is told.
    pub max_bytes: Option<usize>,
}

/// Which hosts can reach each other, and how well.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Weather {
    pub conditions: Conditions,
    /// Each host's side of a partition; hosts beyond the list are on side 0.
    pub sides: Vec<u8>,
    /// Pairs of hosts between which nothing passes in this direction.
    pub blocked: FxHashSet<(usize, usize)>,
    pub flaws: FxHashMap<(usize, usize), Flaw>,
    /// The share of datagrams that comes seconds late.
    pub stragglers: f64,
}

impl Weather {
    pub fn heal(&mut self) {
        *self = Self { conditions: self.conditions, ..Self::default() };
    }

    pub fn connects(&self, from: usize, to: usize) -> bool {
        let side = |host: usize| self.sides.get(host).copied().unwrap_or(0);
        side(from) == side(to) && !self.blocked.contains(&(from, to))
    }

    pub fn flaw(&self, from: usize, to: usize) -> Flaw {
        self.flaws.get(&(from, to)).copied().unwrap_or_default()
    }

    /// Blocks all pairs of `hosts` but the `links`, which are given by positions in that list.
    pub fn keep_only(&mut self, hosts: &[usize], links: &[(usize, usize)]) {
        self.blocked =
            hosts.iter().flat_map(|&a| hosts.iter().map(move |&b| (a, b))).filter(|(a, b)| a != b).collect();
        for &(a, b) in links {
            self.blocked.remove(&(hosts[a], hosts[b]));
            self.blocked.remove(&(hosts[b], hosts[a]));
        }
    }
}

/// The queues of the hosts' links.
#[derive(Default)]
pub struct Links {
    ports: Vec<Port>,
    pub traffic: Traffic,
}

/// Counts since the start.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub datagrams: u64,
    /// The datagrams that a full queue has dropped.
    pub overflowed: u64,
    /// The bytes sent from one zone to another.
    pub crossed_bytes: u64,
}

impl Links {
    pub fn lift_throttles(&mut self) {
        self.ports.iter_mut().for_each(|port| port.bandwidth = None);
    }

    pub fn throttle(&mut self, host: usize, bandwidth: u64) {
        self.port(host).bandwidth = Some(bandwidth);
    }

    fn port(&mut self, host: usize) -> &mut Port {
        if host >= self.ports.len() {
            self.ports.resize(host + 1, Port::default());
        }
        &mut self.ports[host]
    }

    /// When a datagram that is sent now arrives: never, once or twice.
    pub fn carry(
        &mut self,
        rng: &mut impl Rng,
        weather: &Weather,
        now: Time,
        (from, to): (usize, usize),
        bytes: usize,
    ) -> [Option<Time>; 2] {
        let Conditions { duplication, delay, zone_delay, jitter, bandwidth, .. } = weather.conditions;
        let crosses = weather.conditions.crosses_zones(from, to);
        let delay = if crosses { zone_delay } else { delay };
        self.traffic.datagrams += 1;
        self.traffic.crossed_bytes += if crosses { bytes as u64 } else { 0 };
        let flaw = weather.flaw(from, to);
        let mut cross = || {
            let sender = self.port(from);
            let sent = queue(&mut sender.out_free, sender.bandwidth.or(bandwidth), now, bytes);
            self.traffic.overflowed += u64::from(sent.is_none());
            let sent = sent?;
            let passes = weather.connects(from, to) && flaw.max_bytes.is_none_or(|most| bytes <= most);
            if !passes || happens(rng, flaw.loss) || self.loses(rng, weather.conditions, to) {
                return None;
            }
            let receiver = self.port(to);
            let received = queue(&mut receiver.in_free, receiver.bandwidth.or(bandwidth), now, bytes);
            self.traffic.overflowed += u64::from(received.is_none());
            received.map(|received| received.max(sent))
        };
        let Some(arrival) = cross() else { return [None; 2] };
        [true, rng.random_bool(duplication)].map(|sent| {
            sent.then(|| {
                let lateness = if happens(rng, weather.stragglers) {
                    rng.random_range(STRAGGLING)
                } else {
                    Duration::ZERO
                };
                arrival + delay + flaw.delay + jitter.mul_f64(rng.random()) + lateness
            })
        })
    }

    /// Gilbert's model: a host is in a burst or not, and changes state with each datagram.
    fn loses(&mut self, rng: &mut impl Rng, conditions: Conditions, to: usize) -> bool {
        let Conditions { loss, burst, .. } = conditions;
        if burst <= 1.0 || loss == 0.0 {
            return rng.random_bool(loss);
        }
        let port = self.port(to);
        let chance = if port.in_burst { 1.0 - 1.0 / burst } else { loss / burst / (1.0 - loss) };
        port.in_burst = rng.random_bool(chance.min(1.0));
        port.in_burst
    }
}

/// Draws nothing for a fault that is off, so that an experiment's figures do not depend on it.
fn happens(rng: &mut impl Rng, chance: f64) -> bool {
    chance > 0.0 && rng.random_bool(chance)
}

/// When a datagram has passed a link that is busy until `free`, unless its queue is full.
fn queue(free: &mut Time, bandwidth: Option<u64>, now: Time, bytes: usize) -> Option<Time> {
    let Some(bandwidth) = bandwidth else { return Some(now) };
    if free.since(now) > MAX_QUEUE_TIME {
        return None;
    }
    *free = now.max(*free)
        + Duration::from_micros(((bytes + HEADER_BYTES) as u64 * 8_000_000).div_ceil(bandwidth));
    Some(*free)
}
