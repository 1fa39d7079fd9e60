//! What is measured: workloads, and the systems that run each.

use std::{fmt, time::Duration};

use rumord::Order;

use crate::{
    load::Result,
    requests::Requests,
    system::{Rumord, System},
    transfer::Transfer,
    wire::Network,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Load {
    /// As fast as the system accepts.
    Saturated,
    /// 100 messages a second, with this percentage of the packets between nodes dropped.
    Paced {
        loss_percent: u8,
    },
    Requests(Requests),
}

#[derive(Clone, Copy, PartialEq)]
pub struct Workload {
    pub name: &'static str,
    pub nodes: usize,
    pub publishers: usize,
    pub size: usize,
    pub load: Load,
    /// `None` for loopback.
    pub network: Option<Network>,
    /// Whether rumord is told the network's zones.
    pub names_zones: bool,
    /// More flags for `rumord node`.
    pub flags: &'static [&'static str],
    pub transfer: Option<Transfer>,
}

impl Workload {
    pub fn node_flags(&self, index: usize) -> Vec<String> {
        let zones = self.network.map(|network| network.zones).filter(|&zones| zones > 1 && self.names_zones);
        let flags = self.flags.iter().copied().chain(self.network.map(|_| "--insecure")).map(String::from);
        flags.chain(zones.map(|zones| format!("--zone=z{}", index % zones))).collect()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Case {
    pub workload: Workload,
    pub system: System,
}

const SATURATED: Workload = Workload {
    name: "saturated",
    nodes: 16,
    publishers: 1,
    size: 100,
    load: Load::Saturated,
    network: None,
    names_zones: true,
    flags: &[],
    transfer: None,
};
const PACED: Workload = Workload { name: "paced", load: Load::Paced { loss_percent: 0 }, ..SATURATED };
const LOSSY: Workload = Workload { name: "lossy", load: Load::Paced { loss_percent: 10 }, ..SATURATED };
const ALL_PUBLISH: Workload = Workload { name: "all-publish", publishers: 16, ..SATURATED };
const BULK_64K: Workload = Workload { name: "bulk-64k", size: 64 << 10, ..SATURATED };
const BULK_1M: Workload = Workload { name: "bulk-1m", size: 1 << 20, ..SATURATED };
const THREE_NODES: Workload = Workload { name: "3-nodes", nodes: 3, ..SATURATED };
const NODES_128: Workload = Workload { name: "128-nodes", nodes: 128, ..SATURATED };

const THIN_LINKS: Network = Network {
    mbit: 20.0,
    last_mbit: None,
    delay: Duration::from_micros(250),
    zones: 1,
    zone_delay: Duration::from_millis(40),
    loss: 0.0,
};
const THREE_ZONES: Network = Network { mbit: 100.0, zones: 3, ..THIN_LINKS };
const THIN: Workload =
    Workload { name: "thin", nodes: 12, size: 1000, network: Some(THIN_LINKS), ..SATURATED };
const ZONES: Workload = Workload { name: "zones", network: Some(THREE_ZONES), ..THIN };
/// These run on the emulated network, beside the peers.
const BETWEEN_HOSTS: [Workload; 6] = [
    THIN,
    Workload { name: "thin-all", publishers: 12, ..THIN },
    Workload { flags: &["--socket-buffer=208KiB"], ..ZONES },
    Workload { name: "zones-lossy", network: Some(Network { loss: 0.01, ..THREE_ZONES }), ..ZONES },
    Workload { name: "zones-bulk", size: 256_000, ..ZONES },
    Workload { name: "zones-paced", size: 100, load: Load::Paced { loss_percent: 0 }, ..ZONES },
];

/// Request and reply, with one responder and with a pool of workers.
#[rustfmt::skip]
fn requests() -> Vec<Workload> {
    let one = Requests { responders: 1, in_flight: 1, pause: Duration::ZERO, no_responders: true };
    let (pool, busy) = (Requests { responders: 8, ..one }, Requests { in_flight: 256, ..one });
    let on = |name, network, requests| Workload { name, network, load: Load::Requests(requests), ..SATURATED };
    let lan = Some(Network { mbit: 1000.0, ..THIN_LINKS });
    vec![
        on("request", None, one),
        on("request-paced", None, Requests { pause: Duration::from_millis(10), ..one }),
        on("request-lan", lan, one),
        on("request-busy", None, busy),
        on("request-busy-unwatched", None, Requests { no_responders: false, ..busy }),
        on("pool", None, pool),
        on("pool-lan", lan, pool),
        on("pool-busy", None, Requests { in_flight: 256, ..pool }),
    ]
}

/// These run on the emulated network too, and show how rumord alone copes.
#[rustfmt::skip]
fn variations() -> Vec<Workload> {
    let on = |name, network| Workload { name, network: Some(network), ..THIN };
    let beside = |name, base, from, to, control| Workload { name, transfer: Some(Transfer { from, to, control }), ..base };
    vec![
        Workload { name: "zones-unnamed", names_zones: false, ..ZONES },
        Workload { name: "zones-all", publishers: 12, ..ZONES },
        on("zones-thinner", Network { mbit: 40.0, ..THREE_ZONES }),
        Workload { name: "thin-small", size: 100, ..THIN },
        Workload { name: "thin-three", publishers: 3, ..THIN },
        Workload { name: "thin-4-hosts", nodes: 4, ..THIN },
        Workload { name: "thin-40-hosts", nodes: 40, ..THIN },
        on("thin-lossy", Network { loss: 0.1, ..THIN_LINKS }),
        on("thinner", Network { mbit: 2.0, ..THIN_LINKS }),
        on("thin-far", Network { delay: Duration::from_millis(50), ..THIN_LINKS }),
        Workload { nodes: 5, ..on("one-slow", Network { last_mbit: Some(2.0), ..THIN_LINKS }) },
        beside("tcp-from-publisher", THIN, 0, 1, "cubic"),
        beside("tcp-between-readers", THIN, 1, 2, "cubic"),
        beside("tcp-bbr", THIN, 0, 1, "bbr"),
        beside("tcp-all", Workload { publishers: 12, ..THIN }, 0, 1, "cubic"),
        beside("tcp-zones", ZONES, 0, 1, "cubic"),
    ]
}

fn all() -> Vec<Case> {
    let plain = Rumord::DEFAULT;
    let rumord = System::Rumord(plain);
    let keyed = System::Rumord(Rumord { keyed: true, ..plain });
    let no_offload = System::Rumord(Rumord { offload: false, ..plain });
    let orders = [Order::None, Order::Causal, Order::Total, Order::Lamport]
        .map(|order| System::Rumord(Rumord { order, ..plain }));
    let contenders = [
        System::RumordClient,
        System::Nats,
        rumord,
        System::Zenoh,
        keyed,
        System::Gossipsub("signed"),
        System::Gossipsub("unsigned"),
        System::Gossipsub("mesh3"),
        System::Serf,
    ];
    let plan = [
        (SATURATED, [&contenders[..], &[no_offload], &orders].concat()),
        (PACED, contenders.to_vec()),
        (LOSSY, contenders.to_vec()),
        (ALL_PUBLISH, [&[rumord, keyed][..], &orders].concat()),
        (BULK_64K, vec![rumord, System::Zenoh]),
        (BULK_1M, vec![rumord]),
        (THREE_NODES, vec![System::RumordClient, System::RumordDisk, System::JetStream]),
        (NODES_128, vec![rumord]),
        (THIN, vec![System::RumordDisk]),
    ];
    // Gossipsub is lent backpressure for one publisher only, and its messages are at most 64 KiB.
    let peers = |workload: Workload| {
        let gossipsub =
            (workload.publishers == 1 && workload.size < 64 << 10).then_some(System::Gossipsub("mesh3"));
        let systems = [System::RumordClient, System::RumordRings, System::Nats, System::Zenoh];
        (workload, systems.into_iter().chain(gossipsub).collect())
    };
    let alone = |workload: Workload| {
        let is_lossy = workload.network.is_some_and(|network| network.loss > 0.0);
        (
            workload,
            [System::RumordClient].into_iter().chain(is_lossy.then_some(System::RumordRings)).collect(),
        )
    };
    plan.into_iter()
        .chain(requests().into_iter().map(|workload| (workload, vec![System::RumordClient, System::Nats])))
        .chain(BETWEEN_HOSTS.map(peers))
        .chain(variations().into_iter().map(alone))
        .flat_map(|(workload, systems)| systems.into_iter().map(move |system| Case { workload, system }))
        .collect()
}

/// The cases that any of `filters` names, or all if there is none.
pub fn select(filters: &[String]) -> Result<Vec<Case>> {
    let mut cases = all();
    if let Some(unknown) = filters.iter().find(|filter| !cases.iter().any(|case| case.is_named(filter))) {
        return Err(format!("no case is called {unknown:?}; --list shows them").into());
    }
    cases.retain(|case| filters.is_empty() || filters.iter().any(|filter| case.is_named(filter)));
    Ok(cases)
}

impl Case {
    fn is_named(&self, name: &str) -> bool {
        name == self.workload.name || name == self.system.to_string() || name == self.to_string()
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.workload.name, self.system)
    }
}
