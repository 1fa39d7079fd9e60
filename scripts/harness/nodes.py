"""Starts nodes and other programs, and ends them again."""

from __future__ import annotations

import http.client
import json
import select
import socket
import subprocess
import urllib.request
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .system import socket_in
from .waiting import PATIENCE_SECONDS, eventually, expect

ROOT = Path(__file__).resolve().parents[2]


def get(url: str) -> str:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(url, timeout=PATIENCE_SECONDS) as response:
        return str(response.read().decode())


def dial(address: str, namespace: str | None = None) -> socket.socket:
    host, port = address.rsplit(":", 1)
    link = socket_in(namespace) if namespace else socket.socket()
    link.settimeout(PATIENCE_SECONDS)
    try:
        link.connect((host, int(port)))
    except OSError:
        link.close()
        raise
    return link


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


def is_listening(address: str) -> bool:
    try:
        dial(address).close()
    except ConnectionRefusedError:
        return False
    return True


@dataclass(eq=False)
class Server:
    """Where clients reach a node."""

    client: str
    #: The network namespace in which that address holds, unless it is this process's own.
    namespace: str | None = None


class Node(Server):
    def __init__(self, process: subprocess.Popen[bytes], namespace: str | None) -> None:
        assert process.stdout is not None
        has_spoken = select.select([process.stdout], [], [], PATIENCE_SECONDS)[0]
        line = process.stdout.readline() if has_spoken else b""
        expect(line, f"a node did not start: {process.args!r}")
        self.addresses = json.loads(line)
        self.process = process
        self.name, self.gossip, self.http = (str(self.addresses[key]) for key in ("name", "gossip", "http"))
        super().__init__(str(self.addresses["client"]), namespace)

    def fetch(self, route: str, method: str = "GET") -> tuple[http.client.HTTPResponse, str]:
        """The HTTP port's answer, and its body."""
        with closing(http.client.HTTPConnection(self.http)) as connection:
            connection.sock = dial(self.http, self.namespace)
            connection.request(method, route)
            response = connection.getresponse()
            return response, response.read().decode()

    def status(self) -> Any:
        return json.loads(self.fetch("/status")[1])

    def members(self, state: str) -> list[str]:
        return [member["name"] for member in self.status()["members"] if member["state"] == state]

    def problem(self, kind: str) -> str:
        """The text of a problem, or nothing."""
        return "".join(each["text"] for each in self.status()["problems"] if each["kind"] == kind)

    def metric(self, name: str) -> float:
        lines = self.fetch("/metrics")[1].splitlines()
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
        client: str = "127.0.0.1:0",
        namespace: str | None = None,
        environment: Sequence[str] = (),
        stderr: int | None = None,
    ) -> Node:
        """The `environment` has words such as NAME=VALUE."""
        prefix = [*_inside(namespace), "env", *environment]
        ports = [f"--bind={bind}", f"--client={client}", "--http=127.0.0.1:0"]
        command = [*prefix, self.binary, "node", "--print-addrs", "--log-level=error", *ports, *flags]
        return Node(self.spawn(*command, stdout=subprocess.PIPE, stderr=stderr), namespace)

    def cluster(self, size: int, *flags: str) -> list[Node]:
        """Nodes n0, n1 and so on, once all know each other. `{}` in a flag stands for the name."""
        nodes: list[Node] = []
        for name in (f"n{index}" for index in range(size)):
            seeds = [f"--join={seed.gossip}" for seed in nodes[:1]]
            nodes.append(self.node(f"--name={name}", *seeds, *(flag.replace("{}", name) for flag in flags)))
        await_members(nodes)
        return nodes

    def run(self, *arguments: str, stdin: bytes = b"", on: Server | None = None) -> bytes:
        """Runs a rumord command, and returns its output. `on` is the node that it is to ask."""
        command = [self.binary, *arguments]
        if on is not None:
            command = [*_inside(on.namespace), *command, f"--server={on.client}"]
        return subprocess.run(command, input=stdin, stdout=subprocess.PIPE, check=True, timeout=600).stdout


def _inside(namespace: str | None) -> list[str]:
    return ["ip", "netns", "exec", namespace] if namespace else []


def await_members(nodes: list[Node]) -> float:
    return eventually(
        "all nodes see each other", lambda: all(len(node.members("alive")) == len(nodes) for node in nodes)
    )
