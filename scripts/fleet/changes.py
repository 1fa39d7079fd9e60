"""The commands that change hosts: up, upgrade, rotate-key and down."""

from __future__ import annotations

import time
from functools import partial

from .binary import Binary
from .cluster import Cluster
from .config import Settings
from .errors import HostError, InputError
from .keys import Keyring
from .node import Node
from .text import say

# How long an upgraded node must stay ready before the next host is touched.
_PROBATION_SECONDS = 1.0


def up(cluster: Cluster, binary: Binary, given: Settings | None) -> None:
    """Starts the nodes that are not running, and restarts none."""
    settings = given or cluster.settings()
    keyring = cluster.keyring() or Keyring.new()
    idle = [node for node in cluster.chosen if not node.running]
    starting = cluster.crew.gather(idle, lambda node: node.check_fits(binary))
    addresses = cluster.addresses([*cluster.running, *starting])
    all_known = len(addresses) == len(cluster.hosts)

    def converge(node: Node) -> str:
        # Without itself among its seeds, a node is ready only once it has found another.
        peers = (set(addresses.values()) | (set() if all_known else node.peers)) - {addresses[node]}
        steps = []
        if node.keyring != keyring:
            steps.append(("write the key", partial(node.put_keys, keyring)))
        if node.peers != peers or not node.config:
            steps.append(("write the seeds", partial(node.put_peers, peers)))
        if not node.running:
            steps.append(("install", partial(node.stage, binary, settings)))
            steps.append(("start" + " under systemd" * node.systemd, partial(node.activate, settings)))
        for _, step in [] if cluster.dry_run else steps:
            step()
        plan = ", ".join(name for name, _ in steps)
        outcome = (f"would {plan}" if cluster.dry_run else f"done: {plan}") if steps else "unchanged"
        outdated = node.outdated(binary, settings) if node.running else []
        return outcome + (f" (`upgrade` would replace its {' and '.join(outdated)})" if outdated else "")

    converged = cluster.crew.change([node for node in cluster.chosen if node in addresses], converge)
    if cluster.dry_run or not converged:
        return
    say("waiting for the nodes to find each other")
    # First alone, so that a node that fails to start is not blamed on all who miss it.
    ready = cluster.crew.gather(converged, lambda node: node.wait_until_joined(frozenset()))
    names = frozenset(node.name for node in ready)
    behind = [node for node, status in ready.items() if not names <= status.sees]
    cluster.crew.gather(behind, lambda node: node.wait_until_joined(names))
    print(f"{len(names - set(cluster.crew.failures))} of {len(cluster.hosts)} nodes are up")


def upgrade(cluster: Cluster, binary: Binary, given: Settings | None) -> None:
    """Copies to all hosts at once, then restarts one at a time."""
    settings = given or cluster.settings()

    def prepare(node: Node) -> str:
        if not node.running:
            raise HostError("the node is not running; `up` starts it with the new version")
        node.check_fits(binary)
        outdated = " and ".join(node.outdated(binary, settings))
        if not outdated:
            return "unchanged"
        if cluster.dry_run:
            return f"would replace its {outdated}, and restart"
        node.stage(binary, settings)
        return f"has the new {outdated} at hand"

    prepared = cluster.crew.change(cluster.chosen, prepare)
    if cluster.dry_run:
        return
    waiting = [node for node in prepared if node.outdated(binary, settings)]
    for done, node in enumerate(waiting):
        if not _restart(cluster, node, settings):
            print(f"stopped at {node.name}; {done} of {len(waiting)} nodes were upgraded before it")
            return
        say(f"[{done + 1}/{len(waiting)}] {node.name}: upgraded and ready")
    print(f"{len(waiting)} nodes upgraded, {len(prepared) - len(waiting)} were up to date")


def _restart(cluster: Cluster, node: Node, settings: Settings) -> bool:
    """Restarts the node on what was staged. If that fails, puts back what it ran before."""
    try:
        before = node.status()
    except HostError as error:
        cluster.crew.fail(node.name, str(error))
        return False
    company = frozenset(each.name for each in cluster.running) & (before.sees if before else frozenset())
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


def rotate_key(cluster: Cluster) -> None:
    """No host takes a step before every host has taken the one before."""
    keyring = cluster.keyring()
    if keyring is None:
        raise InputError("no host that answered has a key; run `up` first")
    nodes = [node for node in cluster.nodes if node.keyring is not None]
    if cluster.dry_run:
        cluster.crew.change(nodes, lambda _: "would accept a new key, seal with it, and drop the old one")
        return
    for step, next_keyring in keyring.rotation():
        if len(cluster.crew.change(nodes, partial(_take_step, step, next_keyring))) < len(nodes):
            print("stopped part-way; the cluster works as it is, and another rotate-key finishes the job")
            return
    print(f"{len(nodes)} hosts have the new key")
    if cluster.crew.failures:
        say("the hosts that did not answer are locked out, until `up` brings them the new key")


def _take_step(step: str, keyring: Keyring, node: Node) -> str:
    node.put_keys(keyring)
    return step


def down(cluster: Cluster, purge: bool) -> None:
    def stop(node: Node) -> str:
        if cluster.dry_run:
            plan = ["stop"] * node.running + ["remove its files"] * purge
            return f"would {' and '.join(plan)}" if plan else "is not running"
        node.stop(purge)
        return ("stopped" if node.running else "was not running") + ", files removed" * purge

    cluster.crew.change(cluster.chosen, stop)
