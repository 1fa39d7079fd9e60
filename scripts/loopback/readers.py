"""Many readers of the history at once, and what they cost."""

from __future__ import annotations

import resource
import selectors
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from harness.client import Client, Message
from harness.nodes import Host, Node, await_members
from harness.waiting import eventually, expect

READERS = 1000
DURABLES = 200
FLOOD = 10_000_000
ROUNDS = 3
MB = 10**6
# The manual's figure for a node with the default retention, without full buffers.
MEMORY_MIB = 64 + 192


class Reader:
    """Takes messages as they come, and answers all that has a reply subject."""

    def __init__(self, node: Node, subject: bytes, start: bytes = b'"now"') -> None:
        self.client = Client(node, headers=True)
        self.client.send(Message(b"$RUMORD.start", start).encode() + b"SUB %b 1\r\n" % subject)
        self.numbers: list[int] = []
        self.gaps = 0
        self._unread = b""

    def serve(self) -> None:
        self._unread += self.client.socket.recv(1 << 16)
        answers, at = [], 0
        while (end := self._unread.find(b"\r\n", at)) >= 0:
            verb, *words = self._unread[at:end].split()
            after = end + 2 + (int(words[-1]) + 2 if verb.endswith(b"MSG") else 0)
            if after > len(self._unread):
                break
            if verb.endswith(b"MSG"):
                header_bytes = int(words.pop(-2)) if verb == b"HMSG" else 0
                answers += [Message(reply, b"").encode() for reply in words[2:-1]]
                self.gaps += words[0] == b"$RUMORD.gap"
                if not words[0].startswith(b"$"):
                    self.numbers.append(int(self._unread[end + 2 + header_bytes : after][:20]))
            expect(verb != b"-ERR", f"a reader has got {words}")
            answers += [b"PONG\r\n"] * (verb == b"PING")
            at = after
        self._unread = self._unread[at:]
        if answers:
            self.client.send(b"".join(answers))


@contextmanager
def serving(readers: list[Reader]) -> Iterator[None]:
    stopped, selector = threading.Event(), selectors.DefaultSelector()
    for reader in readers:
        selector.register(reader.client.socket, selectors.EVENT_READ, reader)

    def serve() -> None:
        while not stopped.is_set():
            for key, _ in selector.select(0.1):
                key.data.serve()
            # Many are then served in one go, which leaves the cores to the nodes.
            time.sleep(0.01)

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()
        selector.close()
        for reader in readers:
            reader.client.close()


def _flood(host: Host, count: int) -> float:
    """The flood's messages a second beside so many readers."""
    source, node = host.cluster(2)
    names = [b"durable.d%d" % number if number < DURABLES else b"history" for number in range(count)]
    readers = [Reader(node, b"$RUMORD.%b.quiet.%d" % (name, number)) for number, name in enumerate(names)]
    eventually("all read", lambda: node.status()["history"]["readers"] == count)
    command = [host.binary, "sub", "flood", f"--count={FLOOD}", f"--server={node.client}"]
    sink = host.spawn(*command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    assert sink.stderr is not None
    sink.stderr.readline()
    writer, due = Client(source), list(range(5))
    burst = b"PUB flood 100\r\n%b\r\n" % (b"x" * 100) * (FLOOD // READERS // len(due))
    with serving(readers):
        started = time.monotonic()
        for turn in due:
            for number in range(READERS):
                writer.send(burst + Message(b"quiet.%d" % number, b"%d" % turn).encode())
        expect(sink.wait() == 0, "the flood has not arrived")
        rate = FLOOD / (time.monotonic() - started)
        eventually("all have all", lambda: all(each.gaps or due[-1] in each.numbers for each in readers))
        expect(all(each.numbers == due and not each.gaps for each in readers), "a reader has lost messages")
    for each in (source, node):
        each.process.kill()
    return rate


def quiet_readers(host: Host) -> str:
    """A flood at full speed, alone and beside readers that each have a quiet subject."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
    rates = [[_flood(host, count) for count in (0, READERS)] for _ in range(ROUNDS)]
    alone, shares = statistics.median(rate for rate, _ in rates), sorted(b / a for a, b in rates)
    expect(statistics.median(shares) >= 0.8, f"the flood keeps only {shares} of its rate")
    kept = ", ".join(f"{share:.0%}" for share in shares)
    return f"{alone / 1e6:.1f} M messages/s alone, and {kept} of that beside {READERS:,} readers; no loss"


def _keeper(host: Host) -> Node:
    scratch = host.enter_context(tempfile.TemporaryDirectory())
    return host.node("--retain-disk=1GB", f"--data-dir={scratch}")


def many_replays(host: Host) -> str:
    """1,000 cursors and 256 durable subscriptions begin to replay the same 100 MB at once."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
    node = _keeper(host)
    durables = [b"$RUMORD.durable.d%d.old" % number for number in range(256)]
    for subject in durables:
        Client(node, b"SUB %b 1\r\n" % subject).close()
    writer = Client(node)
    writer.publish(b"old", range(100_000), 1000)
    writer.sync()
    readers = [Reader(node, subject) for subject in durables]
    readers += [Reader(node, b"$RUMORD.history.old", b'"all"') for _ in range(READERS)]
    with serving(readers):
        eventually("all are under way", lambda: all(len(each.numbers) >= 2000 for each in readers))
    expect(all(each.numbers == list(range(len(each.numbers))) for each in readers), "messages are missing")
    peak = node.memory_mib("VmHWM")
    expect(peak <= MEMORY_MIB, f"the node has taken {peak:.0f} MiB")
    return f"peak {peak:.0f} MiB"


def rare_subject(host: Host) -> str:
    """Ten messages are replayed from among 200 MB on a peer's disk."""
    keeper = _keeper(host)
    writer = Client(keeper)
    for number in range(10):
        writer.publish(b"rare", range(number, number + 1), 10)
        writer.publish(b"common", range(20_000), 1000)
    writer.sync()
    # An edge node makes no copy of its own.
    edge = host.node(f"--join={keeper.gossip}", "--edge")
    await_members([keeper, edge])
    started = time.monotonic()
    lines = host.run("sub", "rare", "--since=all", "--count=10", on=edge).split()
    took, sent = time.monotonic() - started, keeper.metric("history_sent_bytes_total")
    expect(list(map(int, lines)) == list(range(10)), f"the replay is {lines}")
    expect(sent < 4 * MB, f"{sent:.0f} bytes have crossed the network")
    return f"{sent / 1000:.0f} kB crossed the network, in {took:.2f} s"


ALL = [quiet_readers, many_replays, rare_subject]
