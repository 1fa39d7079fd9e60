"""Clients that could hurt each other, and requests that nobody answers."""

from __future__ import annotations

import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from harness.client import Client, subscriber
from harness.nodes import Host
from harness.waiting import expect

SIZE = 1000


def slow_subscriber(host: Host) -> str:
    """One client reads 250 kB/s of a subject that is published flat out, beside another's messages."""
    first, second = host.cluster(2)
    slow, other = subscriber(second, b"flood"), subscriber(second, b"other")
    flood, publisher = Client(first), Client(first)

    def publish_flood() -> None:
        with suppress(OSError):
            flood.publish(b"flood", range(1_000_000), SIZE)

    delays = []
    with ThreadPoolExecutor() as pool:
        pool.submit(publish_flood)
        reading = pool.submit(slow.receive, range(5000), 250_000)
        while not reading.done():
            started = time.monotonic()
            publisher.publish(b"other", range(1), 100)
            other.receive(range(1))
            delays.append(time.monotonic() - started)
            time.sleep(0.01)
        peak, cut_off = second.memory_mib("VmHWM"), second.metric("slow_consumers_total")
        first.process.kill()
        reading.result()
    expect(max(delays) < 1 and not cut_off, f"a message took {max(delays):.1f} s; {cut_off} were cut off")
    return f"the slowest of {len(delays):,} other messages took {max(delays):.3f} s; peak {peak:.0f} MiB"


def no_responders(host: Host) -> str:
    """Requests to nobody on 16 nodes, one after the other."""
    asker, delays = Client(host.cluster(16)[0], b"SUB inbox 1\r\n", headers=True, no_responders=True), []
    for _ in range(200):
        started = time.monotonic()
        asker.send(b"PUB nobody inbox 0\r\n\r\n")
        answer = asker.message()
        expect(answer.headers.startswith(b"NATS/1.0 503"), f"got {answer!r}")
        delays.append(1000 * (time.monotonic() - started))
    expect(max(delays) < 250, f"a 503 took {max(delays):.0f} ms")
    return f"a 503 took {statistics.median(delays):.0f} ms at the median, and {max(delays):.0f} ms at most"


ALL = [slow_subscriber, no_responders]
