"""Cursors under kill -9, and a large history on disk."""

from __future__ import annotations

import json
import os
import random
import shutil
import statistics
import subprocess
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness.client import Client, subscriber
from harness.judge import ONE_SEQUENCE, agree
from harness.nodes import Host, Node, await_members, free_address
from harness.waiting import eventually, expect

KILL_SECONDS = float(os.environ.get("KILL_SECONDS", 600))
ORDERS = {
    "none": [],
    "fifo": [],
    "causal": [],
    "total": ["--voters=n0,n1,n2"],
    "lamport": ["--group=n0,n1,n2"],
}
BATCH = 1000
MAX_REPEATED = 10_000
GB = 10**9


class Reader:
    """`rumord sub --cursor`, with a file for the output of each of its lives."""

    def __init__(self, host: Host, cursor: Path, servers: str) -> None:
        self._host, self._cursor = host, cursor
        self._command = ["sub", "a", "--json", f"--cursor={cursor}", f"--server={servers}"]
        self.outputs: list[Path] = []
        subprocess.run([host.binary, *self._command, "--count=0"], capture_output=True, check=True)
        self._start()

    def _start(self) -> None:
        self.outputs.append(self._cursor.with_suffix(f".{len(self.outputs)}"))
        with self.outputs[-1].open("wb") as output:
            self.process = self._host.spawn(
                self._host.binary, *self._command, stdout=output, stderr=subprocess.DEVNULL
            )

    def kill_and_start(self) -> None:
        expect(self.process.poll() is None, "a reader has ended by itself")
        self.process.kill()
        self.process.wait()
        self._start()

    def has_ended_with(self, payload: str) -> bool:
        return f'"{payload}"'.encode() in self.outputs[-1].read_bytes()

    def check(self, tally: Counter[str]) -> list[str]:
        """Checks every line, and returns the payloads without those that came again."""
        payloads: list[str] = []
        furthest: dict[str, int] = {}
        for output in self.outputs:
            # Only a sender's first line in each life may go back.
            latest: dict[str, int] = {}
            repeated = 0
            for event in map(json.loads, output.read_bytes().split(b"\n")[:-1]):
                expect("sender" in event, f"{output} has {event}")
                sender, had = event["sender"], furthest.get(event["sender"], 0)
                first, last = (event.get(end, event.get("seq")) for end in ("first", "last"))
                is_in_turn = first == latest[sender] + 1 if sender in latest else first <= had + 1
                expect(is_in_turn, f"{output} has {event} out of turn")
                latest[sender], furthest[sender] = last, max(had, last)
                if last <= had:
                    repeated += 1
                elif event["type"] == "gap":
                    tally["in gaps"] += last - had
                else:
                    payloads.append(event["payload"])
            expect(repeated <= MAX_REPEATED, f"{output} repeats {repeated} messages")
            tally["most repeated"] = max(tally["most repeated"], repeated)
        tally["lines"] += len(payloads)
        return payloads


class Victims:
    """Three nodes with disks and two readers, each of which is killed and started again at random."""

    def __init__(self, host: Host, order: str) -> None:
        self._host, self._order, self._dice = host, order, random.Random(order)
        self._scratch = Path(tempfile.mkdtemp(prefix=f"{order}-"))
        self._addresses = [free_address() for _ in range(3)]
        self._nodes = [self._start(index) for index in range(3)]
        await_members(self._nodes)
        self._readers = [
            Reader(host, self._scratch / f"cursor{first}", ",".join(self._addresses[first:]))
            for first in range(2)
        ]
        self.tally: Counter[str] = Counter()

    def _start(self, index: int) -> Node:
        flags = [f"--order={self._order}", *ORDERS[self._order], f"--join={','.join(self._addresses)}"]
        # A short retention, so that much has to come from the disks.
        flags += ["--retain=2s", "--retain-disk=1GB", f"--data-dir={self._scratch}/n{index}"]
        address = self._addresses[index]
        return self._host.node(f"--name=n{index}", *flags, bind=address, client=address)

    def _publish(self, payloads: list[str], server: str) -> bool:
        command = [self._host.binary, "pub", "a", "--confirm", f"--server={server}"]
        lines = "\n".join(payloads).encode()
        return subprocess.run(command, input=lines, capture_output=True).returncode == 0

    def _publish_until(self, end: float) -> tuple[set[str], set[str]]:
        """Returns the payloads that were confirmed, and those that may or may not have got out."""
        confirmed: set[str] = set()
        uncertain: set[str] = set()
        while time.monotonic() < end:
            payloads = [str(len(confirmed) + len(uncertain) + number) for number in range(BATCH)]
            is_confirmed = self._publish(payloads, random.choice(self._addresses))
            (confirmed if is_confirmed else uncertain).update(payloads)
            time.sleep(0.2)
        return confirmed, uncertain

    def _kill_some(self) -> None:
        if self._dice.random() < 0.5:
            self._dice.choice(self._readers).kill_and_start()
            self.tally["readers killed"] += 1
            return
        victims = self._dice.sample(range(3), self._dice.choice([1, 1, 1, 2, 3]))
        for index in victims:
            self._nodes[index].process.kill()
        time.sleep(self._dice.choice([0.1, 1, 8]) * self._dice.random())
        for index in victims:
            self._nodes[index].process.wait()
            self._nodes[index] = self._start(index)
        self.tally["nodes killed"] += len(victims)

    def play(self) -> None:
        end = time.monotonic() + KILL_SECONDS
        with ThreadPoolExecutor() as pool:
            publishing = pool.submit(self._publish_until, end)
            while time.monotonic() < end:
                time.sleep(5 * self._dice.random())
                self._kill_some()
        confirmed, uncertain = publishing.result()
        eventually("the end is confirmed", lambda: self._publish(["end"], self._addresses[0]))
        orders = [self._check(reader, confirmed, uncertain) for reader in self._readers]
        if self._order in ONE_SEQUENCE:
            expect(agree(*orders), f"the readers in {self._scratch} disagree on the order")
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _check(self, reader: Reader, confirmed: set[str], uncertain: set[str]) -> list[str]:
        eventually(f"the readers in {self._scratch} are at the end", lambda: reader.has_ended_with("end"))
        payloads = [payload for payload in reader.check(self.tally) if payload != "end"]
        read = set(payloads)
        expect(len(read) == len(payloads) and read <= confirmed | uncertain, f"{self._scratch} has strays")
        expect(confirmed <= read, f"{self._scratch} lacks {len(confirmed - read)} confirmed messages")
        return payloads


def kills(host: Host) -> str:
    """A cluster in each order, side by side, for ten minutes. One that fails leaves its files."""
    clusters = {order: Victims(host, order) for order in ORDERS}
    with ThreadPoolExecutor(len(clusters)) as pool:
        list(pool.map(Victims.play, clusters.values()))
    return "".join(f"\n  {order}: {dict(victims.tally)}" for order, victims in clusters.items())


def latencies(publisher: Client, reader: Client, seconds: float) -> str:
    """Of a message every 2 ms."""
    delays, end = [], time.monotonic() + seconds
    while (started := time.monotonic()) < end:
        publisher.publish(b"live", range(1), 100)
        reader.receive(range(1))
        delays.append(1000 * (time.monotonic() - started))
        time.sleep(0.002)
    return f"p50 {statistics.median(delays):.2f} ms and p99 {statistics.quantiles(delays, n=100)[98]:.2f} ms"


def large_history(host: Host) -> str:
    """Writes 10 GB in messages of 100 bytes, starts the node again, and replays beside live messages."""
    scratch = host.enter_context(tempfile.TemporaryDirectory())
    flags = ["--name=keeper", "--retain-disk=12GB", f"--data-dir={scratch}"]
    keeper, memory = host.node(*flags), []
    writer, burst = Client(keeper), b"PUB old 100\r\n%b\r\n" % (b"x" * 100) * 200_000
    for size in (1 * GB, 10 * GB):
        while keeper.metric("history_disk_bytes") < size:
            writer.send(burst)
            writer.sync()
        memory.append(f"{keeper.memory_mib('VmHWM'):.0f} MiB at {size // GB} GB")
    keeper.process.kill()
    keeper.process.wait()
    for path in Path(scratch, "history").iterdir():
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    started = time.monotonic()
    keeper = host.node(*flags)
    eventually("it is ready", lambda: keeper.status()["ready"])
    figures = [f"peak {' and '.join(memory)}", f"ready {time.monotonic() - started:.2f} s after kill -9"]
    peer = host.node(f"--join={keeper.gossip}")
    await_members([keeper, peer])
    publisher, reader = Client(peer), subscriber(keeper, b"live")
    figures.append(f"live {latencies(publisher, reader, 3)}")

    for node, count in ((keeper, 40_000_000), (peer, 10_000_000)):
        replay = [host.binary, "sub", "old", "--since=1h", f"--count={count}", f"--server={node.client}"]
        started = time.monotonic()
        process = host.spawn(*replay, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        live = latencies(publisher, reader, 2)
        expect(process.poll() is None and process.wait() == 0, "a replay has failed, or was over too soon")
        rate, peak = count / (time.monotonic() - started) / 1e6, node.memory_mib("VmHWM")
        source = "its own" if node is keeper else "a peer's"
        figures.append(f"{rate:.1f} M messages/s from {source} disk, live {live}, peak {peak:.0f} MiB")
    return "; ".join(figures)


SLOW = [kills, large_history]
