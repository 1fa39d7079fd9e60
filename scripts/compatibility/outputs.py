"""Lists what programs read from a binary: JSON keys, metrics and HTTP routes."""

from __future__ import annotations

import json
import re
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harness.client import Client
from harness.nodes import Host, Node, await_members
from harness.waiting import eventually

ROUTES = ("/", "/metrics", "/status", "/healthz", "/readyz")
TYPES = {dict: "object", list: "list", str: "text", bool: "boolean", int: "number", float: "number"}
# The keys of these objects are data, and differ from run to run.
MAPS = ("delivered", "in_flight", "limits")


def keys(path: str, value: Any) -> Iterator[str]:
    """The path of every key, and again with its type unless it is null."""
    if isinstance(value, list):
        for item in value:
            yield from keys(f"{path}[]", item)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            if item is not None:
                yield f"{path}.{key} as {TYPES[type(item)]}"
            if key not in MAPS:
                yield from keys(f"{path}.{key}", item)


def printed(host: Host, command: str, *flags: str) -> Iterator[str]:
    return keys(f"{command} --json ", json.loads(host.run(*command.split(), "--json", *flags)))


def metrics(node: Node) -> Iterator[str]:
    for line in node.fetch("/metrics")[1].splitlines():
        if line.startswith("# TYPE "):
            yield "metric {} as {}".format(*line.split()[2:])
        elif line and not line.startswith("#"):
            # The bounds of a histogram's buckets are free to change.
            yield "series " + re.sub(r'\ble="[^"]*"', "le", line.rsplit(" ", 1)[0])


def routes(node: Node) -> Iterator[str]:
    for method in ("GET", "HEAD"):
        for route in ROUTES:
            response, _ = node.fetch(route, method)
            yield f"{method} {route} gives {response.status} {response.headers.get_content_type()}"


def of_simulator(host: Host) -> Iterator[str]:
    small = ["--nodes=8", "--messages=10"]
    yield from printed(host, "sim", *small)
    yield from printed(host, "sim --fanout=2,3", *small)
    yield from printed(host, "sim --campaign=1")
    columns = host.run("sim", "--csv", *small).decode().splitlines()[0].split(",")
    yield from (f"sim --csv column {column}" for column in columns)
    yield from printed(host, "demo", "--nodes=3", "--loss=0")


def of_voter(host: Host, scratch: Path) -> Iterator[str]:
    """A voter that has delivered a message has a value for every key of its status."""
    node, _ = host.cluster(2, "--order=total", "--voters=n0", f"--data-dir={scratch}/{{}}")
    server = f"--server={node.client}"
    host.run("pub", "a", "hello", server)
    eventually("the message is delivered", lambda: node.metric("delivered_total") == 1)
    yield from keys("--print-addrs ", node.addresses)
    yield from keys("/status ", node.status())
    yield from printed(host, "status", server)
    yield from printed(host, "snapshot", server)
    yield from metrics(node)
    yield from routes(node)


def of_reach(host: Host) -> Iterator[str]:
    """Loss without repair fills the list of members that missed probes."""
    flags = ["--order=none", "--no-repair"]
    node = host.node(*flags)
    await_members([node, host.node(*flags, f"--join={node.gossip}", "--inject-loss=0.2")])
    yield from printed(host, "reach", f"--server={node.client}", "--messages=200", "--interval=5ms")


def of_subscriber(host: Host, scratch: Path) -> Iterator[str]:
    """Every form of line: text, bytes, a reply subject with headers, and a gap."""
    # The third node keeps the origin going: one that has lost all its peers slows down.
    origin, reader, other = host.cluster(3, "--retain-bytes=64KiB")
    lines, notes = scratch / "sub.out", scratch / "sub.err"
    with lines.open("wb") as out, notes.open("wb") as err:
        host.spawn(host.binary, "sub", "a", "--json", f"--server={reader.client}", stdout=out, stderr=err)
    eventually("the subscription is in force", lambda: reader.metric("subscriptions") == 2)

    reader.process.send_signal(signal.SIGSTOP)
    eventually("the frozen node is thought dead", lambda: origin.members("dead") and other.members("dead"))
    client = Client(origin, headers=True)
    client.publish(b"a", range(500), 1000)
    eventually("the first messages have left retention", lambda: other.metric("delivered_total") == 500)
    reader.process.send_signal(signal.SIGCONT)
    client.send(b"PUB a 1\r\n\xff\r\nHPUB a b 18 22\r\nNATS/1.0\r\nA: b\r\n\r\nlast\r\n")
    eventually("the last message is printed", lambda: re.search(r'"last"[,}].*\n', lines.read_text()))
    for line in map(json.loads, lines.read_text().splitlines()):
        yield from keys(f"sub --json {line.get('type')} ", line)
