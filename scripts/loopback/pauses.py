"""Publishers that are paused for longer than their write time-out."""

from __future__ import annotations

import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

from harness.client import Client, Message, subscriber
from harness.nodes import Host, Node
from harness.waiting import eventually, expect

SIZE = 1000
PAUSE_SECONDS = 150
# Go's client writes this much at a time, and gives each write this long.
WRITE_BYTES = 32 << 10
WRITE_SECONDS = 60
# More than a subscriber's backlog or a stall's reserve, with the sockets and a pause's overflow on top.
MESSAGES = 150_000
# Publishers that share a slow subscriber's pace with the one under test, and what they send.
RIVALS = 9
FILLER = b"." * 10 * SIZE

# Publishes the numbers below MESSAGES to `flood` on a node, each padded with dots to SIZE, and flushes.
Publisher = Callable[[Node], None]
# Whether all went well, and the figures.
Outcome = tuple[bool, str]
Scene = Callable[[Host, Publisher], Outcome]


def payload(number: int) -> bytes:
    return (b"%d" % number).ljust(SIZE, b".")


def publish_like_go(node: Node) -> None:
    """Drops the rest of a write that times out, and writes on."""
    with closing(Client(node, lang="go")) as client:
        client.socket.settimeout(WRITE_SECONDS)
        buffer = bytearray()
        for number in range(MESSAGES):
            buffer += Message(b"flood", payload(number)).encode()
            if len(buffer) >= WRITE_BYTES:
                try:
                    client.send(buffer)
                except TimeoutError:
                    print("a write has timed out")
                buffer.clear()
        client.send(buffer)
        client.sync()


class Reader:
    """A subscriber that crawls until `is_quick` is set."""

    def __init__(self, node: Node) -> None:
        self.is_quick = threading.Event()
        self.client = subscriber(node, b"flood")
        self.client.socket.settimeout(PAUSE_SECONDS + 60)

    def count(self, total: Callable[[], int] = lambda: MESSAGES) -> tuple[int, int]:
        """The messages that came whole and in order, and the others."""
        good, bad, last = 0, 0, -1
        try:
            while last < total() - 1:
                body = self.client.message().payload
                digits = body.rstrip(b".")
                if digits.isdigit() and int(digits) > last and body == payload(int(digits)):
                    good, last = good + 1, int(digits)
                elif body != FILLER:
                    bad += 1
                if body == FILLER or last % 10 == 0:
                    self.is_quick.wait(0.1)
        except (TimeoutError, ConnectionError):
            pass
        return good, bad


def start_rivals(node: Node, stop: threading.Event) -> None:
    def rival() -> None:
        with suppress(OSError), closing(Client(node, lang="python3")) as client:
            client.socket.settimeout(None)
            while not stop.is_set():
                client.send(Message(b"flood", FILLER).encode())

    for _ in range(RIVALS):
        threading.Thread(target=rival, daemon=True).start()


def flood(node: Node, reader: Reader, publish: Publisher, resume: Callable[[], None]) -> Outcome:
    with ThreadPoolExecutor() as pool, closing(reader.client):
        counted, published = pool.submit(reader.count), pool.submit(publish, node)
        time.sleep(PAUSE_SECONDS)
        overflow = node.metric("client_overflow_bytes") / 2**20
        resume()
        failure = published.exception()
        good, bad = counted.result()
    report = f"{overflow:.0f} MiB of overflow; {MESSAGES - good} lost, {bad} torn or late"
    # Without overflow, the pause was too short to tell.
    is_good = overflow > 0 and good == MESSAGES and not bad and not failure
    return is_good, f"{report}; {failure}" if failure else report


def slow_subscriber(host: Host, publish: Publisher) -> Outcome:
    first, second = host.cluster(2)
    reader = Reader(second)
    start_rivals(first, reader.is_quick)
    return flood(first, reader, publish, reader.is_quick.set)


def stalled_cluster(host: Host, publish: Publisher) -> Outcome:
    data = host.enter_context(tempfile.TemporaryDirectory())
    voter, node = host.cluster(2, "--order=total", "--voters=n0", f"--data-dir={data}/{{}}")
    eventually("the node is ready", lambda: node.status()["ready"])
    reader = Reader(node)
    reader.is_quick.set()
    voter.process.send_signal(signal.SIGSTOP)
    return flood(node, reader, publish, lambda: voter.process.send_signal(signal.SIGCONT))


def stop_during_a_pause(host: Host, _: Publisher) -> Outcome:
    """What a PONG has covered is not confirmed while it is in the overflow, and outlives its node."""
    first, second = host.cluster(2)
    reader, flushed, total = Reader(second), 0, MESSAGES
    with ThreadPoolExecutor() as pool, closing(reader.client), closing(Client(first, lang="go")) as client:
        start_rivals(first, reader.is_quick)
        counted = pool.submit(reader.count, lambda: total)
        until = time.monotonic() + PAUSE_SECONDS
        while not first.metric("client_overflow_bytes"):
            expect(time.monotonic() < until, "the pause was too short to tell")
            client.send(b"".join(Message(b"flood", payload(flushed + at)).encode() for at in range(1000)))
            client.sync()
            flushed += 1000
        total = flushed
        confirm = [host.binary, "pub", "other", "", "--confirm", f"--server={first.client}"]
        is_confirmed = subprocess.run(confirm, check=False, capture_output=True).returncode == 0
        first.process.terminate()
        status = first.process.wait()
        reader.is_quick.set()
        good, bad = counted.result()
    report = f"confirmed early: {is_confirmed}; exit status {status}; {total - good} lost, {bad} torn"
    return not is_confirmed and status == 0 and good == total and not bad, report


SCENES: list[Scene] = [slow_subscriber, stalled_cluster, stop_during_a_pause]
