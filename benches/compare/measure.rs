//! One run of one case: start a cluster, warm it up, load it, and wait for the last delivery.

use std::{
    fmt, thread,
    time::{Duration, Instant},
};

use rumord::Order;
use serde::Serialize;

use crate::{
    cases::{Case, Load},
    cluster::Cluster,
    load::{Command, Result, now_ns, tally::Report},
    machine::{self, CpuClock},
    requests::Requests,
    system::{Rumord, System},
    wire::Traffic,
};

const WARM_UP: Duration = Duration::from_secs(1);
/// Time for the retention to fill. Until then a run measures what fresh memory costs, which is much in a virtual machine.
const SATURATED_WARM_UP: Duration = Duration::from_secs(5);
/// Between hosts there is no warm-up, since its backlog would spill over. Members get this long to learn each other's zones.
const SETTLE_TIME: Duration = Duration::from_secs(3);
const PACE: Duration = Duration::from_millis(10);
/// Time for a command to reach the publisher before its first message is due.
const LEAD: Duration = Duration::from_millis(20);
const DRAIN_POLL: Duration = Duration::from_millis(20);
/// What is missing after this long without any delivery counts as lost.
const STALL_LIMIT: Duration = Duration::from_secs(3);
/// The same for all that is missing this long after the last publish.
const DRAIN_LIMIT: Duration = Duration::from_secs(10);
/// Between hosts a rate counts only what came while the load lasted. The rest is waited for only to check our promises.
const OUR_DRAIN_LIMIT: Duration = Duration::from_secs(120);

/// The figures of one run. A delivery is an intact first copy at a node other than its publisher's.
#[derive(Clone, Default, Serialize)]
pub struct Run {
    pub deliveries_per_s: f64,
    /// Deliveries, as a share of those owed.
    pub reached: f64,
    /// Percentiles of the deliveries owed, so infinite if too many never came. Paced runs only.
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub cpu_ns_per_delivery: f64,
    pub bytes_per_delivery: f64,
    /// Between hosts only. The payload at each node, and a TCP transfer beside it, as shares of a link's rate.
    pub link_share: Option<f64>,
    pub transfer_share: Option<f64>,
    /// The share of packets that full queues dropped.
    pub overflowed: Option<f64>,
    /// The bytes between zones, over the bytes of payload that a node got.
    pub crossings: Option<f64>,
    /// Shares of the machine's CPU time.
    pub steal: f64,
    pub other_load: f64,
}

struct Outcome {
    reports: Vec<Report>,
    owed: u64,
    delivered: u64,
    /// From the first publish to the last delivery.
    elapsed: Duration,
}

pub fn run(case: &Case, duration: Duration) -> Result<Run> {
    let workload = &case.workload;
    machine::meter_mesh(0)?;
    let mut cluster = Cluster::start(case)?;
    let (loss_percent, duration) = match workload.load {
        Load::Saturated if workload.network.is_some() => (0, 3 * duration),
        Load::Saturated => (0, duration),
        Load::Paced { loss_percent } => (loss_percent, 2 * duration),
        Load::Requests(requests) => return run_requests(&mut cluster, workload.nodes, requests, duration),
    };
    if workload.network.is_some() {
        thread::sleep(SETTLE_TIME);
    } else if case.system != System::Serf {
        // Serf needs seconds to work off a second's load, and that would spill into the measurement.
        apply_load(
            &mut cluster,
            case,
            if workload.load == Load::Saturated { SATURATED_WARM_UP } else { WARM_UP },
        )?;
    }
    machine::meter_mesh(loss_percent)?;
    let traffic = |cluster: &Cluster| cluster.hosts.as_ref().map(|hosts| hosts.wire.traffic());
    let transfer = workload
        .transfer
        .zip(cluster.hosts.as_ref())
        .map(|(transfer, hosts)| transfer.start(hosts, duration));
    let (before, earlier, start) =
        (CpuClock::read(cluster.process_ids())?, traffic(&cluster), Instant::now());
    let outcome = apply_load(&mut cluster, case, duration)?;
    let (after, later, wall) = (CpuClock::read(cluster.process_ids())?, traffic(&cluster), start.elapsed());
    let transfer_rate = transfer.map(|running| running?.finish()).transpose()?;
    let counted = |count: fn(Traffic) -> u64| Some((count(later?) - count(earlier?)) as f64);
    let bytes = counted(|traffic| traffic.bytes).unwrap_or(machine::mesh_bytes()? as f64);
    check_promises(case.system, &outcome).map_err(|complaint| cluster.failure(&complaint))?;

    let mut latencies: Vec<_> = outcome.reports.iter().flat_map(|report| &report.latencies_us).collect();
    latencies.sort_unstable();
    let percentile = |share: f64| match latencies.get((share * outcome.owed as f64) as usize) {
        Some(micros) => f64::from(**micros) / 1000.0,
        None => f64::INFINITY,
    };
    let delivered = outcome.delivered as f64;
    let cpu = after.cluster.saturating_sub(before.cluster);
    let capacity = wall * machine::cores() as u32;
    let deliveries_per_s = match workload.network {
        Some(_) => {
            outcome.reports.iter().map(|report| report.timely).sum::<u64>() as f64 / duration.as_secs_f64()
        }
        None => delivered / outcome.elapsed.as_secs_f64(),
    };
    // A lone publisher gets nothing, and among several each misses only its own.
    let (size, readers) =
        (workload.size as f64, (workload.nodes - usize::from(workload.publishers == 1)) as f64);
    let of_link = |bytes_per_s: f64| workload.network.map(|network| bytes_per_s * 8e-6 / network.mbit);
    Ok(Run {
        deliveries_per_s,
        link_share: of_link(deliveries_per_s * size / readers),
        transfer_share: transfer_rate.and_then(of_link),
        overflowed: counted(|traffic| traffic.overflowed)
            .zip(counted(|traffic| traffic.packets))
            .map(|(part, all)| part / all),
        crossings: counted(|traffic| traffic.crossed_bytes)
            .map(|bytes| bytes / (delivered * size / (workload.nodes - 1) as f64)),
        reached: delivered / outcome.owed as f64,
        p50_ms: percentile(0.5),
        p99_ms: percentile(0.99),
        cpu_ns_per_delivery: cpu.as_nanos() as f64 / delivered,
        bytes_per_delivery: bytes / delivered,
        steal: (after.steal - before.steal).div_duration_f64(capacity),
        other_load: (after.busy - before.busy).saturating_sub(cpu).div_duration_f64(capacity),
    })
}

/// A delivery is an answered request here, and a latency its round trip.
fn run_requests(cluster: &mut Cluster, nodes: usize, requests: Requests, duration: Duration) -> Result<Run> {
    for node in nodes - requests.responders..nodes {
        cluster.run_beside(node, requests.responder(node)?)?;
    }
    let (before, start) = (CpuClock::read([].into_iter())?, Instant::now());
    let mut micros: Vec<u32> = serde_json::from_str(&cluster.run_beside(0, requests.asker(0, duration)?)?)?;
    let stolen = CpuClock::read([].into_iter())?.steal - before.steal;
    micros.sort_unstable();
    let percentile = |share: f64| f64::from(micros[(share * micros.len() as f64) as usize]) / 1000.0;
    Ok(Run {
        deliveries_per_s: micros.len() as f64 / duration.as_secs_f64(),
        reached: 1.0,
        p50_ms: percentile(0.5),
        p99_ms: percentile(0.99),
        steal: stolen.div_duration_f64(start.elapsed() * machine::cores() as u32),
        ..Run::default()
    })
}

fn apply_load(
    cluster: &mut Cluster,
    Case { workload, system }: &Case,
    duration: Duration,
) -> Result<Outcome> {
    cluster.begin_round(workload.network.map(|_| now_ns() + duration.as_nanos() as u64))?;
    let drain_limit = match workload.network {
        Some(_) if system.is_ours() => OUR_DRAIN_LIMIT,
        Some(_) if workload.load == Load::Saturated => Duration::ZERO,
        _ => DRAIN_LIMIT,
    };
    let size = workload.size;
    let command = match workload.load {
        Load::Saturated => Command::Saturate { size, duration },
        Load::Paced { .. } => {
            let count = duration.div_duration_f64(PACE) as u32;
            Command::Pace { size, start_ns: now_ns() + LEAD.as_nanos() as u64, interval: PACE, count }
        }
        Load::Requests(_) => unreachable!("requests have clients of their own"),
    };
    let start = Instant::now();
    let publishers = cluster.ask_first(workload.publishers, command)?;
    let published = start.elapsed();
    let sent: u64 = publishers.iter().map(|report| u64::from(report.sent)).sum();
    let owed = sent * (workload.nodes as u64 - 1);
    let (mut delivered, mut elapsed) = (0, published);
    loop {
        let reports = cluster.ask_all(Command::Report)?;
        let (now, count) = (start.elapsed(), reports.iter().flat_map(|report| &report.delivered).sum());
        if count > delivered {
            (delivered, elapsed) = (count, now);
        }
        if delivered >= owed || now > elapsed + STALL_LIMIT || now > published + drain_limit {
            return Ok(Outcome { reports, owed, delivered, elapsed });
        }
        thread::sleep(DRAIN_POLL);
    }
}

/// A peer's losses become part of its figures. Ours void the run.
fn check_promises(system: System, outcome: &Outcome) -> std::result::Result<(), String> {
    let total = |count: fn(&Report) -> u64| outcome.reports.iter().map(count).sum::<u64>();
    let (damaged, doubled) = (total(|report| report.damaged), total(|report| report.doubled));
    let reordered = match system {
        System::Rumord(Rumord { order: Order::None, .. }) => 0,
        _ => total(|report| report.reordered),
    };
    let missing = outcome.owed.abs_diff(outcome.delivered);
    if damaged > 0 || outcome.delivered == 0 || system.is_ours() && missing + doubled + reordered > 0 {
        let owed = outcome.owed;
        return Err(format!(
            "of {owed} deliveries: {missing} missing, {damaged} damaged, {doubled} doubled, {reordered} reordered"
        ));
    }
    Ok(())
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.0}/s, {:.1}% reached, ", self.deliveries_per_s, 100.0 * self.reached)?;
        if self.p50_ms.is_finite() {
            write!(f, "p50 {:.2} ms, p99 {:.2} ms, ", self.p50_ms, self.p99_ms)?;
        }
        let shares = [
            (self.link_share, "of the link"),
            (self.transfer_share, "for TCP"),
            (self.overflowed, "overflowed"),
        ];
        for (share, what) in shares.into_iter().filter_map(|(share, what)| Some((share?, what))) {
            write!(f, "{:.1}% {what}, ", 100.0 * share)?;
        }
        if let Some(crossings) = self.crossings.filter(|&crossings| crossings > 0.0) {
            write!(f, "{crossings:.2} crossings, ")?;
        }
        if self.bytes_per_delivery > 0.0 {
            write!(f, "{:.0} ns and {:.0} B each; ", self.cpu_ns_per_delivery, self.bytes_per_delivery)?;
        }
        write!(f, "steal {:.1}%, other load {:.0}%", 100.0 * self.steal, 100.0 * self.other_load)
    }
}
