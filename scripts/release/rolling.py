"""Rolls a cluster from the released binary to the new one, node by node, under load and loss."""

from __future__ import annotations

import json
import re
import secrets
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from loopback.cluster import PATIENCE_SECONDS, Host, Node, eventually, expect, get

from .load import ROUND, Load, User
from .verdict import faults

ORDERS = ("none", "fifo", "causal", "total", "lamport")
NAMES = ("n0", "n1", "n2", "n3")
VOTERS = NAMES[:3]
LOSS = 0.1
# These are normal around a start, or asked for.
HARMLESS_DROPS = ("stale", "stranger", "injected")
MAX_ELECTIONS = 10


@dataclass
class Run:
    node: Node
    release: str
    user: User


class Cluster:
    def __init__(self, hosts: dict[str, Host], order: str, keyed: bool, scratch: Path) -> None:
        self.hosts, self.order, self.scratch = hosts, order, scratch
        self.load, self.runs = Load(), dict[str, Run]()
        # A node restarts on its old port. On an address of this cluster's own, nobody takes that meanwhile.
        address = ".".join(["127", *(str(1 + secrets.randbelow(254)) for _ in range(3))])
        self.addresses = dict.fromkeys(NAMES, f"{address}:0")
        self.flags = [f"--order={order}", f"--inject-loss={LOSS}"]
        if order == "total":
            self.flags.append(f"--voters={','.join(VOTERS)}")
        if order == "lamport":
            self.flags.append(f"--group={','.join(NAMES)}")
        if keyed:
            (scratch / "key").write_bytes(hosts["released"].run("keygen"))
            self.flags.append(f"--key-file={scratch}/key")

    def start(self, name: str, release: str) -> None:
        flags = [*self.flags, f"--name={name}", *(f"--join={run.node.gossip}" for run in self.runs.values())]
        if self.order == "total" and name in VOTERS:
            flags.append(f"--data-dir={self.scratch / name}")
        node = self.hosts[release].node(*flags, bind=self.addresses[name])
        self.addresses[name] = node.gossip
        self.runs[name] = Run(
            node, release, self.load.attach(node, f"{name}-{release}-{len(self.load.users)}")
        )

    def stop(self, name: str) -> None:
        """The node has to hand over its last messages as it leaves."""
        self.check_health()
        run = self.runs.pop(name)
        run.user.stop_publishing()
        run.node.process.terminate()
        expect(run.node.process.wait(PATIENCE_SECONDS) == 0, f"{run.user.name} failed as it left")
        run.user.close()

    def restart(self, name: str, release: str) -> None:
        self.stop(name)
        if self.order == "total":
            self.await_leader()
        self.start(name, release)
        self.await_traffic()

    def check_health(self) -> None:
        for run in self.runs.values():
            expect(run.node.process.poll() is None, f"{run.user.name} has stopped")
            text = get(f"http://{run.node.http}/metrics")
            counts = dict(re.findall(r'^rumord_dropped_datagrams_total{reason="(\w+)"} (\d+)$', text, re.M))
            expect({"malformed", "version"} <= set(counts), f"{run.user.name} does not count its drops")
            drops = [why for why, count in counts.items() if count != "0" and why not in HARMLESS_DROPS]
            expect(not drops, f"{run.user.name} dropped datagrams as {', '.join(drops)}")
            expect("\nrumord_gaps_total 0\n" in text, f"{run.user.name} reports a gap")
        expect(not self.load.errors, "; ".join(self.load.errors))

    def wait(self, what: str, obstacle: Callable[[], object]) -> None:
        """Waits until there is no obstacle. A fault that shows meanwhile ends the wait."""
        latest: object = None

        def is_clear() -> bool:
            nonlocal latest
            self.check_health()
            latest = obstacle()
            return not latest

        try:
            eventually(what, is_clear)
        except SystemExit as failure:
            raise SystemExit(f"{failure}\nwhile waiting until {what}; last seen: {latest}") from None

    def await_delivery(self) -> None:
        """Until each subscriber has all that it is owed of what was sent so far."""
        sent, diaries = self.load.sent(), [run.user.diary for run in self.runs.values()]
        for diary in diaries:
            diary.owed_to = sent
        self.wait(
            "all is delivered", lambda: [(one.name, lost) for one in diaries for lost in one.lacks()[:2]]
        )

    def await_traffic(self) -> None:
        """Until every form of message has gone from each node to each node."""
        runs = self.runs.values()

        def doubters() -> list[str]:
            states = ((run, [member["state"] for member in run.node.status()["members"]]) for run in runs)
            return [run.user.name for run, seen in states if seen != ["alive"] * len(NAMES)]

        self.wait("all see each other", doubters)
        goals = [(run.user, run.user.sent + ROUND) for run in runs]
        self.wait("all have published", lambda: [user.name for user, goal in goals if user.sent < goal])
        self.await_delivery()

    def await_leader(self) -> str:
        """The running voter that all running voters follow."""
        views: set[str] = set()

        def dissent() -> object:
            views.clear()
            views.update(self.runs[name].node.status()["leader"] for name in VOTERS if name in self.runs)
            return None if len(views) == 1 and views <= set(self.runs) else f"they name {views}"

        self.wait("one voter leads", dissent)
        return views.pop()

    def order_under(self, release: str) -> None:
        """Has a voter of this release order a round of traffic. Two of the three must be of it."""
        for _ in range(MAX_ELECTIONS):
            leader = self.await_leader()
            if self.runs[leader].release != release:
                self.restart(leader, self.runs[leader].release)
                continue
            self.await_traffic()
            if self.await_leader() == leader:
                return
        expect(False, f"no {release} voter stayed in the lead")

    def inquire(self, name: str, tools: str) -> None:
        """Has a node collect reports from all, at the request of the other release's command."""
        host, server = self.hosts[tools], f"--server={self.runs[name].node.client}"
        patience = f"--timeout={PATIENCE_SECONDS}"
        reach = json.loads(host.run("reach", "--json", "--messages=10", patience, server))
        expect((reach["nodes"], reach["reach"]) == (len(NAMES), 1), f"{name} measures {reach}")
        if self.order != "none":
            parts = json.loads(host.run("snapshot", "--json", patience, server))["nodes"]
            expect(len(parts) == len(NAMES), f"the snapshot of {name} is {parts}")

    def roll(self) -> None:
        for name in NAMES:
            self.start(name, "released")
        self.await_traffic()

        self.restart("n0", "new")
        if self.order == "total":
            self.order_under("released")
        self.restart("n1", "new")
        if self.order == "total":
            self.order_under("new")
        self.inquire("n0", tools="released")
        self.inquire("n3", tools="new")
        self.restart("n2", "new")
        # A voter goes back to the released binary with what the new one has stored, and forward again.
        self.restart("n0", "released")
        self.restart("n3", "new")
        self.restart("n0", "new")

        runs = self.runs.values()
        self.wait(
            "no node has problems", lambda: [p for run in runs for p in run.node.status().get("problems", [])]
        )
        for run in runs:
            run.user.stop_publishing()
        self.await_delivery()


def check(released: str, new: str, order: str, keyed: bool) -> str:
    with tempfile.TemporaryDirectory() as scratch, Host(released) as old_host, Host(new) as new_host:
        cluster = Cluster({"released": old_host, "new": new_host}, order, keyed, Path(scratch))
        cluster.roll()
    for run in cluster.runs.values():
        run.user.close()
    diaries = [user.diary for user in cluster.load.users]
    found = [*cluster.load.errors, *islice(faults(order, diaries, cluster.load.causes), 10)]
    expect(not found, "\n  ".join(["promises were broken", *found]))
    return f"{sum(len(diary.got) for diary in diaries):,} deliveries to {len(diaries)} runs"
