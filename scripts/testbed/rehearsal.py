"""A cluster's life, played through with the real scripts/deploy and checked at each step."""

from __future__ import annotations

import json
import stat
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from harness.traffic import Traffic
from harness.waiting import expect, wait_for

from . import mistakes, package, upgrades
from .lab import Lab
from .operator import Operator
from .readers import Readers

MIN_HOSTS = 3

_LOSS = 0.1
# All hosts share this machine, and probes that came faster would queue for its CPUs.
_PROBE_MS_PER_HOST = 0.25
_SETTINGS = 'order = "causal"\nretain-disk = "64MB"\n'


class Rehearsal(Operator):
    def __init__(self, lab: Lab, binary: Path, probes: int) -> None:
        super().__init__(lab)
        self._binary = binary
        self._probes = probes
        # One on each side of the partition, and a third so that causes can be overtaken.
        self._publishers = {1, 2, self.hosts[-1]}

    def play(self, released: Path) -> None:
        mistakes.play(self, self._binary)
        upgrades.play(self, self._binary, released)
        self._up()
        self._reach_with_and_without_loss()
        with (
            closing(Readers(self.lab, self._binary)) as readers,
            Traffic(self.lab.network, self.hosts, self._publishers, "causal") as traffic,
        ):
            self._under_traffic(traffic)
            with self.step("the reader with a cursor on each host has lost nothing"):
                traffic.wait_for(lambda: readers.outstanding(traffic.judge))
            print(f"  {traffic.deliveries} deliveries checked", flush=True)
        self._down()
        if self.logins[0].startswith("root@"):
            package.play(self, self._binary, released)

    def play_reach_only(self) -> None:
        with self.step("up"):
            self.deploy("up", "--binary", self._binary)
        self._reach_with_and_without_loss()

    def _reach_with_and_without_loss(self) -> None:
        with self.step("reach"):
            self._reach()
        with self.step(f"reach at {_LOSS:.0%} loss"), self._loss():
            self._reach()

    def _up(self) -> None:
        config, binary = self.write("settings.toml", _SETTINGS), self._binary
        with self.step("a dry run changes nothing"), self.harmless():
            self.deploy("up", "--binary", binary, "--dry-run")
        with self.step("up, on all hosts but the last, and on one that is not there"):
            fewer = [*self.logins[:-1], "h1:2222"]
            self.deploy(
                "up",
                "--binary",
                binary,
                "--config",
                config,
                hosts=fewer,
                status=1,
                says="trouble on h1:2222\n",
            )
        with self.step("up adds the last host, and restarts no other"):
            before = self.nodes()
            self.deploy("up", "--binary", binary)
            expect(before < self.nodes(), "a running node was restarted")
            self.deploy("status")
            modes = {stat.S_IMODE(path.stat().st_mode) for path in self.files("keys")}
            expect(modes == {0o600}, "a key file is open to other users")
        with self.step("a second up changes nothing"), self.harmless():
            self.deploy("up", "--binary", binary)

    def _under_traffic(self, traffic: Traffic) -> None:
        with self.step("delivery and causal order"), traffic.publishing():
            pass
        with self.step(f"the same at {_LOSS:.0%} loss"), self._loss(), traffic.publishing():
            pass
        with self.step("a partition and its healing"), traffic.publishing():
            self._sit_out_partition(traffic)
        with self.step("rotate-key, under traffic"), traffic.publishing():
            before = self.keys()
            self.deploy("rotate-key")
            expect(len(self.keys()) == 1 and self.keys() != before, "the hosts do not hold one new key")
        expect(len(traffic.judge.parties) == len(self.hosts), "a node dropped its client")
        with self.step("a change of config alone, under traffic"), traffic.publishing():
            pids, config = self.nodes(), self.write("settings.toml", _SETTINGS + 'retain = "6m"\n')
            progress = self.deploy("upgrade", "--config", config).stderr
            expect("building" not in progress and not pids & self.nodes(), f"that went wrong:\n{progress}")
            expect(
                all("6m" in each for each in self.read_all("rumord.toml").values()),
                "a host has the old config",
            )
        # Bytes after its end make another file of the same program.
        newer = self.write("rumord.newer", self._binary.read_bytes() + b"newer")
        with self.step("a failing upgrade is rolled back, under traffic"), traffic.publishing():
            self._failing_upgrade(newer)
        with self.step("a rolling upgrade, under traffic"), traffic.publishing():
            pids = self.nodes()
            self.deploy("upgrade", "--binary", newer, says="upgraded and ready")
            expect(not pids & self.nodes(), "a node was not restarted")
            expect(self.all_have(newer), "a host has the old binary")

    def _sit_out_partition(self, traffic: Traffic) -> None:
        side = list(self.hosts[: len(self.hosts) // 2])

        def obstacle() -> str | None:
            # Each half must give the other up, or healing would be mere repair.
            rows = json.loads(self.deploy("status", "--json", status=None).stdout)["hosts"]
            halves = [len(side) if host in side else len(self.hosts) - len(side) for host in self.hosts]
            return None if [row.get("members") for row in rows] == halves else f"the halves hold on: {rows}"

        def unhealed() -> str | None:
            status = self.deploy("status", status=None)
            return f"it has not healed:\n{status.stdout}" if status.returncode != 0 else None

        def stalled() -> str | None:
            for origin in self._publishers:
                publisher, _ = traffic.connected[origin]
                for host, (party, _) in traffic.connected.items():
                    is_near = (host in side) == (origin in side)
                    if is_near != (party.latest.get(publisher.name, 0) > sent[publisher.name]):
                        return f"{party.name} {'misses' if is_near else 'hears'} {publisher.name}"
            return None

        self.lab.network.set_partition(side)
        wait_for(obstacle)
        with traffic.lock:
            sent = {party.name: party.sent for party in traffic.judge.parties}
        traffic.wait_for(stalled)
        self.lab.network.set_partition([])
        wait_for(unhealed)

    def _failing_upgrade(self, newer: Path) -> None:
        # Valid settings with which no node can start: only root may take that port.
        config = self.write("broken.toml", _SETTINGS + 'retain = "6m"\nhttp = "127.0.0.1:80"\n')
        configs, pids = self.read_all("rumord.toml"), self.nodes()
        logs = self.read_all("log")
        flags: list[str | Path] = ["--binary", newer, "--config", config]
        self.deploy("upgrade", *flags, status=1, says="h1: rolled back and ready")
        expect(len(pids - self.nodes()) == 1, "the upgrade went past its first host")
        # The first host may have the journal in place of a log.
        last = f"h{self.hosts[-1]}"
        self.deploy("upgrade", *flags, "--only", last, status=1, says=f"{last}: rolled back and ready")
        expect(self.read_all("rumord.toml") == configs, "a host kept the broken config")
        expect(self.all_have(self._binary), "a host kept the new binary")
        for path, log in logs.items():
            kept = "".join(each.read_text() for each in path.parent.glob("log*"))
            expect(log in kept, f"the roll-back has cost {path}")

    def _down(self) -> None:
        with self.step("down"):
            expect(len(self.nodes()) == len(self.hosts), "a node has stopped by itself")
            self.deploy("down")
            expect(not self.nodes(), "a node is still running")
        with self.step("down --purge spares a process that has taken over a node's id"):
            # Process 1 is the host's sshd.
            for path in self.files("log"):
                path.with_name("pid").write_text("1 another-boot 0\n")
            self.deploy("down", "--purge", "--force")
            self.deploy("logs")
            expect(not self.files(), "files are left")

    def _reach(self) -> None:
        interval_ms = max(10, round(len(self.hosts) * _PROBE_MS_PER_HOST))
        flags = ["--json", "--messages", str(self._probes), "--interval-ms", str(interval_ms)]
        report = json.loads(self.deploy("reach", *flags).stdout)
        expect(report["nodes"] == len(self.hosts) and report["reach"] == 1, f"nodes were missed: {report}")
        latency = ", ".join(f"{name} {report['latency_ms'][name]:.1f} ms" for name in ("p50", "p99"))
        print(f"  push reach {report['push_reach']:.2%}, reach {report['reach']:.2%}, {latency}", flush=True)

    @contextmanager
    def _loss(self) -> Iterator[None]:
        self.lab.network.set_loss(_LOSS)
        yield
        expect(self.lab.network.lost_packets() > 0, "the network lost nothing")
        self.lab.network.set_loss(0)
