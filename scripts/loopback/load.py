"""Heavy traffic beside a thin link or a failing relay."""

from __future__ import annotations

import signal
import time
from concurrent.futures import ThreadPoolExecutor

from harness.client import Client, subscriber
from harness.nodes import Host, Node
from harness.waiting import eventually, expect

from .lan import Machine, cluster, lan, on_hub

SIZE = 1000
THIN_BYTES_PER_SECOND = 250_000


def with_thin_link(host: Host, *flags: str) -> tuple[list[Node], Machine]:
    """Five nodes, of which the last is behind 2 Mbit/s and has these flags."""
    *fast, slow = lan(host, 5)
    nodes = cluster(fast)
    limit = "root tbf rate 2mbit burst 4k limit 64k"
    on_hub(f"tc qdisc add dev h{slow.number} {limit}")
    slow.run(f"tc qdisc add dev eth0 {limit}")
    nodes.append(slow.node(f"--join={fast[0].gossip}", *flags))
    await_profiles(nodes)
    return nodes, slow


def await_profiles(nodes: list[Node]) -> None:
    def knows_all(node: Node) -> bool:
        return sum(bool(member["features"]) for member in node.status()["members"]) == len(nodes)

    eventually("the profiles spread", lambda: all(map(knows_all, nodes)))


def publish_steadily(node: Node, per_second: int, seconds: int) -> None:
    client, started, batch = Client(node), time.monotonic(), per_second // 100
    for tick in range(100 * seconds):
        time.sleep(max(0.0, started + tick / 100 - time.monotonic()))
        client.publish(b"a", range(tick * batch, (tick + 1) * batch), SIZE)
    client.sync()


def longest_delay(reader: Client, per_second: int, seconds: int) -> float:
    """Of the messages of `publish_steadily`, which begins now."""
    started, batch, longest = time.monotonic(), per_second // 100, 0.0
    for tick in range(100 * seconds):
        reader.receive(range(tick * batch, (tick + 1) * batch))
        longest = max(longest, time.monotonic() - started - tick / 100)
    return longest


def beside_thin_link(host: Host, per_second: int, *flags: str) -> tuple[Node, str]:
    nodes, _ = with_thin_link(host, *flags)
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(longest_delay, subscriber(nodes[1], b"a"), per_second, 30)
        publish_steadily(nodes[0], per_second, 30)
        delay = reading.result()
    expect(delay < 2, f"the fast nodes fell {delay:.1f} s behind")
    share = nodes[4].metric("delivered_total") * SIZE / 30 / THIN_BYTES_PER_SECOND
    return nodes[
        4
    ], f"a fast node was at most {delay:.2f} s behind; the slow one used {share:.0%} of its link"


def slow_node(host: Host) -> str:
    """1 MB/s for 30 s, while one of five nodes is behind 2 Mbit/s."""
    slow, figures = beside_thin_link(host, 1000)
    expect(slow.metric("lagging") and not slow.metric("gaps_total"), "it does not lag, or has a gap")
    return figures


def edge_node(host: Host) -> str:
    """The same at 4 MB/s, twice the retention in all, with --edge."""
    slow, figures = beside_thin_link(host, 4000, "--edge")
    expect(slow.metric("gaps_total"), "it had no gap")
    return figures


def catch_up(host: Host) -> str:
    """The node behind 2 Mbit/s is cut off while 8 MB are published."""
    nodes, slow = with_thin_link(host)
    reader = subscriber(nodes[4], b"a")
    slow.drop("")
    publish_steadily(nodes[0], 4000, 2)
    slow.heal()
    healed = time.monotonic()
    reader.receive(range(8000))
    share = 8000 * SIZE / (time.monotonic() - healed) / THIN_BYTES_PER_SECOND
    expect(share >= 0.8, f"it caught up at {share:.0%} of its link")
    return f"caught up at {share:.0%} of its link"


def failing_relay(host: Host) -> str:
    """Under 3 MB/s, one of eight nodes is killed, and another frozen."""
    nodes = host.cluster(8)
    await_profiles(nodes)
    with ThreadPoolExecutor(len(nodes)) as pool:
        readers = [subscriber(node, b"a") for node in nodes[1:6]]
        readings = [pool.submit(longest_delay, reader, 3000, 16) for reader in readers]
        publishing = pool.submit(publish_steadily, nodes[0], 3000, 16)
        for node, fault in ((nodes[6], signal.SIGKILL), (nodes[7], signal.SIGSTOP)):
            time.sleep(4)
            node.process.send_signal(fault)
        publishing.result()
        delay = max(reading.result() for reading in readings)
    expect(delay < 1, f"a message took {delay:.1f} s")
    return f"the slowest message took {delay:.2f} s"


ALL = [slow_node, edge_node, catch_up, failing_relay]
