"""What can be known to go wrong before any host is changed.

A `refuse_` function raises for what cannot work. A `doubt_` function returns what may be a mistake.
"""

from __future__ import annotations

import os
import subprocess
import tempfile
from difflib import get_close_matches
from pathlib import Path

from .binary import Binary
from .cluster import Cluster
from .config import Settings
from .errors import HostError, InputError
from .node import Node
from .text import grouped, say, some_of

# Stored votes and histories are refused under other values of these.
_ON_DISK = ("cluster", "order", "voters")


def refuse_unknown_names(cluster: Cluster, settings: Settings) -> None:
    listed = [host.name for host in cluster.hosts]
    known = {*listed, *cluster.seen_by(cluster.running)}
    deployed = cluster.settings()
    for key in ("voters", "group"):
        # A voter whose host is gone for good stays in the settings, since those cannot change.
        if cluster.running and settings.names(key) == deployed.names(key):
            continue
        if unknown := [name for name in settings.names(key) if name not in known]:
            meant = [near for name in unknown for near in get_close_matches(name.lower(), listed, 1, 0.8)]
            raise InputError(
                f"{key} names {some_of(unknown)}, which the host list lacks, so it would never take part; "
                + (
                    f"did you mean {some_of(set(meant))}?"
                    if meant
                    else f"the nodes are called {some_of(listed)}"
                )
            )
    if settings.has("group") and (outside := set(listed) - set(settings.names("group"))):
        raise InputError(f"group must name every node, and lacks {some_of(outside)}")


def _differences(old: Settings, new: Settings) -> dict[str, str]:
    if not old.is_readable:
        return {}
    pairs = ((key, value, new.fundamentals[key]) for key, value in old.fundamentals.items())
    return {key: f"{key} {before}, not {after}" for key, before, after in pairs if before != after}


def _has_data_in_the_way(node: Node, settings: Settings) -> bool:
    uses_data = settings.has("voters") or settings.has("retain-disk")
    differs = any(key in _ON_DISK for key in _differences(node.settings, settings))
    return bool(node.stored) and uses_data and differs


def refuse_other_fundamentals(cluster: Cluster, settings: Settings) -> None:
    for node in cluster.running:
        if differences := _differences(node.settings, settings):
            must_purge = any(_has_data_in_the_way(each, settings) for each in cluster.nodes)
            down = "`down --purge`, which deletes the votes and the history," if must_purge else "`down`,"
            if any(not _differences(each.settings, settings) for each in cluster.running):
                down = f"`down --only {node.name}`, for each node that differs,"
            raise InputError(
                f"{node.name} runs with {'; '.join(differences.values())}. Nodes that differ in that "
                f"cannot work together, so it cannot change host by host. "
                f"Run {down} and then `up --config FILE`"
            )


def refuse_other_data(nodes: list[Node], settings: Settings) -> None:
    for node in nodes:
        if _has_data_in_the_way(node, settings):
            raise InputError(
                f"{node.name} has votes or a history from a cluster with "
                f"{'; '.join(_differences(node.settings, settings).values())}, which its node would "
                "refuse. Keep those settings, or delete the data with `down --purge`"
            )


def refuse_unfinished_upgrade(cluster: Cluster) -> None:
    if names := [node.name for node in cluster.nodes if node.switch]:
        raise InputError(f"an upgrade is unfinished on {some_of(names)}; run `upgrade` again first")


def refuse_other_wires(cluster: Cluster, starting: dict[Node, int]) -> None:
    """`starting` has the wire version of each node that is to be started."""
    # A binary that tells no version does not run, which its own host reports.
    starting = {node: wire for node, wire in starting.items() if wire}
    spoken = {node: node.wire for node in cluster.running if node.wire} or dict(list(starting.items())[:1])
    if strays := {node: wire for node, wire in starting.items() if wire not in spoken.values()}:
        (other, theirs), ours = next(iter(spoken.items())), next(iter(strays.values()))
        raise InputError(
            f"{some_of(node.name for node in strays)} would speak wire {ours}, and {other.name} wire "
            f"{theirs}, so they would form no cluster. Give `up` the others' release with --binary, "
            "or first bring the running nodes to the new one with `upgrade`"
        )


def doubt_other_wire(cluster: Cluster, starting: dict[Node, int]) -> list[str]:
    """A node that missed its cluster's upgrade has no choice, but a whole cluster that is down has."""
    changing = [node.name for node, wire in starting.items() if node.stored and node.wire not in (0, wire)]
    if cluster.running or not changing:
        return []
    return [
        f"{some_of(changing)} would start with another wire version, and may then store what their old "
        "binary cannot read; to be able to go back, run `up` without a new binary, and then `upgrade`"
    ]


def refuse_taken_ports(node: Node, settings: Settings) -> None:
    ports = [(key, "tcp", settings.listener(key)) for key in ("client", "http")]
    own = [
        address.port
        for key in ("client", "http")
        if node.running and (address := node.settings.listener(key))
    ]
    for what, protocol, address in ports + [("gossip", "udp", node.bind)] * (not node.running or node.moves):
        if address is not None and address.port not in own and node.facts.is_taken(protocol, address):
            where = "host list" if what == "gossip" else "config"
            raise HostError(
                f"another program has the {what} port {address}; end it, or name another in the {where}"
            )


def judge_without_copying(node: Node, binary: Binary | None, settings: Settings) -> None:
    """For a dry run: has the binary judge the settings where it already is, on the host or here."""
    node.check_files(settings)
    if node.has_binary(binary) and node.keyring is not None:
        node.check(settings)
    elif binary is not None and binary.runs_here and not settings.has("tls-cert"):
        _judge_here(binary, node.wanted_config(settings), settings)
    else:
        say(f"{node.name}: only the real run can check its settings, before it starts or stops a node")


def _judge_here(binary: Binary, config: str, settings: Settings) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        # The real secrets are on the hosts, so these stand in for them.
        for name, text in (
            ("config", config),
            ("keys", "0" * 64),
            ("peers", "seed"),
            ("login", "user:secret"),
        ):
            Path(scratch, name).write_text(text)
        flags = [f"--{key}=login" for key in ("token-file", "users-file") if settings.has(key)]
        command = [str(binary.path), "node", "--check", "--config=config", "--log-level=error", *flags]
        own_settings_only = {
            name: value for name, value in os.environ.items() if not name.startswith("RUMORD_")
        }
        judged = subprocess.run(command, cwd=scratch, env=own_settings_only, capture_output=True, text=True)
    if judged.returncode != 0:
        raise HostError(judged.stderr)


def doubt_addresses(nodes: list[Node], everyone: list[Node]) -> list[str]:
    """Of `nodes`, only those are questioned that are not yet deployed with their address."""
    doubts = []
    has_remote = any(node.gossip.ip is None or not node.gossip.ip.is_loopback for node in everyone)
    for node in (node for node in nodes if node.moves):
        gossip, facts = node.gossip, node.facts
        is_own = (
            facts.has_address(gossip)
            or gossip.host == node.host.ssh.host.lower()
            or facts.has_name(gossip.host)
        )
        if not is_own:
            doubts.append(
                f"{node.name} would gossip at {gossip}, which is no address of that host. "
                f"Behind NAT that is right. If {gossip.host} is another host, put it on a line of its own"
            )
        elif has_remote and gossip.ip is not None and gossip.ip.is_loopback:
            doubts.append(
                f"{node.name} would gossip at {gossip}, which no other host can reach; "
                "put its gossip address after it in the host list"
            )
    families = {node.gossip.ip.version: node.name for node in everyone if node.gossip.ip is not None}
    if len(families) > 1 and any(not node.config for node in nodes):
        doubts.append(
            f"{families[4]} would gossip by IPv4 and {families[6]} by IPv6, so they cannot reach each other; "
            "give all hosts gossip addresses of one kind"
        )
    return doubts


def doubt_durables(cluster: Cluster, restarting: list[Node]) -> list[str]:
    """Without a disk, a node forgets them, and their readers are told of no gap."""
    diskless = (node for node in restarting if not node.settings.has("retain-disk"))
    return [
        f"on {hosts}, a restart forgets the durable subscriptions {names}, so their readers miss what "
        "they have not read by then; those of a node that runs with retain-disk outlive it"
        for hosts, names in grouped((node.name, some_of(cluster.views[node].durables)) for node in diskless)
    ]


def stops_delivery(settings: Settings, live: frozenset[str]) -> bool:
    """Whether the order lacks members that it cannot do without."""
    voters = set(settings.names("voters"))
    return not live >= set(settings.names("group")) or 0 < len(voters) >= 2 * len(voters & live)


def doubt_health(cluster: Cluster, restarting: list[Node]) -> list[str]:
    """A cluster that is in trouble already may not bear a restart."""
    running = frozenset(node.name for node in cluster.views)
    for node in restarting:
        sees, settings = cluster.views[node].sees, node.settings
        absent = {*settings.names("voters"), *settings.names("group")} - sees
        if absent and stops_delivery(settings, sees - {node.name}):
            return [f"{node.name} does not see {some_of(absent)}, so nothing is delivered while it restarts"]
        if running - sees:
            return [f"the cluster is split: {node.name} does not see {some_of(running - sees)}"]
    return []
