//! One run of one case: start a cluster, warm it up, load it, and wait for the last delivery.

use std::{
    fmt, thread,
    time::{Duration, Instant},
};

use rumord::Order;
use serde::Serialize;

use crate::{
    cases::{Case, Load, Workload},
    cluster::Cluster,
    load::{Command, Result, now_ns, tally::Report},
    machine::{self, CpuClock},
    system::{Rumord, System},
};

const WARM_UP: Duration = Duration::from_secs(1);
const PACE: Duration = Duration::from_millis(10);
/// Time for a command to reach the publisher before its first message is due.
const LEAD: Duration = Duration::from_millis(20);
const DRAIN_POLL: Duration = Duration::from_millis(20);
/// What is missing after this long without any delivery counts as lost.
const STALL_LIMIT: Duration = Duration::from_secs(3);
/// The same for all that is missing this long after the last publish.
const DRAIN_LIMIT: Duration = Duration::from_secs(10);

/// The figures of one run. A delivery is an intact first copy at a node other than its publisher's.
#[derive(Clone, Serialize)]
pub struct Run {
    pub deliveries_per_s: f64,
    /// Deliveries, as a share of those owed.
    pub reached: f64,
    /// Percentiles of the deliveries owed, so infinite if too many never came. Paced runs only.
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub cpu_ns_per_delivery: f64,
    pub bytes_per_delivery: f64,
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
        Load::Saturated => (0, duration),
        Load::Paced { loss_percent } => (loss_percent, 2 * duration),
    };
    // Serf needs seconds to work off a second's load, and that would spill into the measurement.
    if case.system != System::Serf {
        apply_load(&mut cluster, workload, WARM_UP)?;
    }
    machine::meter_mesh(loss_percent)?;
    let (before, start) = (CpuClock::read(cluster.process_ids())?, Instant::now());
    let outcome = apply_load(&mut cluster, workload, duration)?;
    let (after, wall) = (CpuClock::read(cluster.process_ids())?, start.elapsed());
    let bytes = machine::mesh_bytes()?;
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
    Ok(Run {
        deliveries_per_s: delivered / outcome.elapsed.as_secs_f64(),
        reached: delivered / outcome.owed as f64,
        p50_ms: percentile(0.5),
        p99_ms: percentile(0.99),
        cpu_ns_per_delivery: cpu.as_nanos() as f64 / delivered,
        bytes_per_delivery: bytes as f64 / delivered,
        steal: (after.steal - before.steal).div_duration_f64(capacity),
        other_load: (after.busy - before.busy).saturating_sub(cpu).div_duration_f64(capacity),
    })
}

fn apply_load(cluster: &mut Cluster, workload: &Workload, duration: Duration) -> Result<Outcome> {
    cluster.begin_round()?;
    let size = workload.size;
    let command = match workload.load {
        Load::Saturated => Command::Saturate { size, duration },
        Load::Paced { .. } => {
            let count = duration.div_duration_f64(PACE) as u32;
            Command::Pace { size, start_ns: now_ns() + LEAD.as_nanos() as u64, interval: PACE, count }
        }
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
        if delivered >= owed || now > elapsed + STALL_LIMIT || now > published + DRAIN_LIMIT {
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
        write!(f, "{:.0} ns and {:.0} B each; ", self.cpu_ns_per_delivery, self.bytes_per_delivery)?;
        write!(f, "steal {:.1}%, other load {:.0}%", 100.0 * self.steal, 100.0 * self.other_load)
    }
}
