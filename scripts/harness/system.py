"""Commands, processes and namespaces."""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from .waiting import Failure, wait_for

NAMESPACES = Path("/run/netns")
_CLONE_NEWNET = 0x40000000
_CLONE_NEWNS = 0x20000
_KILL_SECONDS = 30
#: The start of a command that has a loopback of its own, and that no child outlives. It needs no root.
UNSHARE = [
    *("unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child"),
    *("sh", "-c", 'PATH=$PATH:/usr/sbin ip link set lo up && exec "$@"', "sh"),
]


def run(*command: str, stdin: str = "") -> str:
    result = subprocess.run(command, input=stdin, capture_output=True, text=True)
    if result.returncode != 0:
        raise Failure(f"`{' '.join(command)}` failed: {result.stderr.strip()}")
    return result.stdout


def isolate() -> None:
    """Gives this process a network of its own, and a private place for the namespaces that it makes.

    So no filter reaches the machine's interfaces, and nothing is left behind however the process ends.
    """
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET | _CLONE_NEWNS) != 0:
        raise Failure(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}; run this as root")
    run("mount", "--make-rprivate", "/")
    NAMESPACES.mkdir(exist_ok=True)
    run("mount", "-t", "tmpfs", "tmpfs", str(NAMESPACES))
    run("ip", "link", "set", "lo", "up")


def socket_in(namespace: str, family: socket.AddressFamily = socket.AF_INET) -> socket.socket:
    """A TCP socket that belongs to `namespace`, for use from any thread."""

    def enter_and_open() -> socket.socket:
        with (NAMESPACES / namespace).open() as handle:
            if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), _CLONE_NEWNET) != 0:
                raise Failure(f"cannot enter {namespace}: {os.strerror(ctypes.get_errno())}")
        return socket.socket(family)

    # The thread ends with the call, so nothing else ever runs in the wrong namespace.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(enter_and_open).result()


def own_cgroup() -> Path:
    """This process's directory in the unified control group hierarchy."""
    mounts = [line.split() for line in Path("/proc/self/mounts").read_text().splitlines()]
    roots = [mount[1] for mount in mounts if mount[2] == "cgroup2"]
    if not roots:
        raise Failure("hosts with systemd need a mounted cgroup2 file system")
    return Path(roots[0] + Path("/proc/self/cgroup").read_text().partition("0::")[2].strip())


def remove_cgroup(cgroup: Path) -> None:
    def obstacle() -> str | None:
        try:
            for directory, _, _ in os.walk(cgroup, topdown=False):
                os.rmdir(directory)
        except OSError as error:
            return f"cannot remove {error.filename}: {error.strerror}"
        return None

    # The group is busy until its killed processes have ended.
    wait_for(obstacle, _KILL_SECONDS)


class Process(NamedTuple):
    pid: int
    command: str
    #: Tells it from an earlier one of that id. The logins of a large lab use up all ids within minutes.
    started: int

    @staticmethod
    def parse(stat: str) -> Process:
        pid, _, rest = stat.partition(" (")
        command, _, fields = rest.rpartition(") ")
        return Process(int(pid), command, int(fields.split()[19]))


def processes_in(namespaces: list[str]) -> list[Process]:
    """The live processes in these namespaces."""
    links = {f"net:[{(NAMESPACES / name).stat().st_ino}]" for name in namespaces}
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        # A process may end at any moment.
        with contextlib.suppress(OSError):
            if os.readlink(process / "ns/net") in links:
                found.append(Process.parse((process / "stat").read_text(errors="replace")))
    return found


def remove_namespaces(names: list[str]) -> None:
    """Ends every process in these namespaces, and deletes them."""

    def kill_all() -> str | None:
        processes = processes_in(names)
        for process in processes:
            with contextlib.suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGKILL)
        return f"these processes do not end: {processes}" if processes else None

    wait_for(kill_all, _KILL_SECONDS)
    run("ip", "-batch", "-", stdin="".join(f"netns delete {name}\n" for name in names))
