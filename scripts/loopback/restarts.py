"""Restarts one node after another, as an upgrade within one wire version does, under traffic and loss."""

from __future__ import annotations

import json
import re
import tempfile
from pathlib import Path

from harness.nodes import Host, Node, await_members
from harness.traffic import Traffic
from harness.waiting import PATIENCE_SECONDS, expect, wait_for

from .lan import NETWORK, cluster, lan

ORDERS = {
    "none": [],
    "fifo": [],
    "causal": [],
    "total": ["--voters=n0,n1,n2", "--data-dir=SCRATCH/{}"],
    "lamport": ["--group=n0,n1,n2,n3"],
}
HOSTS = range(1, 5)
# These are normal around a start.
HARMLESS_DROPS = ("stale", "stranger")


def check_health(node: Node) -> None:
    pattern = r'^rumord_dropped_datagrams_total{reason="(\w+)"} (\d+)$'
    counts = dict(re.findall(pattern, node.fetch("/metrics")[1], re.MULTILINE))
    expect({"malformed", "version"} <= set(counts), f"{node.name} does not count its drops")
    drops = [why for why, count in counts.items() if count != "0" and why not in HARMLESS_DROPS]
    expect(not drops, f"{node.name} has dropped datagrams as {', '.join(drops)}")
    expect(not node.metric("gaps_total"), f"{node.name} reports a gap")


def inquire(host: Host, node: Node, order: str) -> None:
    """Has a node collect reports from all."""
    flags = ["--json", f"--timeout={PATIENCE_SECONDS}"]
    reach = json.loads(host.run("reach", "--messages=10", *flags, on=node))
    expect((reach["nodes"], reach["reach"]) == (len(HOSTS), 1), f"{node.name} measures {reach}")
    if order != "none":
        parts = json.loads(host.run("snapshot", *flags, on=node))["nodes"]
        expect(len(parts) == len(HOSTS), f"the snapshot of {node.name} is {parts}")


def roll(host: Host, scratch: str, order: str, is_keyed: bool) -> int:
    machines = lan(host, len(HOSTS))
    flags = [f"--order={order}", *(flag.replace("SCRATCH", scratch) for flag in ORDERS[order])]
    flags.append(f"--join={machines[1].gossip}")
    if is_keyed:
        Path(scratch, "key").write_bytes(host.run("keygen"))
        flags.append(f"--key-file={scratch}/key")
    nodes = cluster(machines, *flags)
    NETWORK.set_loss(0.1)
    with Traffic(NETWORK, HOSTS, HOSTS, order) as traffic:
        for index, machine in enumerate(machines):
            with traffic.publishing():
                inquire(host, nodes[index], order)
                check_health(nodes[index])
                nodes[index].process.terminate()
                expect(nodes[index].process.wait(PATIENCE_SECONDS) == 0, f"{machine.name} failed as it left")
                nodes[index] = machine.node(f"--join={machines[0].gossip}", *flags)
                await_members(nodes)
        for node in nodes:
            check_health(node)
        wait_for(
            lambda: next((str(problem) for node in nodes for problem in node.status()["problems"]), None)
        )
        return traffic.deliveries


def rolling_restart(host: Host) -> str:
    """Four nodes at 10% loss, in each order, with a key and without."""
    deliveries = 0
    for order in ORDERS:
        for is_keyed in (False, True):
            with tempfile.TemporaryDirectory() as scratch, Host(host.binary) as own:
                deliveries += roll(own, scratch, order, is_keyed)
    return f"{deliveries:,} deliveries kept the promises of their order"


ALL = [rolling_restart]
