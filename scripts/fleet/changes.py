"""The commands that change all hosts at once: rotate-key and down."""

from __future__ import annotations

from functools import partial

from .checks import stops_delivery
from .cluster import Cluster
from .errors import InputError
from .keys import Keyring
from .node import Node
from .text import natural, say, some_of


def rotate_key(cluster: Cluster) -> None:
    """No host takes a step before every host has taken the one before."""
    keyring = cluster.keyring()
    if keyring is None:
        raise InputError("no host that answered has a key; run `up` first")
    nodes = [node for node in cluster.nodes if node.keyring is not None]
    if strangers := [node.name for node in cluster.strangers(keyring)]:
        raise InputError(
            f"another cluster's key is on {some_of(strangers)}; "
            "rotate each cluster with its own list, or join them with `up`"
        )
    left_out = (cluster.seen_by(nodes) - {node.name for node in nodes}) | set(cluster.crew.failures)
    if left_out and not cluster.force:
        for name in sorted(left_out - set(cluster.crew.failures), key=natural):
            cluster.crew.fail(name, "it is a running member, and not in the host list")
        print(
            f"no key was changed, since a new one would lock out {some_of(left_out)}; to do that, add --force"
        )
        return
    if cluster.dry_run:
        cluster.crew.change(nodes, lambda _: "would accept a new key, seal with it, and drop the old one")
        return
    for step, next_keyring in keyring.rotation():
        if len(cluster.crew.change(nodes, partial(_take_step, step, next_keyring))) < len(nodes):
            print("stopped part-way; the cluster works as it is, and another rotate-key finishes the job")
            return
    print(f"{len(nodes)} hosts have the new key")
    if left_out:
        say(f"locked out, until `up` brings the new key: {some_of(left_out)}")


def _take_step(step: str, keyring: Keyring, node: Node) -> str:
    node.put_keys(keyring)
    return step


def down(cluster: Cluster, purge: bool, is_partial: bool) -> None:
    def stop(node: Node) -> str:
        if cluster.dry_run:
            plan = ["stop"] * node.running + ["remove its files"] * purge
            return f"would {' and '.join(plan)}" if plan else "is not running"
        node.stop(purge)
        return ("stopped" if node.running else "was not running") + ", files removed" * purge

    stopping = {node.name for node in cluster.chosen}
    staying = cluster.seen_by(cluster.running) - stopping if is_partial else frozenset()
    if staying and stops_delivery(cluster.settings(), staying):
        say(f"warning: without {some_of(stopping)}, the other nodes deliver nothing")
    cluster.crew.change(cluster.chosen, stop)
