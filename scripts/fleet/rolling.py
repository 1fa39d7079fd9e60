"""The commands upgrade and restart. They take one node after another, unless the wire version changes."""

from __future__ import annotations

import time

from . import checks, proof, replacing, switching
from .binary import Binaries
from .cluster import Cluster
from .config import Settings
from .errors import HostError, InputError
from .node import Node
from .text import say

# How long a restarted node must stay ready before the next host is touched.
_PROBATION_SECONDS = 1.0


def roll(cluster: Cluster, binaries: Binaries | None, given: Settings | None, restarts_all: bool) -> None:
    """Prepares all hosts at once, then restarts one at a time. Without `binaries`, each keeps its own."""
    if given is not None:
        checks.refuse_unknown_names(cluster, given)
        checks.refuse_other_fundamentals(cluster, given)
    for node in cluster.chosen:
        if not node.running:
            cluster.crew.fail(node.name, "the node is not running; `up` starts it")
    addresses = cluster.addresses(list(cluster.views))
    everyone = list(addresses)
    nodes = [node for node in cluster.chosen if node in everyone]
    if binaries is not None:
        binaries.provide({node.name: node.machine for node in nodes})
    binary = {node: binaries.find(node.machine) if binaries else None for node in nodes}
    wires = cluster.wires(binary)
    nodes = list(wires)
    settings = {node: given or node.settings for node in nodes}
    outdated = {node: " and ".join(node.outdated(binary[node], settings[node])) for node in nodes}
    switched = {node: settings[node] for node in nodes if wires[node] != node.wire}
    wire = max(wires.values(), default=0)
    if switched and set(wires.values()) != {wire}:
        raise InputError("the binaries speak different wire versions; give those of one release")
    due = list(switched) or [node for node in nodes if restarts_all or outdated[node]]
    if switched:
        costs = switching.review(cluster, switched, wire)
    else:
        costs = checks.doubt_health(cluster, due) + checks.doubt_durables(cluster, due)
    cluster.confirm(
        replacing.review({node: settings[node] for node in due})
        + checks.doubt_addresses(due, everyone)
        + costs
    )

    def prepare(node: Node) -> str:
        if node not in due:
            return "unchanged" + f"; another `upgrade` replaces its {outdated[node]}" * bool(outdated[node])
        checks.refuse_taken_ports(node, settings[node])
        if cluster.dry_run:
            checks.judge_without_copying(node, binary[node], settings[node])
            return f"would replace its {outdated[node]}, and restart" if outdated[node] else "would restart"
        node.stage(binary[node], settings[node])
        if switched:
            node.check_switch()
        return f"has the new {outdated[node]} at hand" if outdated[node] else "can restart"

    prepared = cluster.crew.change(nodes, prepare)
    if cluster.dry_run or not prepared:
        return
    waiting, changed = [node for node in prepared if node in due], "restarted" if restarts_all else "upgraded"
    if switched and waiting != due:
        print("no node was stopped, since all must change their wire version together")
        return
    if moved := {addresses[node] for node in waiting if node.moves}:
        # Beside the old seeds, which are right until their nodes have moved. The next `up` drops those.
        cluster.crew.gather(everyone, lambda node: node.put_peers(node.peers | (moved - {addresses[node]})))
    if switched:
        if switching.switch(cluster, switched, wire):
            print(f"{len(switched)} nodes upgraded to wire {wire}")
        return
    for done, node in enumerate(waiting):
        if not _restart(cluster, node, settings[node]):
            print(f"stopped at {node.name}; {done} of {len(waiting)} nodes were {changed} before it")
            return
        say(f"[{done + 1}/{len(waiting)}] {node.name}: {changed} and ready")
    delivers = proof.pass_message(cluster, prepared + [node for node in everyone if node not in prepared])
    print(
        f"{len(waiting)} nodes {changed}"
        + f", {len(prepared) - len(waiting)} were up to date" * (not restarts_all)
        + ", but a message does not reach them all" * (not delivers)
    )


def _restart(cluster: Cluster, node: Node, settings: Settings) -> bool:
    """Restarts the node on what was staged. If that fails, puts back what it ran before."""
    company = frozenset(each.name for each in cluster.running) & cluster.views[node].sees
    try:
        node.activate(settings)
        node.wait_until_joined(company)
        time.sleep(_PROBATION_SECONDS)
        node.wait_until_joined(company)
        return True
    except HostError as error:
        cluster.crew.fail(node.name, str(error))
    try:
        node.roll_back()
        node.wait_until_joined(company)
        say(f"{node.name}: rolled back and ready")
    except HostError as error:
        cluster.crew.fail(node.name, f"the roll-back failed too: {error}")
    return False
