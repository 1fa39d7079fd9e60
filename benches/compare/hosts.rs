//! The hosts of the emulated network: a network namespace each, which ends with its last process.

use std::{
    fs,
    process::{Child, Command},
    thread,
    time::Duration,
};

use crate::{
    load::{Result, Seat},
    machine::output,
    wire::{Network, Wire},
};

pub struct Hosts {
    pub wire: Wire,
    /// For each host, a process that keeps its namespace.
    keepers: Vec<Child>,
}

impl Hosts {
    pub fn new(network: Network, count: usize) -> Result<Self> {
        let mut hosts = Self { wire: Wire::lay(network, count)?, keepers: Vec::new() };
        for host in 0..count {
            hosts.keepers.push(Command::new("unshare").args(["--net", "sleep", "infinity"]).spawn()?);
            let (pid, device, ip) =
                (hosts.keepers[host].id().to_string(), Wire::device_name(host), Seat::host(host));
            while fs::read_link(format!("/proc/{pid}/ns/net"))? == fs::read_link("/proc/self/ns/net")? {
                thread::sleep(Duration::from_millis(1));
            }
            output("ip", &["link", "set", &device, "netns", &pid])?;
            let script =
                format!("ip link set lo up; ip address add {ip}/24 dev {device}; ip link set {device} up");
            output("nsenter", &["--target", &pid, "--net", "sh", "-ec", &script])?;
        }
        Ok(hosts)
    }

    /// The same command, to be run on a host. It yields the CPU to the network, which would otherwise stall and
    /// then overflow its own queues.
    pub fn on(&self, host: usize, command: &Command) -> Command {
        let mut entered = Command::new("nsenter");
        entered.args(["--target", &self.keepers[host].id().to_string(), "--net", "nice", "-n", "15"]);
        entered.arg(command.get_program()).args(command.get_args());
        entered
    }
}

impl Drop for Hosts {
    fn drop(&mut self) {
        for keeper in &mut self.keepers {
            let _ = keeper.kill().and_then(|()| keeper.wait());
        }
    }
}
