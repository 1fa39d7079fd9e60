"""The commands that only look: status, reach and logs."""

from __future__ import annotations

import json

from .checks import stops_delivery
from .cluster import Cluster
from .errors import HostError
from .node import Node
from .text import natural, printable, say, some_of, table

_COLUMNS = ["host", "state", "gossip", "members", "lag", "key", "binary", "runner", "wire"]


def status(cluster: Cluster, as_json: bool) -> None:
    running = frozenset(node.name for node in cluster.running)

    def row(node: Node) -> dict[str, object]:
        if node.switch:
            say(f"{node.name}: an upgrade is under way, or was interrupted; if so, run `upgrade` again")
            return {"state": "upgrading"}
        report = node.status()
        if report is None:
            return {"state": "stopped" if node.config else "absent"}
        troubles = report.describe_problems()
        if stops_delivery(node.settings, report.sees) and not report.names_a_cause:
            absent = {*node.settings.names("voters"), *node.settings.names("group")} - report.sees
            troubles.append(f"without {some_of(absent)} it can deliver nothing")
        state = "split" if not running <= report.sees else "troubled" if troubles else "up"
        if state == "split":
            troubles.append(f"it does not see {some_of(running - report.sees)}")
        for trouble in troubles:
            say(f"{node.name}: {trouble}")
        return {
            "state": state if report.ready else "unready",
            # Until its restart, a node is not where the host list has moved it.
            "gossip": report.members.get(node.name, "-") if node.moves else str(node.gossip),
            "members": len(report.sees),
            "lag": report.lag,
            "key": node.keyring.generation if node.keyring else None,
            "binary": node.binary_sum[:12],
            "runner": "systemd" if node.systemd else "process",
            "wire": node.wire,
            "problems": report.problems,
        }

    found = {node.name: cells for node, cells in cluster.crew.gather(cluster.chosen, row).items()}
    for name, reason in cluster.crew.failures.items():
        found[name] = {"state": "unreachable" if reason.startswith("unreachable") else "failed"}
    rows = [{"host": name, **found[name]} for name in sorted(found, key=natural)]
    for cells in rows:
        if cells["state"] != "up":
            cluster.crew.failures.setdefault(str(cells["host"]), str(cells["state"]))
    if as_json:
        print(json.dumps({"hosts": rows}))
    else:
        lines = [[str(cells.get(column, "-")) for column in _COLUMNS] for cells in rows]
        print(table([[column.upper() for column in _COLUMNS], *lines]))


def reach(cluster: Cluster, messages: int, interval_ms: int, min_reach: str, as_json: bool) -> None:
    """Runs `rumord reach` on the first host whose node is running."""
    for node in cluster.nodes:
        if not node.running:
            cluster.crew.fail(node.name, "the node is not running, so the figures leave it out")

    def measure(origin: Node) -> None:
        view = origin.status()
        for node in cluster.running:
            if view is not None and node.name not in view.sees:
                cluster.crew.fail(node.name, f"{origin.name} does not see it, so the figures leave it out")
        if cluster.dry_run:
            say(f"would send {messages} probes from {origin.name}")
            return
        say(f"sending {messages} probes from {origin.name}")
        least = min_reach if len(cluster.hosts) > 1 else "0"  # A single host has nobody to reach.
        flags = ["--messages", str(messages), "--interval", f"{interval_ms}ms", "--min-reach", least]
        answer = origin.ask("reach", *flags, *["--json"] * as_json, extra_time=messages * interval_ms / 1000)
        print(printable(answer.output), end="")
        if not answer.succeeded or not answer.output:
            raise HostError(answer.errors or "the node has stopped")

    cluster.crew.gather([node for node in cluster.chosen if node.running][:1], measure)


def logs(cluster: Cluster, lines: int) -> None:
    nodes = sorted(cluster.chosen, key=lambda node: natural(node.name))
    for node, log in cluster.crew.gather(nodes, lambda node: node.logs(lines)).items():
        for line in filter(None, log.split("\n")):
            print(printable(f"{node.name}: {line}"))
