"""A lab: test hosts with their own addresses, files, processes and sshd."""

from __future__ import annotations

import os
import re
import shutil
import socket
import subprocess
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from harness.network import HUB, Network, address
from harness.system import own_cgroup, remove_cgroup, run, socket_in
from harness.waiting import Failure, wait_for

MAX_HOSTS = 500
_USER = "lab"
_USER_ID = 64_177
_SSHD_SECONDS = 30
_HERE = Path(__file__).resolve().parent
_PACKAGES = {
    "ip": "iproute2",
    "nft": "nftables",
    "ssh": "openssh-client",
    "unshare": "util-linux",
    "/usr/sbin/sshd": "openssh-server",
    "/bin/busybox": "busybox",
}


@dataclass(frozen=True)
class Plan:
    hosts: int
    ipv6: bool
    #: So many of the first hosts boot systemd, and are logged in to as root.
    with_systemd: int


class Lab:
    def __init__(self, name: str) -> None:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,32}", name):
            raise Failure(f"a lab's name has up to 32 letters, digits, - and _, which {name!r} has not")
        if os.geteuid() != 0:
            raise Failure("only root can make network namespaces; run this with sudo")
        self.name = name
        self.network = Network(name)
        self.directory = Path(f"/var/lib/rumord-lab.{name}")
        self.host_list = self.directory / "hosts"
        self.ssh_config = self.directory / "ssh_config"
        self._cgroup_link = self.directory / "cgroup"

    def numbers(self) -> range:
        if not self.host_list.exists():
            raise Failure(f"there is no lab called {self.name}; `scripts/lab up --hosts N` makes one")
        return range(1, len(self.host_list.read_text().splitlines()) + 1)

    def node_directory(self, number: int) -> Path:
        """Where scripts/deploy puts a host's files."""
        files = self.directory / f"h{number}"
        return files / "opt/rumord" if (files / "opt").exists() else files / _USER / f".rumord/h{number}"

    def claim(self) -> None:
        """Takes the lab's name. From here on, `remove` removes only what is ours."""
        missing = [package for tool, package in _PACKAGES.items() if shutil.which(tool) is None]
        if missing:
            raise Failure(f"tools are missing; on Debian: apt-get install {' '.join(missing)}")
        try:
            self.directory.mkdir(mode=0o700)
        except FileExistsError as error:
            raise Failure(f"a lab called {self.name} exists; remove it with `down`, or use --name") from error

    def create(self, plan: Plan) -> None:
        numbers = range(1, plan.hosts + 1)
        self._write_shared_files(numbers, plan.ipv6)
        logins = [f"{'root@' * (number <= plan.with_systemd)}h{number}" for number in numbers]
        _write_lines(self.host_list, logins)
        self.network.create(plan.hosts, plan.ipv6)
        if plan.with_systemd:
            self._cgroup_link.symlink_to(own_cgroup() / self.directory.name)
        for number in numbers:
            self._boot(number, number <= plan.with_systemd)
        for number in numbers:
            wait_for(partial(self._sshd_obstacle, number, plan.ipv6), _SSHD_SECONDS)

    def remove(self) -> None:
        self.network.remove()
        if self._cgroup_link.is_symlink():
            remove_cgroup(self._cgroup_link.readlink())
        if self.directory.exists():
            shutil.rmtree(self.directory)

    def _write_shared_files(self, numbers: range, ipv6: bool) -> None:
        etc = self.directory / "etc"
        etc.mkdir()
        for key in ("host_key", "user_key"):
            run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "", "-f", str(etc / key))
        files = {
            "passwd": [
                "root:*:0:0::/:/bin/false",
                "sshd:*:65534:65534::/run/sshd:/bin/false",
                f"{_USER}:*:{_USER_ID}:{_USER_ID}::/home/{_USER}:/bin/sh",
            ],
            "group": ["root:*:0:", f"{_USER}:*:{_USER_ID}:"],
            "hosts": ["127.0.0.1 localhost", *(f"{address(number, ipv6)} h{number}" for number in numbers)],
            "resolv.conf": [],
            "known_hosts": ["lab " + (etc / "host_key.pub").read_text()],
            "sshd_config": [
                f"HostKey {etc}/host_key",
                "PasswordAuthentication no",
                "PidFile none",
                "SetEnv PATH=/run/bin",
            ],
        }
        for name, lines in files.items():
            _write_lines(etc / name, lines)
        _write_lines(
            self.ssh_config,
            [
                f"User {_USER}",
                f"IdentityFile {etc}/user_key",
                "IdentitiesOnly yes",
                f"UserKnownHostsFile {etc}/known_hosts",
                "HostKeyAlias lab",
                "UpdateHostKeys no",
                # The default costs ten times the CPU, and here one machine plays both ends.
                "KexAlgorithms curve25519-sha256",
                f"ProxyCommand {' '.join(self.network.inside(HUB))} /bin/busybox nc %h %p",
                *(f"Host h{number}\n    HostName {address(number, ipv6)}" for number in numbers),
            ],
        )

    def _boot(self, number: int, systemd: bool) -> None:
        home = self.directory / f"h{number}" / _USER
        (home / ".ssh").mkdir(parents=True)
        shutil.copy(self.directory / "etc/user_key.pub", home / ".ssh/authorized_keys")
        for path in (home, *home.rglob("*")):
            os.chown(path, _USER_ID, _USER_ID)
        isolate = [
            "unshare",
            "--mount",
            "--uts",
            "--ipc",
            "--cgroup",
            "--pid",
            "--mount-proc",
            "--kill-child",
        ]
        script = _HERE / ("systemd-host.sh" if systemd else "host.sh")
        boot = [*self.network.inside(number), *isolate, str(script), str(self.directory), f"h{number}"]
        if systemd:
            # systemd takes over the control group that it starts in, so it gets one of its own.
            cgroup = self._cgroup_link.readlink() / f"h{number}"
            cgroup.mkdir(parents=True)
            boot = ["sh", "-c", 'echo $$ >"$0/cgroup.procs" && exec "$@"', str(cgroup), *boot]
        with self._log(number).open("w") as log:
            subprocess.Popen(boot, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)

    def _log(self, number: int) -> Path:
        return self.directory / f"h{number}.log"

    def _sshd_obstacle(self, number: int, ipv6: bool) -> str | None:
        with socket_in(self.network.namespace(HUB), socket.AF_INET6 if ipv6 else socket.AF_INET) as probe:
            probe.settimeout(1)
            if probe.connect_ex((address(number, ipv6), 22)) == 0:
                return None
        return f"h{number} has no sshd: {self._log(number).read_text()}"


def _write_lines(path: Path, lines: list[str]) -> None:
    path.write_text("".join(f"{line}\n" for line in lines))
