//! What the kernel counts and does for the harness: CPU time, bytes on the wire and packet loss.

use std::{fs, process::Command, thread, time::Duration};

use crate::load::{Result, Seat};

/// The unit of /proc/stat on every Linux architecture in use.
const TICK: Duration = Duration::from_millis(10);
const MAX_NODES: usize = 1000;

/// CPU time so far.
#[derive(Clone, Copy)]
pub struct CpuClock {
    /// Of the cluster's processes, in the kernel and out of it.
    pub cluster: Duration,
    /// Of everything on the machine.
    pub busy: Duration,
    /// That the hypervisor gave to others.
    pub steal: Duration,
}

impl CpuClock {
    pub fn read(process_ids: impl Iterator<Item = u32>) -> Result<Self> {
        let mut cluster = Duration::ZERO;
        for id in process_ids {
            for task in fs::read_dir(format!("/proc/{id}/task"))? {
                // A thread may end between the listing and the reading.
                let schedstat = fs::read_to_string(task?.path().join("schedstat")).unwrap_or_default();
                cluster += Duration::from_nanos(numbers(&schedstat).next().unwrap_or(0));
            }
        }
        let ticks: Vec<_> = numbers(&fs::read_to_string("/proc/stat")?).take(8).collect();
        let [user, nice, system, _idle, _iowait, irq, softirq, steal] = ticks[..] else {
            return Err("/proc/stat has an unknown layout".into());
        };
        Ok(Self {
            cluster,
            busy: TICK * (user + nice + system + irq + softirq) as u32,
            steal: TICK * steal as u32,
        })
    }
}

pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

pub fn describe() -> Result<String> {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo")?;
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    Ok(format!("{} cores of {}, Linux {kernel}", cores(), model.map_or("an unknown CPU", |(_, name)| name)))
}

pub fn raise_loopback() -> Result<()> {
    output("ip", &["link", "set", "lo", "up"]).map(drop)
}

/// Counts the packets between nodes from zero, and drops `loss_percent` of them at random.
/// Packets between a node and its client are neither counted nor dropped.
pub fn meter_mesh(loss_percent: u8) -> Result<()> {
    let clients = format!("{}-{}", Seat::client_port(0), Seat::client_port(MAX_NODES));
    let loss = match loss_percent {
        0 => String::new(),
        percent => format!("numgen random mod 100 < {percent} drop;"),
    };
    // Adding the table first lets the deletion succeed on the first call too.
    let rules = format!(
        "add table ip compare; delete table ip compare; table ip compare {{ chain input {{
            type filter hook input priority 0;
            tcp sport {clients} accept; tcp dport {clients} accept; counter; {loss}
        }}; }}"
    );
    output("nft", &[&rules]).map(drop)
}

/// Bytes of IP packets since [`meter_mesh`].
pub fn mesh_bytes() -> Result<u64> {
    let listing = output("nft", &["list", "table", "ip", "compare"])?;
    let count = listing.split_once(" bytes ").and_then(|(_, rest)| numbers(rest).next());
    Ok(count.ok_or("nft lists no counter")?)
}

fn numbers(text: &str) -> impl Iterator<Item = u64> {
    text.split_whitespace().filter_map(|word| word.parse().ok())
}

pub fn output(program: &str, arguments: &[&str]) -> Result<String> {
    let output = Command::new(program).args(arguments).output();
    let output = output.map_err(|error| format!("cannot run {program}: {error}"))?;
    if !output.status.success() {
        return Err(format!("{program} failed: {}", String::from_utf8_lossy(&output.stderr)).into());
    }
    Ok(String::from_utf8(output.stdout)?)
}
