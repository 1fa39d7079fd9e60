"""Sizes and faults that are too slow, or need too many rights, for `cargo test`."""

from __future__ import annotations

import json
import random
import resource
import signal
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness.client import Client, subscriber
from harness.nodes import Host, Node, await_members
from harness.system import run
from harness.waiting import eventually, expect

from .lan import NETWORK, cluster, lan

MIB = 1 << 20
TEN_TIMES_RETENTION = 640 * MIB


def reach(host: Host) -> str:
    """Push reach of 48 processes at 10% loss, beside the simulator's."""
    figures = []
    for spread in ("rings", "independent"):
        common = [f"--spread={spread}", "--order=none", "--no-repair"]
        with Host(host.binary) as own:
            nodes = own.cluster(48, "--inject-loss=0.1", *common)
            live = json.loads(own.run("reach", "--messages=1000", "--json", f"--server={nodes[7].client}"))
        sim = json.loads(host.run("sim", "--nodes=48", "--messages=5000", "--loss=0.1", "--json", *common))
        low, high = (live["intervals"]["push_reach"][end] for end in ("low", "high"))
        gap = abs(live["push_reach"] - sim["push_reach"])
        expect(gap < 0.015, f"{spread} differs from the simulator by {gap:.1%}")
        figures.append(
            f"{spread} {live['push_reach']:.2%} ({low:.2%} to {high:.2%}), sim {sim['push_reach']:.2%}"
        )
    return "; ".join(figures)


def idle(host: Host) -> str:
    """Memory and traffic of an idle cluster of 64, then the time until all see a kill -9."""
    nodes = host.cluster(64)
    time.sleep(10)
    before = sum(node.metric("sent_bytes_total") for node in nodes)
    time.sleep(20)
    rate = (sum(node.metric("sent_bytes_total") for node in nodes) - before) / 20 / len(nodes)
    memory = max(node.memory_mib("VmRSS") for node in nodes)
    nodes.pop().process.kill()
    seconds = eventually("all see it dead", lambda: all(node.members("dead") for node in nodes))
    return f"at most {memory:.1f} MiB resident, {rate:.0f} B/s a node; a crash seen by all in {seconds:.1f} s"


def flood(nodes: list[Node], total: int, size: int, slowest: float = float("inf")) -> str:
    numbers = range(total // size)
    subscribers, publisher = [subscriber(node, b"a") for node in nodes[1:]], Client(nodes[0])
    started = time.monotonic()
    with ThreadPoolExecutor(len(nodes)) as pool:
        jobs = [pool.submit(client.receive, numbers) for client in subscribers[:-1]]
        jobs.append(pool.submit(publisher.publish, b"a", numbers, size))
        subscribers[-1].receive(numbers, slowest)
        for job in jobs:
            job.result()
    return f"{total // MIB} MiB whole in {time.monotonic() - started:.0f} s; {costs(nodes)}"


def costs(nodes: list[Node]) -> str:
    expect(not any(node.metric("gaps_total") for node in nodes), "there was a gap")
    repair, sent = (
        sum(node.metric(f"{kind}_bytes_total") for node in nodes) for kind in ("repair_sent", "sent")
    )
    peak = max(node.memory_mib("VmHWM") for node in nodes)
    return f"no gap, peak {peak:.0f} MiB, repair {repair / sent:.1%} of bytes sent"


def slow_reader(host: Host) -> str:
    """A flat-out publisher, and one subscriber that reads 16 MiB/s."""
    return flood(host.cluster(5), TEN_TIMES_RETENTION, 4096, 16 * MIB)


def thin_link(host: Host) -> str:
    """A flat-out publisher, and one node behind 10 Mbit/s."""
    nodes = host.cluster(4)
    host.callback(run, "tc", "qdisc", "del", "dev", "lo", "root")
    match = f"match ip protocol 17 0xff match ip dport {nodes[-1].gossip.split(':')[1]} 0xffff"
    shaping = [
        "qdisc add dev lo root handle 1: htb",
        "class add dev lo parent 1: classid 1:1 htb rate 10mbit quantum 1500",
        "qdisc add dev lo parent 1:1 tbf rate 10mbit burst 16k latency 100ms",
        f"filter add dev lo parent 1: protocol ip u32 {match} flowid 1:1",
    ]
    run("tc", "-batch", "-", stdin="\n".join(shaping) + "\n")
    return flood(nodes, TEN_TIMES_RETENTION, 4096)


def small_buffer(host: Host) -> str:
    """Messages of 1 MiB, flat out, through the 208 KiB socket buffer of a stock kernel."""
    return flood(host.cluster(8, "--socket-buffer=104KiB"), 128 * MIB, MIB)


def all_publish(host: Host) -> str:
    """Eight nodes publish flat out, ten times the retention in all."""
    nodes, each = host.cluster(8), TEN_TIMES_RETENTION // 8 // 1024
    with ThreadPoolExecutor(len(nodes)) as pool:
        clients = [Client(node) for node in nodes]
        list(pool.map(lambda client: client.publish(b"a", range(each), 1024), clients))
    eventually("all is delivered", lambda: all(node.metric("delivered_total") == 8 * each for node in nodes))
    return costs(nodes)


def partition(host: Host) -> str:
    """Two halves of six nodes are cut apart for 20 s, while both publish; then one is frozen."""
    nodes = cluster(lan(host, 6), "--order=causal")
    readers = [subscriber(nodes[4], b"left"), subscriber(nodes[1], b"right")]
    NETWORK.set_partition([1, 2, 3])
    Client(nodes[0]).publish(b"left", range(1000), 100)
    Client(nodes[5]).publish(b"right", range(1000), 100)
    time.sleep(20)
    expect(all(len(node.members("dead")) == 3 for node in nodes), "the halves still see each other")
    NETWORK.set_partition([])
    healed = time.monotonic()
    for reader in readers:
        reader.receive(range(1000))
    after_partition = time.monotonic() - healed

    await_members(nodes)
    nodes[4].process.send_signal(signal.SIGSTOP)
    Client(nodes[0]).publish(b"left", range(1000, 2000), 100)
    time.sleep(20)
    nodes[4].process.send_signal(signal.SIGCONT)
    woken = time.monotonic()
    readers[0].receive(range(1000, 2000))
    after_freeze = time.monotonic() - woken
    expect(len(nodes[4].members("alive")) == 6, "the frozen node accused another")
    return f"caught up {after_partition:.1f} s after the partition, and {after_freeze:.1f} s after SIGSTOP"


def await_leader(voters: list[Node]) -> Node:
    """The leader, once all voters have named it for two seconds: the first elections may overlap."""
    views: list[set[str]] = []

    def settled() -> bool:
        views.append({voter.status()["leader"] for voter in voters})
        return len(views) >= 40 and len(set().union(*views[-40:])) == 1 and all(views[-1])

    eventually("one voter leads", settled)
    return next(voter for voter in voters if voter.name in views[-1])


def failover(host: Host) -> str:
    """From kill -9 of the leader of three voters to the next delivery, ten times."""
    pauses = []
    for _ in range(10):
        with tempfile.TemporaryDirectory() as scratch, Host(host.binary) as own:
            nodes = own.cluster(5, "--order=total", "--voters=n0,n1,n2", f"--data-dir={scratch}/{{}}")
            reader, writer = subscriber(nodes[4], b"a"), Client(nodes[3])
            writer.publish(b"a", range(1), 100)
            reader.receive(range(1))
            await_leader(nodes[:3]).process.kill()
            killed = time.monotonic()
            writer.publish(b"a", range(1, 100), 100)
            reader.receive(range(1, 100))
            pauses.append(time.monotonic() - killed)
    return f"median {sorted(pauses)[5]:.2f} s, longest {max(pauses):.2f} s"


def voter_crashes(host: Host) -> str:
    """Under load, one to three of three voters are killed and restarted, forty times."""
    scratch, dice = host.enter_context(tempfile.TemporaryDirectory()), random.Random(1)
    flags = ["--order=total", "--voters=n0,n1,n2"]
    nodes = host.cluster(5, *flags, f"--data-dir={scratch}/{{}}")
    readers, writers = [subscriber(node, b">") for node in nodes[3:]], [Client(node) for node in nodes[3:]]
    for turn in range(40):
        for subject, writer in zip((b"a", b"b"), writers, strict=False):
            writer.publish(subject, range(100 * turn, 100 * turn + 100), 10)
        time.sleep(dice.choice([0.001, 0.01, 0.1, 1]) * dice.random())
        for index in dice.sample(range(3), dice.randint(1, 3)):
            nodes[index].process.kill()
            nodes[index].process.wait()
            own = [f"--name=n{index}", f"--data-dir={scratch}/n{index}", f"--join={nodes[3].gossip}"]
            nodes[index] = host.node(*flags, *own)
    first, second = ([reader.message() for _ in range(8000)] for reader in readers)
    expect(first == second, "two nodes disagree on the order")
    for subject in (b"a", b"b"):
        numbers = [int(message.payload) for message in first if message.subject == subject]
        expect(numbers == list(range(4000)), "a sender's messages are lost, doubled or reordered")
    return f"one order of 8,000 messages; state file {Path(scratch, 'n0/voter.state').stat().st_size:,} bytes"


def crowd(host: Host) -> str:
    """One node with 1,000 clients, and one with 100,000 subscriptions."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
    node = host.node()
    clients = [subscriber(node, b"a") for _ in range(1000)]
    Client(node).publish(b"a", range(5), MIB)
    for client in clients:
        client.receive(range(5))
    figures = [f"5 MiB to each of 1,000 clients: peak {node.memory_mib('VmHWM'):.0f} MiB"]
    for count in (10, 100_000):
        node = host.node()
        client = Client(node, b"".join(b"SUB s.%d.* %d\r\n" % (number, number) for number in range(count)))
        # Each subject leads far into the tree and then matches nothing, so only matching is timed.
        burst = b"".join(b"PUB s.%d.x.y 0\r\n\r\n" % (number * 7919 % count) for number in range(1_000_000))
        memory, started = node.memory_mib("VmRSS"), time.monotonic()
        client.send(burst)
        client.sync()
        figures.append(
            f"{count:,} subscriptions: {1 / (time.monotonic() - started):.1f} M messages/s, {memory:.0f} MiB"
        )
    return "; ".join(figures)


SLOW = [thin_link]
USUAL = [
    reach,
    idle,
    slow_reader,
    small_buffer,
    all_publish,
    partition,
    failover,
    voter_crashes,
    crowd,
]
