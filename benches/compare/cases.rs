//! What is measured: workloads, and the systems that run each.

use std::fmt;

use rumord::Order;

use crate::{
    load::Result,
    system::{Rumord, System},
};

#[derive(Clone, Copy, PartialEq)]
pub enum Load {
    /// As fast as the system accepts.
    Saturated,
    /// 100 messages a second, with this percentage of the packets between nodes dropped.
    Paced { loss_percent: u8 },
}

#[derive(Clone, Copy, PartialEq)]
pub struct Workload {
    pub name: &'static str,
    pub nodes: usize,
    pub publishers: usize,
    pub size: usize,
    pub load: Load,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Case {
    pub workload: Workload,
    pub system: System,
}

const SATURATED: Workload =
    Workload { name: "saturated", nodes: 16, publishers: 1, size: 100, load: Load::Saturated };
const PACED: Workload = Workload { name: "paced", load: Load::Paced { loss_percent: 0 }, ..SATURATED };
const LOSSY: Workload = Workload { name: "lossy", load: Load::Paced { loss_percent: 10 }, ..SATURATED };
const ALL_PUBLISH: Workload = Workload { name: "all-publish", publishers: 16, ..SATURATED };
const BULK_64K: Workload = Workload { name: "bulk-64k", size: 64 << 10, ..SATURATED };
const BULK_1M: Workload = Workload { name: "bulk-1m", size: 1 << 20, ..SATURATED };
const NODES_128: Workload = Workload { name: "128-nodes", nodes: 128, ..SATURATED };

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
        (NODES_128, vec![rumord]),
    ];
    plan.into_iter()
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
