"""Hosts on one link, each a network namespace that ends with the scenario.

The script's own namespace holds their bridge. It reaches each host's client and HTTP ports over a second,
private link, so that no fault cuts it off.
"""

from __future__ import annotations

import os
import subprocess

from .cluster import Host, Node, await_members, eventually

PORT = 7946


def run(script: str, *prefix: str) -> None:
    subprocess.run([*prefix, "sh", "-ec", script], check=True)


class Machine:
    def __init__(self, host: Host, number: int) -> None:
        self.host, self.name = host, f"n{number}"
        self.ip, self.private_ip = f"10.1.0.{number + 1}", f"10.2.{number}.2"
        self.gossip = f"{self.ip}:{PORT}"
        pid = host.spawn("unshare", "--net", "sleep", "infinity").pid
        own = os.readlink("/proc/self/ns/net")
        eventually("the namespace is there", lambda: os.readlink(f"/proc/{pid}/ns/net") != own)
        self.enter = ["nsenter", f"--target={pid}", "--net"]
        run(f"""
            ip link add lan{number} mtu 9100 master lan up type veth peer eth0 mtu 9100 netns {pid}
            ip link add private{number} up type veth peer private netns {pid}
            ip address add 10.2.{number}.1/24 dev private{number}
        """)
        host.callback(run, f"ip link delete lan{number}; ip link delete private{number}")
        # Without offload on the link, a filter sees each datagram as a real network would.
        self.run(f"""
            ip link set lo up
            ip link set private up
            ip link set eth0 addrgenmode none gso_max_segs 1
            ip link set eth0 up
            ip address add {self.ip}/24 dev eth0
            ip address add {self.private_ip}/24 dev private
            nft 'add table inet faults; add chain inet faults in {{ type filter hook input priority 0; }}'
        """)

    def run(self, script: str) -> None:
        run(script, *self.enter)

    def drop(self, match: str) -> None:
        """Drops what comes in from the link and matches, until `heal`."""
        self.run(f"nft 'add rule inet faults in iifname eth0 meta l4proto udp {match} drop'")

    def heal(self) -> None:
        self.run("nft flush chain inet faults in")

    def node(self, *flags: str, bind: str | None = None, environment: str | None = None) -> Node:
        prefix = [*self.enter, "env", *(environment or "").split()]
        flags = ("--insecure", f"--name={self.name}", *(flag.replace("{}", self.name) for flag in flags))
        return self.host.node(*flags, bind=bind or self.gossip, ip=self.private_ip, prefix=prefix)


def lan(host: Host, size: int) -> list[Machine]:
    run("ip link add lan up type bridge; ip address add 10.1.0.254/24 dev lan")
    host.callback(run, "ip link delete lan")
    return [Machine(host, number) for number in range(size)]


def cluster(machines: list[Machine], *flags: str) -> list[Node]:
    """A node on each machine, with the first for a seed, once all know each other."""
    nodes = [machine.node(f"--join={machines[0].gossip}", *flags) for machine in machines]
    await_members(nodes)
    return nodes
