"""The commands that change all hosts at once: rotate-key and down."""

from __future__ import annotations

import shlex
from contextlib import suppress
from functools import partial

from .checks import stops_delivery
from .cluster import Cluster
from .errors import HostError, InputError
from .hostlist import Host
from .keys import Keyring
from .node import Node
from .ssh import Ssh
from .text import all_of, grouped, natural, say, some_of

_TELLERS_TRIED = 3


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


def down(cluster: Cluster, purge: bool, is_partial: bool) -> list[Node]:
    """Returns the nodes that it has purged."""

    def stop(node: Node) -> str:
        if not cluster.dry_run:
            node.stop(purge)
        if not node.running and not _belongings(node):
            # One that was deployed by another login, or under another name, is elsewhere.
            return f"has no node in {node.facts.word('dir')}"
        if cluster.dry_run:
            plan = ["stop"] * node.running + ["remove its files"] * purge
            return f"would {' and '.join(plan)}" if plan else "is not running"
        return ("stopped" if node.running else "was not running") + ", files removed" * purge

    stopping = {node.name for node in cluster.chosen}
    staying = cluster.seen_by(cluster.running) - stopping if is_partial else frozenset()
    if staying and stops_delivery(cluster.settings(), staying):
        say(f"warning: without {some_of(stopping)}, the other nodes deliver nothing")
    if purge:
        cluster.confirm(_doubt_purging(cluster, is_partial))
    stopped = cluster.crew.change(cluster.chosen, stop)
    return [node for node in stopped if purge and not cluster.dry_run and _belongings(node)]


def forget(cluster: Cluster, purged: list[Node], ssh: Ssh, others: list[Host]) -> None:
    """Else the nodes on the `others` would wait for a day for a history that is gone."""
    names = sorted((node.name for node in purged if "votes" not in node.stored), key=natural)
    if not names or not others:
        return
    seen = cluster.seen_by(cluster.running)
    for host in sorted(others, key=lambda host: host.name not in seen)[:_TELLERS_TRIED]:
        with suppress(HostError):
            if (node := Node(ssh, host)).running:
                if known := [name for name in names if node.forget(name)]:
                    say(f"the cluster has forgotten {all_of(known)}")
                return
    say(f"note: if other nodes are running, tell one with: rumord forget {shlex.join(names)}")


def _belongings(node: Node) -> list[str]:
    found = {
        "the cluster key": node.keyring,
        "the votes": "votes" in node.stored,
        "the history with its durable subscriptions": "history" in node.stored,
        "the settings": node.config,
        "the log": node.config and not node.systemd,
        "the binary": node.binary_sum,
    }
    return [what for what, is_there in found.items() if is_there]


def _doubt_purging(cluster: Cluster, is_partial: bool) -> list[str]:
    losses = grouped((node.name, ", ".join(_belongings(node))) for node in cluster.chosen)
    if not losses:
        return []
    doubts = [f"on {hosts}, this deletes for good: {what}" for hosts, what in losses]
    voters = {node.name for node in cluster.chosen if "votes" in node.stored}
    silent = {host.name for host in cluster.hosts} - {node.name for node in cluster.nodes}
    if voters and (is_partial or silent):
        doubts.append(f"voters that keep their votes will refuse {all_of(voters)} from then on")
    if silent:
        doubts.append(
            f"everything stays on {all_of(silent)}, the key included; purge again when that answers"
        )
    return [*doubts, "this machine has no copy of any of that, and nothing is deleted on it"]
