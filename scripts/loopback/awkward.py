"""Networks that are no full mesh, and hosts that misbehave. Each scenario fails if the nodes do not cope."""

from __future__ import annotations

import json
import signal
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness.client import Client, subscriber
from harness.network import HUB, address
from harness.nodes import Host, Node, await_members
from harness.waiting import eventually, expect

from .lan import PORT, cluster, lan, on_hub


def send(origin: Node, readers: list[Node], count: int, size: int, limit: float) -> float:
    """Publishes, and returns the seconds until the readers had it all."""
    started, before = time.monotonic(), [reader.metric("delivered_total") for reader in readers]
    clients = [subscriber(reader, b"a") for reader in readers]
    with ThreadPoolExecutor(1 + len(clients)) as pool:
        jobs = [pool.submit(client.receive, range(count)) for client in clients]
        jobs.append(pool.submit(Client(origin).publish, b"a", range(count), size))
        for reader, had in zip(readers, before, strict=True):
            await_delivered(reader, had + count, limit)
        for job in jobs:
            job.result()
    return time.monotonic() - started


def await_delivered(node: Node, count: float, limit: float) -> float:
    return eventually(f"{node.name} has {count:.0f}", lambda: node.metric("delivered_total") >= count, limit)


def hub(host: Host) -> str:
    """Four nodes reach only a fifth, and all publish twice a second."""
    orders = {"total": ["--voters=n0,n1,n2"], "lamport": ["--group=n0,n1,n2,n3,n4"]}
    figures = []
    for order in ("none", "fifo", "causal", "total", "lamport"):
        with tempfile.TemporaryDirectory() as data, Host(host.binary) as own:
            machines = lan(own, 5)
            nodes = cluster(machines, f"--order={order}", f"--data-dir={data}/{{}}", *orders.get(order, []))
            watcher = subscriber(nodes[1], b"$RUMORD.members")
            for machine in machines[1:]:
                machine.drop(f"ip saddr != {machines[0].ip}")
            slowest = chatter(nodes, 30)
            expect(slowest < 5, f"under {order}, a message took {slowest:.1f} s")
            # A notice of a suspected member would come before the PONG.
            watcher.sync()
            own.run("pub", "--confirm", "b", "confirmed", on=nodes[4])
            expect(json.loads(own.run("reach", "--json", on=nodes[4]))["reach"] == 1, "reach missed a node")
            if order != "none":
                own.run("snapshot", on=nodes[4])
            expect(
                b"n1 is reached only through n0" in own.run("status", on=nodes[4]), "status shows no detour"
            )
            figures.append(f"{order} {slowest:.1f} s")
    return f"nobody suspected; the slowest message took: {', '.join(figures)}"


def chatter(nodes: list[Node], rounds: int) -> float:
    """Every node publishes twice a second. Returns the longest that a delivery took."""

    def listen(client: Client) -> float:
        client.socket.settimeout(10)
        delays = []
        for _ in range(rounds * len(nodes)):
            sent = float(client.message().payload)
            delays.append(time.monotonic() - sent)
        return max(delays)

    publishers = [Client(node) for node in nodes]
    with ThreadPoolExecutor(len(nodes)) as pool:
        jobs = [pool.submit(listen, subscriber(node, b"a")) for node in nodes]
        for _ in range(rounds):
            for publisher in publishers:
                publisher.send(b"PUB a 20\r\n%20.6f\r\n" % time.monotonic())
            time.sleep(0.5)
        return max(job.result() for job in jobs)


def narrow_path(host: Host) -> str:
    """The path to one node drops large packets, and tells nobody."""
    with Host(host.binary) as own:
        machines = lan(own, 3)
        nodes = cluster(machines, "--mtu=9000")
        send(nodes[0], nodes[1:], 1000, 2000, 10)
        machines[2].drop("meta length > 1500")
        fallback = send(nodes[0], nodes[1:], 1000, 2000, 10)
    machines = lan(host, 3)
    nodes = cluster(machines)
    machines[2].drop("meta length > 1200")
    Client(nodes[0]).publish(b"a", range(1), 2000)
    named = eventually("the path is named", lambda: "--mtu 1172" in nodes[2].problem("narrow_path"), 10)
    machines[2].heal()
    await_delivered(nodes[2], 1, 5)
    return f"2 MB at --mtu 9000 crossed a narrowed path in {fallback:.1f} s; 1,200 was named in {named:.1f} s"


def second_address(host: Host) -> str:
    """A seed on the wildcard is called at its second address, through NAT."""
    first, caller = lan(host, 2)
    first.run(f"ip address add {address(101)}/16 dev eth0")
    caller.go_behind_nat()
    seed = first.node(bind=f"0.0.0.0:{PORT}")
    node = caller.node(f"--join={address(101)}:{PORT}", bind=f"0.0.0.0:{PORT}")
    joined = eventually("the caller has joined", lambda: node.status()["ready"], 5)
    send(seed, [node], 100, 100, 5)
    send(node, [seed], 100, 100, 5)
    return f"joined in {joined:.1f} s, and messages cross both ways"


def new_address(host: Host) -> str:
    """Two hosts get new addresses. One node is bound to the old one, and one to the wildcard."""
    first, second, third = lan(host, 3)
    seed, bound = cluster([first, second])
    wildcard = third.node(f"--join={first.gossip}", bind=f"0.0.0.0:{PORT}")
    await_members([seed, bound, wildcard])
    for machine in (second, third):
        machine.run(f"ip address delete {machine.ip}/16 dev eth0; ip address add {machine.ip}0/16 dev eth0")
    unready = eventually("it is not ready", lambda: not bound.status()["ready"], 5)
    eventually("it names --bind", lambda: "--bind" in bound.problem("address_lost"), 5)
    send(seed, [wildcard], 100, 100, 10)
    second.run(f"ip address add {second.ip}/16 dev eth0")
    await_delivered(bound, 100, 20)
    eventually("it is ready again", lambda: bound.status()["ready"], 5)
    return f"the bound node was not ready after {unready:.1f} s; the one on the wildcard went on"


def published_port(host: Host) -> str:
    """A container behind a published port restarts with a new inner address, and the NAT entries stay."""
    figures = []
    for has_seed in (True, False):
        for ending in (signal.SIGKILL, signal.SIGTERM):
            with Host(host.binary) as own:
                figures.append(f"{restart_container(own, has_seed, ending):.1f}")
    return f"seconds to rejoin after a crash and a stop, with a seed and as the seed: {', '.join(figures)}"


def restart_container(host: Host, has_seed: bool, ending: signal.Signals) -> float:
    first, second, container = lan(host, 3)
    outer = address(HUB)
    published = f"{outer}:{PORT}"
    container.go_behind_nat()

    def start(inner: str) -> Node:
        container.run(f"ip address add {inner}/24 dev private")
        on_hub(f"nft 'flush chain nat in; add rule nat in ip daddr {outer} udp dport {PORT} dnat to {inner}'")
        seeds = [f"--join={first.gossip}"] if has_seed else []
        return container.node(f"--advertise={published}", *seeds, bind=f"{inner}:{PORT}")

    old = start("10.2.0.10")
    peers = [machine.node(f"--join={first.gossip if has_seed else published}") for machine in (first, second)]
    await_members([*peers, old])
    time.sleep(3)
    old.process.send_signal(ending)
    old.process.wait()
    container.run("ip address delete 10.2.0.10/24 dev private")
    new = start("10.2.0.11")

    def has_rejoined() -> bool:
        ways = [member for node in (*peers, new) for member in node.status()["members"]]
        live = [member for member in ways if member["state"] == "alive" and not member["via"]]
        return len(live) == 9 and sum(member["round_trip_micros"] is not None for member in live) == 6

    seconds = eventually("each node gets direct answers from the others", has_rejoined, 10)
    send(peers[1], [new], 100, 100, 5)
    send(new, peers, 100, 100, 5)
    return seconds


def wrong_key(host: Host) -> str:
    """All nodes have all three for seeds, and the last has another key."""
    machines = lan(host, 3)
    directory = Path(host.enter_context(tempfile.TemporaryDirectory()))
    for name in ("right", "wrong"):
        (directory / name).write_bytes(host.run("keygen"))
    seeds = "--join=" + ",".join(machine.gossip for machine in machines)
    first = machines[0].node(seeds, f"--key-file={directory}/right")
    founded = eventually("the first is ready", lambda: first.status()["ready"], 15)
    await_members([first, machines[1].node(seeds, f"--key-file={directory}/right")])
    stranger = machines[2].node(seeds, f"--key-file={directory}/wrong")
    for _ in range(100):
        time.sleep(0.2)
        expect(not stranger.status()["ready"], "the node with the wrong key is ready")
    expect("--key-file" in stranger.problem("no_seed"), "the key is not named")
    return f"not ready in 20 s, and it names the key; the first node was ready after {founded:.1f} s"


def suspension(host: Host) -> str:
    """A young node's host sleeps for 11 s, in which five messages are published."""
    first, second = lan(host, 2)
    library = f"{host.enter_context(tempfile.TemporaryDirectory())}/sleeper.so"
    source = Path(__file__).with_name("sleeper.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
    seed = first.node()
    sleeper = second.node(f"--join={first.gossip}", environment=f"LD_PRELOAD={library}")
    await_members([seed, sleeper])
    client = subscriber(sleeper, b"a")
    second.drop("")
    sleeper.process.send_signal(signal.SIGSTOP)
    Client(seed).publish(b"a", range(5), 100)
    time.sleep(11)
    second.heal()
    sleeper.process.send_signal(signal.SIGCONT)
    seconds = await_delivered(sleeper, 5, 10)
    client.receive(range(5))
    return f"all five were delivered {seconds:.1f} s after the waking"


def unread_log(host: Host) -> str:
    """Nobody reads a node's standard error."""
    node = host.node("--log-level=debug", stderr=subprocess.PIPE)
    for _ in range(10_000):
        Client(node).close()
    send(node, [node], 100, 100, 5)
    dropped = node.metric("dropped_log_lines_total")
    expect(dropped > 0, "no line was dropped")
    node.process.terminate()
    ended = eventually("it ends", lambda: node.process.poll() == 0, 5)
    return f"{dropped:.0f} lines dropped and counted; it delivered, and ended {ended:.1f} s after SIGTERM"


def burst(host: Host) -> str:
    """150 MB go through, and then leave retention."""
    nodes = host.cluster(3, "--retain=5s")
    before = max(node.memory_mib("VmRSS") for node in nodes)
    send(nodes[0], nodes[1:], 150_000, 1000, 60)
    eventually("all has expired", lambda: not any(node.metric("retained_bytes") for node in nodes), 30)
    time.sleep(2)
    peak, after = (max(node.memory_mib(field) for node in nodes) for field in ("VmHWM", "VmRSS"))
    expect(after < 32, f"{after:.0f} MiB stay resident")
    return f"at most {before:.0f} MiB resident before, {peak:.0f} at the peak, and {after:.0f} after"


def lost_record(host: Host) -> str:
    """An origin's first message reaches nobody. It sends 20 more, and is killed and started again."""
    machines = lan(host, 4)
    *readers, origin = cluster(machines)
    for machine in machines[:3]:
        machine.drop(f"ip saddr {machines[3].ip} meta length > 1000")
    clients, publisher = [subscriber(reader, b"a") for reader in readers], Client(origin)
    for number in range(21):
        publisher.publish(b"a", range(number, number + 1), 20 if number else 1000)
        time.sleep(0.01)
    origin.process.kill()
    origin.process.wait()
    machines[3].node(f"--join={machines[0].gossip}")
    seconds = eventually(
        "the 20 come", lambda: all(node.metric("delivered_total") == 20 for node in readers), 15
    )
    for client, reader in zip(clients, readers, strict=True):
        client.receive(range(1, 21))
        expect(reader.metric("gap_messages_total") == 1, "there is not one gap of one message")
    return f"a gap and then the 20, {seconds:.1f} s after the restart"


def link_local(host: Host) -> str:
    """The hosts have only link-local addresses, on interfaces of different numbers."""
    machines = lan(host, 3)
    machines[1].run("ip link add link eth0 name eth1 up type macvlan mode bridge")
    nodes = []
    for number, (machine, link) in enumerate(zip(machines, ("eth0", "eth1", "eth0"), strict=True), 1):
        machine.run(f"ip address flush eth0; ip address add fe80::{number}/64 dev {link} nodad")
        bind = f"[::]:{PORT}" if number == 1 else f"[fe80::{number}%{link}]:{PORT}"
        nodes.append(machine.node(f"--join=[fe80::1%{link}]:{PORT}", bind=bind))
    joined = eventually("all join", lambda: all(len(node.members("alive")) == 3 for node in nodes), 10)
    send(nodes[2], nodes[:2], 100, 100, 5)
    time.sleep(3)
    detours = [member["via"] for node in nodes for member in node.status()["members"]]
    expect(not any(detours), "two members have no direct path")
    return f"joined in {joined:.1f} s, each with a direct path to each"


ALL = [
    hub,
    narrow_path,
    second_address,
    new_address,
    published_port,
    wrong_key,
    suspension,
    unread_log,
    burst,
    lost_record,
    link_local,
]
