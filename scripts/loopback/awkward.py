"""Networks that are no full mesh, and hosts that misbehave. Each scenario fails if the nodes do not cope."""

from __future__ import annotations

import json
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .cluster import Host, Node, await_members, eventually, expect
from .lan import PORT, cluster, lan, run
from .traffic import Client, subscriber


def within(limit: float, what: str, holds: Callable[[], object]) -> float:
    return eventually(f"{what}, for {limit} s", holds, limit)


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
    return within(limit, f"{node.name} has {count:.0f}", lambda: node.metric("delivered_total") >= count)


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
            server = f"--server={nodes[4].client}"
            own.run("pub", "--confirm", server, "b", "confirmed")
            expect(json.loads(own.run("reach", "--json", server))["reach"] == 1, "reach missed a node")
            if order != "none":
                own.run("snapshot", server)
            expect(b"n1 is reached only through n0" in own.run("status", server), "status shows no detour")
            figures.append(f"{order} {slowest:.1f} s")
    return f"nobody suspected; the slowest message took: {', '.join(figures)}"


def chatter(nodes: list[Node], rounds: int) -> float:
    """Every node publishes twice a second. Returns the longest that a delivery took."""

    def listen(client: Client) -> float:
        client.socket.settimeout(10)
        delays = []
        for _ in range(rounds * len(nodes)):
            client.lines.readline()
            delays.append(-float(client.lines.readline()) + time.monotonic())
        return max(delays)

    publishers = [Client(node) for node in nodes]
    with ThreadPoolExecutor(len(nodes)) as pool:
        jobs = [pool.submit(listen, subscriber(node, b"a")) for node in nodes]
        for _ in range(rounds):
            for publisher in publishers:
                publisher.socket.sendall(b"PUB a 20\r\n%20.6f\r\n" % time.monotonic())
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
    named = within(10, "the path is named", lambda: "--mtu 1172" in nodes[2].problem("narrow_path"))
    machines[2].heal()
    await_delivered(nodes[2], 1, 5)
    return f"2 MB at --mtu 9000 crossed a narrowed path in {fallback:.1f} s; 1,200 was named in {named:.1f} s"


def second_address(host: Host) -> str:
    """A seed on the wildcard is called at its second address, through NAT."""
    first, caller = lan(host, 2)
    first.run("ip address add 10.1.0.101/24 dev eth0")
    caller.run("ip link set eth0 down; ip route add 10.1.0.0/24 via 10.2.1.1")
    run("""
        echo 1 > /proc/sys/net/ipv4/ip_forward
        nft 'add table nat; add chain nat out { type nat hook postrouting priority 100; }'
        nft 'add rule nat out oifname lan masquerade'
    """)
    host.callback(run, "nft delete table nat")
    seed = first.node(bind=f"0.0.0.0:{PORT}")
    node = caller.node(f"--join=10.1.0.101:{PORT}", bind=f"0.0.0.0:{PORT}")
    joined = within(5, "the caller has joined", lambda: node.status()["ready"])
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
        machine.run(f"ip address delete {machine.ip}/24 dev eth0; ip address add {machine.ip}0/24 dev eth0")
    unready = within(5, "it is not ready", lambda: not bound.status()["ready"])
    within(5, "it names --bind", lambda: "--bind" in bound.problem("address_lost"))
    send(seed, [wildcard], 100, 100, 10)
    second.run(f"ip address add {second.ip}/24 dev eth0")
    await_delivered(bound, 100, 20)
    within(5, "it is ready again", lambda: bound.status()["ready"])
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
    published = f"10.1.0.254:{PORT}"
    container.run("ip link set eth0 down; ip route add 10.1.0.0/24 via 10.2.2.1")
    # The rules are Docker's. Without any, the kernel forgets its entries.
    run("""
        echo 1 > /proc/sys/net/ipv4/ip_forward
        nft 'add table nat; add chain nat in { type nat hook prerouting priority -100; }'
        nft 'add chain nat out { type nat hook postrouting priority 100; }'
        nft 'add rule nat out oifname lan ip saddr 10.2.2.0/24 masquerade'
    """)
    host.callback(run, "nft delete table nat")

    def start(inner: str) -> Node:
        container.run(f"ip address add {inner}/24 dev private")
        run(f"nft 'flush chain nat in; add rule nat in ip daddr 10.1.0.254 udp dport {PORT} dnat to {inner}'")
        seeds = [f"--join={first.gossip}"] if has_seed else []
        return container.node(f"--advertise={published}", *seeds, bind=f"{inner}:{PORT}")

    old = start("10.2.2.10")
    peers = [machine.node(f"--join={first.gossip if has_seed else published}") for machine in (first, second)]
    await_members([*peers, old])
    time.sleep(3)
    old.process.send_signal(ending)
    old.process.wait()
    container.run("ip address delete 10.2.2.10/24 dev private")
    new = start("10.2.2.11")

    def has_rejoined() -> bool:
        ways = [member for node in (*peers, new) for member in node.status()["members"]]
        live = [member for member in ways if member["state"] == "alive" and not member["via"]]
        return len(live) == 9 and sum(member["round_trip_micros"] is not None for member in live) == 6

    seconds = within(10, "each node gets direct answers from the others", has_rejoined)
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
    founded = within(15, "the first is ready", lambda: first.status()["ready"])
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
    ended = within(5, "it ends", lambda: node.process.poll() == 0)
    return f"{dropped:.0f} lines dropped and counted; it delivered, and ended {ended:.1f} s after SIGTERM"


def burst(host: Host) -> str:
    """150 MB go through, and then leave retention."""
    nodes = host.cluster(3, "--retain=5s")
    before = max(node.memory_mib("VmRSS") for node in nodes)
    send(nodes[0], nodes[1:], 150_000, 1000, 60)
    within(30, "all has expired", lambda: not any(node.metric("retained_bytes") for node in nodes))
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
    seconds = within(15, "the 20 come", lambda: all(node.metric("delivered_total") == 20 for node in readers))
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
    joined = within(10, "all join", lambda: all(len(node.members("alive")) == 3 for node in nodes))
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
