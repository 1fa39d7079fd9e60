"""A cluster's life, played through with the real scripts/deploy and checked at each step."""

from __future__ import annotations

import json
import stat
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fleet.text import say

from .lab import Lab
from .ledger import Ledger
from .readers import Readers
from .system import LabError, processes_in, wait_for
from .traffic import Traffic

MIN_HOSTS = 3
_DEPLOY = Path(__file__).resolve().parent.parent / "deploy"
_PATIENCE_SECONDS = 120
_MESSAGES_PER_STEP = 100
_LOSS = 0.1
# All hosts share this machine, and probes that came faster would queue for its CPUs.
_PROBE_MS_PER_HOST = 0.25


class Rehearsal:
    def __init__(self, lab: Lab, binary: Path, probes: int) -> None:
        self._lab = lab
        self._binary = binary
        self._probes = probes
        self._hosts = lab.numbers()
        # One on each side of the partition, and a third so that causes can be overtaken.
        self._publishers = {1, 2, self._hosts[-1]}
        self.steps_passed = 0

    def play(self) -> None:
        self._up()
        self._reach_with_and_without_loss()
        readers = Readers(self._lab, self._binary, _PATIENCE_SECONDS)
        traffic = Traffic(self._lab.network, self._hosts, self._publishers)
        try:
            self._under_traffic(traffic)
            with self._step("the reader with a cursor on each host has lost nothing"):
                traffic.wait_for(readers.outstanding, _PATIENCE_SECONDS)
        finally:
            traffic.stop()
            readers.stop()
        self._down()

    def play_reach_only(self) -> None:
        with self._step("up"):
            self._deploy("up", "--binary", str(self._binary))
        self._reach_with_and_without_loss()

    def _reach_with_and_without_loss(self) -> None:
        with self._step("reach"):
            self._reach()
        with self._step(f"reach at {_LOSS:.0%} loss"), self._loss():
            self._reach()

    def _up(self) -> None:
        config = self._write("settings.toml", b'order = "causal"\nretain-disk = "64MB"\n')
        binary = ["--binary", str(self._binary)]
        names = self._lab.host_list.read_text().splitlines(keepends=True)
        with self._step("a dry run changes nothing"):
            self._deploy("up", *binary, "--dry-run")
            _expect(not self._files(), "the dry run left files")
        with self._step("up, on all hosts but the last, and on one that is not there"):
            fewer = self._write("fewer-hosts", "".join([*names[:-1], "h1:2222\n"]).encode())
            progress = self._deploy("up", *binary, "--config", str(config), hosts=fewer, status=1).stderr
            _expect(progress.endswith("trouble on h1:2222\n"), f"the wrong hosts were named:\n{progress}")
        with self._step("up adds the last host, and restarts no other"):
            before = self._nodes()
            self._deploy("up", *binary)
            _expect(before < self._nodes(), "a running node was restarted")
            self._deploy("status")
            modes = {stat.S_IMODE(path.stat().st_mode) for path in self._files("keys")}
            _expect(modes == {0o600}, "a key file is open to other users")
        with self._step("a second up changes nothing"):
            stamps = self._stamps()
            self._deploy("up", *binary)
            _expect(self._stamps() == stamps, "files were written again")

    def _under_traffic(self, traffic: Traffic) -> None:
        traffic.settle(_PATIENCE_SECONDS)
        with self._step("delivery and causal order"), self._publishing(traffic):
            pass
        with self._step(f"the same at {_LOSS:.0%} loss"), self._loss(), self._publishing(traffic):
            pass
        with self._step("a partition and its healing"), self._publishing(traffic):
            self._sit_out_partition(traffic)
        with self._step("rotate-key, under traffic"), self._publishing(traffic):
            before = self._keys()
            self._deploy("rotate-key")
            _expect(len(self._keys()) == 1 and self._keys() != before, "the hosts do not hold one new key")
        _expect(len(traffic.ledger.clients) == len(self._hosts), "a node dropped its client")
        # Bytes after its end make another file of the same program.
        newer = self._write("rumord.newer", self._binary.read_bytes() + b"newer")
        with self._step("a failing upgrade is rolled back, under traffic"), self._publishing(traffic):
            self._failing_upgrade(newer)
        with self._step("upgrade, under traffic"), self._publishing(traffic):
            pids = self._nodes()
            self._deploy("upgrade", "--binary", str(newer))
            _expect(not pids & self._nodes(), "a node was not restarted")
            sizes = {path.stat().st_size for path in self._files("rumord")}
            _expect(sizes == {newer.stat().st_size}, "a host has the old binary")
        print(f"  {traffic.ledger.deliveries} deliveries checked", flush=True)

    def _sit_out_partition(self, traffic: Traffic) -> None:
        side = list(self._hosts[: len(self._hosts) // 2])

        def obstacle() -> str | None:
            # Each half must give the other up, or healing would be mere repair.
            rows = json.loads(self._deploy("status", "--json", status=None).stdout)["hosts"]
            halves = [len(side) if host in side else len(self._hosts) - len(side) for host in self._hosts]
            return None if [row.get("members") for row in rows] == halves else f"the halves hold on: {rows}"

        def unhealed() -> str | None:
            status = self._deploy("status", status=None)
            return f"it has not healed:\n{status.stdout}" if status.returncode != 0 else None

        def stalled(ledger: Ledger) -> str | None:
            for publisher in (client for client in ledger.clients if client.host in self._publishers):
                for client in ledger.clients:
                    is_near = (client.host in side) == (publisher.host in side)
                    is_current = client.received.get(publisher.name, 0) > sent[publisher.name]
                    if is_near != is_current:
                        return f"{client.name} {'misses' if is_near else 'hears'} {publisher.name}"
            return None

        self._lab.network.set_partition(side)
        wait_for(obstacle, _PATIENCE_SECONDS)
        with traffic.lock:
            sent = {client.name: client.sent for client in traffic.ledger.clients}
        traffic.wait_for(stalled, _PATIENCE_SECONDS)
        self._lab.network.set_partition([])
        wait_for(unhealed, _PATIENCE_SECONDS)

    def _failing_upgrade(self, newer: Path) -> None:
        # Valid settings with which no node can start: sshd has that port.
        config = self._write("broken.toml", b'order = "causal"\nhttp = "127.0.0.1:22"\n')
        configs, pids = self._read_all("rumord.toml"), self._nodes()
        progress = self._deploy("upgrade", "--binary", str(newer), "--config", str(config), status=1).stderr
        _expect("h1: rolled back and ready" in progress, f"there was no roll-back:\n{progress}")
        _expect(self._read_all("rumord.toml") == configs, "a host kept the broken config")
        sizes = {path.stat().st_size for path in self._files("rumord")}
        _expect(sizes == {self._binary.stat().st_size}, "a host kept the new binary")
        _expect(len(pids - self._nodes()) == 1, "the upgrade went past its first host")

    def _down(self) -> None:
        with self._step("down"):
            _expect(len(self._nodes()) == len(self._hosts), "a node has stopped by itself")
            self._deploy("down")
            _expect(not self._nodes(), "a node is still running")
        with self._step("down --purge spares a process that has taken over a node's id"):
            # Process 1 is the host's sshd.
            for path in self._files("log"):
                path.with_name("pid").write_text("1 another-boot 0\n")
            self._deploy("down", "--purge")
            self._deploy("logs")
            _expect(not self._files(), "files are left")

    def _reach(self) -> None:
        interval_ms = max(10, round(len(self._hosts) * _PROBE_MS_PER_HOST))
        flags = ["--json", "--messages", str(self._probes), "--interval-ms", str(interval_ms)]
        report = json.loads(self._deploy("reach", *flags).stdout)
        _expect(report["nodes"] == len(self._hosts) and report["reach"] == 1, f"nodes were missed: {report}")
        latency = ", ".join(f"{name} {report['latency_ms'][name]:.1f} ms" for name in ("p50", "p99"))
        print(f"  push reach {report['push_reach']:.2%}, reach {report['reach']:.2%}, {latency}", flush=True)

    @contextmanager
    def _step(self, title: str) -> Iterator[None]:
        say(f"{title} ...")
        start = time.monotonic()
        yield
        self.steps_passed += 1
        print(f"ok: {title} ({time.monotonic() - start:.1f} s)", flush=True)

    @contextmanager
    def _loss(self) -> Iterator[None]:
        self._lab.network.set_loss(_LOSS)
        yield
        _expect(self._lab.network.lost_packets() > 0, "the network lost nothing")
        self._lab.network.set_loss(0)

    @contextmanager
    def _publishing(self, traffic: Traffic) -> Iterator[None]:
        """Publishes during the block and for a while after, then checks that everything arrived."""

        def accepted(ledger: Ledger) -> int:
            return sum(client.accepted for client in ledger.clients)

        traffic.publishing = True
        yield
        goal = accepted(traffic.ledger) + _MESSAGES_PER_STEP
        traffic.wait_for(
            lambda ledger: "publishers are stuck" if accepted(ledger) < goal else None, _PATIENCE_SECONDS
        )
        traffic.settle(_PATIENCE_SECONDS)

    def _deploy(
        self, command: str, *flags: str, hosts: Path | None = None, status: int | None = 0
    ) -> subprocess.CompletedProcess[str]:
        lab = self._lab
        arguments = [command, str(hosts or lab.host_list), "-F", str(lab.ssh_config), *flags]
        result = subprocess.run([sys.executable, str(_DEPLOY), *arguments], capture_output=True, text=True)
        complaint = f"deploy {command} exited with {result.returncode}:\n{result.stdout}{result.stderr}"
        _expect(status in (None, result.returncode), complaint)
        return result

    def _nodes(self) -> set[int]:
        """The ids of the node processes on all hosts."""
        processes = processes_in(self._lab.network.namespaces())
        return {pid for pid, command in processes.items() if command == "rumord"}

    def _files(self, name: str = "*") -> list[Path]:
        return [path for host in self._hosts for path in self._lab.node_directory(host).glob(name)]

    def _read_all(self, name: str) -> dict[Path, str]:
        return {path: path.read_text() for path in self._files(name)}

    def _stamps(self) -> dict[Path, int]:
        return {path: path.stat().st_ctime_ns for path in self._files() if path.name != "log"}

    def _keys(self) -> set[str]:
        return {
            line for text in self._read_all("keys").values() for line in text.splitlines() if line[0] != "#"
        }

    def _write(self, name: str, content: bytes) -> Path:
        (self._lab.directory / name).write_bytes(content)
        return self._lab.directory / name


def _expect(holds: bool, complaint: str) -> None:
    if not holds:
        raise LabError(complaint)
