"""Starts nodes and other programs, and ends them again."""

from __future__ import annotations

import json
import select
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
PATIENCE_SECONDS = 120


def expect(holds: object, complaint: str) -> None:
    if not holds:
        raise SystemExit(f"FAILED: {complaint}")


def eventually(what: str, holds: Callable[[], object], patience: float = PATIENCE_SECONDS) -> float:
    """Waits for a condition, and returns the seconds that it took."""
    started = time.monotonic()
    while not holds():
        expect(time.monotonic() - started < patience, f"gave up waiting until {what}")
        time.sleep(0.05)
    return time.monotonic() - started


def get(url: str) -> str:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(url, timeout=PATIENCE_SECONDS) as response:
        return str(response.read().decode())


def dial(address: str) -> socket.socket:
    host, port = address.rsplit(":", 1)
    return socket.create_connection((host, int(port)), timeout=PATIENCE_SECONDS)


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


def is_listening(address: str) -> bool:
    try:
        dial(address).close()
    except ConnectionRefusedError:
        return False
    return True


class Node:
    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdout is not None
        has_spoken = select.select([process.stdout], [], [], PATIENCE_SECONDS)[0]
        line = process.stdout.readline() if has_spoken else b""
        expect(line, f"a node did not start: {process.args!r}")
        self.addresses = json.loads(line)
        self.process = process
        self.name, self.gossip, self.client, self.http = (
            str(self.addresses[key]) for key in ("name", "gossip", "client", "http")
        )

    def status(self) -> Any:
        return json.loads(get(f"http://{self.http}/status"))

    def members(self, state: str) -> list[str]:
        return [member["name"] for member in self.status()["members"] if member["state"] == state]

    def problem(self, kind: str) -> str:
        """The text of a problem, or nothing."""
        return "".join(each["text"] for each in self.status().get("problems", []) if each["kind"] == kind)

    def metric(self, name: str) -> float:
        lines = get(f"http://{self.http}/metrics").splitlines()
        return next(float(line.split()[1]) for line in lines if line.startswith(f"rumord_{name} "))

    def memory_mib(self, field: str) -> float:
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) / 1024 for line in lines if line.startswith(field))


class Host(ExitStack):
    """Owns the processes that it starts, until its `with` block ends."""

    def __init__(self, binary: str) -> None:
        super().__init__()
        self.binary = binary

    def spawn(self, *command: str, **options: Any) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(command, **options)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def node(
        self,
        *flags: str,
        bind: str = "127.0.0.1:0",
        ip: str = "127.0.0.1",
        client: str | None = None,
        prefix: Sequence[str] = (),
        stderr: int | None = None,
    ) -> Node:
        """`ip` is for the client and HTTP ports. `prefix` is a command that runs the node."""
        ports = [f"--bind={bind}", f"--client={client or f'{ip}:0'}", f"--http={ip}:0"]
        command = [*prefix, self.binary, "node", "--print-addrs", "--log-level=error", *ports, *flags]
        return Node(self.spawn(*command, stdout=subprocess.PIPE, stderr=stderr))

    def cluster(self, size: int, *flags: str) -> list[Node]:
        """Nodes n0, n1 and so on, once all know each other. `{}` in a flag stands for the name."""
        nodes: list[Node] = []
        for name in (f"n{index}" for index in range(size)):
            seeds = [f"--join={seed.gossip}" for seed in nodes[:1]]
            nodes.append(self.node(f"--name={name}", *seeds, *(flag.replace("{}", name) for flag in flags)))
        await_members(nodes)
        return nodes

    def run(self, *arguments: str, stdin: bytes = b"") -> bytes:
        command = [self.binary, *arguments]
        return subprocess.run(command, input=stdin, stdout=subprocess.PIPE, check=True, timeout=600).stdout


def await_members(nodes: list[Node]) -> float:
    return eventually(
        "all nodes see each other", lambda: all(len(node.members("alive")) == len(nodes) for node in nodes)
    )
