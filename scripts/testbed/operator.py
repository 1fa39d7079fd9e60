"""Somebody who runs the real scripts/deploy against a lab, and looks at what it has done to the hosts."""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fleet.text import say
from harness.system import Process, processes_in
from harness.waiting import expect

from .lab import Lab

DEPLOY = Path(__file__).resolve().parent.parent / "deploy"


class Operator:
    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.hosts = lab.numbers()
        #: The lines of the lab's host list.
        self.logins = lab.host_list.read_text().splitlines()
        self.steps_passed = 0

    @contextmanager
    def step(self, title: str) -> Iterator[None]:
        say(f"{title} ...")
        start = time.monotonic()
        yield
        self.steps_passed += 1
        print(f"ok: {title} ({time.monotonic() - start:.1f} s)", flush=True)

    def command(
        self, command: str, *flags: str | Path, hosts: list[str] | None = None, script: Path = DEPLOY
    ) -> list[str]:
        host_list = self.write("other-hosts", "\n".join(hosts)) if hosts else self.lab.host_list
        return list(map(str, [sys.executable, script, command, host_list, "-F", self.lab.ssh_config, *flags]))

    def deploy(
        self,
        command: str,
        *flags: str | Path,
        hosts: list[str] | None = None,
        status: int | None = 0,
        says: str = "",
        script: Path = DEPLOY,
    ) -> subprocess.CompletedProcess[str]:
        """It must end with this `status`, and print what it `says`. `hosts` are the lines of another list."""
        command_line = self.command(command, *flags, hosts=hosts, script=script)
        result = subprocess.run(command_line, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        output = result.stdout + result.stderr
        expect(
            status in (None, result.returncode),
            f"deploy {command} exited with {result.returncode}:\n{output}",
        )
        expect(says in output, f"deploy {command} did not say {says!r}:\n{output}")
        return result

    @contextmanager
    def harmless(self) -> Iterator[None]:
        """Nothing in the block may write a file on a host, or start or stop a node."""

        def state() -> object:
            written = (path for path in self.files() if path.name not in ("log", "data"))
            return self.nodes(), {path: path.stat().st_ctime_ns for path in written}

        before = state()
        yield
        expect(state() == before, "a host was changed")

    def nodes(self) -> set[Process]:
        """The node processes on all hosts."""
        return {each for each in processes_in(self.lab.network.namespaces()) if each.command == "rumord"}

    def files(self, name: str = "*") -> list[Path]:
        return [path for host in self.hosts for path in self.lab.node_directory(host).glob(name)]

    def data_files(self, name: str) -> list[Path]:
        return self.files(f"data/{name}") + list(self.lab.directory.glob(f"h*/var/lib/rumord/{name}"))

    def read_all(self, name: str) -> dict[Path, str]:
        return {path: path.read_text() for path in self.files(name)}

    def keys(self) -> set[str]:
        return {
            line for text in self.read_all("keys").values() for line in text.splitlines() if line[0] != "#"
        }

    def all_have(self, binary: Path) -> bool:
        return {path.stat().st_size for path in self.files("rumord")} == {binary.stat().st_size}

    def write(self, name: str, content: str | bytes) -> Path:
        (self.lab.directory / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return self.lab.directory / name
