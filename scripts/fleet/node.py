"""One host: what is on it, and the steps that change that."""

from __future__ import annotations

import ipaddress
import json
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .binary import Binary
from .config import Settings
from .errors import HostError
from .hostlist import GOSSIP_PORT, Address, Host
from .keys import Keyring
from .ssh import Answer, Ssh

_UNIT = (Path(__file__).parent / "rumord.service").read_text(encoding="utf-8")
_POLL_SECONDS = 0.25
_LOG_LINES_SHOWN = 3


@dataclass(frozen=True)
class Status:
    """What a running node says of itself."""

    ready: bool
    #: The names of the members that it takes to be running, its own included.
    sees: frozenset[str]
    lag: int
    key_reloads: int


class Node:
    """Its attributes are what the host held when it was probed."""

    def __init__(self, ssh: Ssh, host: Host) -> None:
        self._ssh = ssh
        self.host = host
        self.name = host.name
        answer = ssh.require(ssh.attempt(host, ["probe"]))
        facts: dict[str, list[str]] = defaultdict(list)
        for line in answer.output.split("\n"):
            key, _, value = line.partition("=")
            facts[key].append(value)
        self._facts = facts
        self._ssh_address = answer.address.removeprefix("::ffff:")
        self.running = bool(facts["running"])
        self.systemd = facts["mode"] == ["systemd"]
        self.binary_sum = "".join(facts["binary"])
        self.config = self._file("config")
        self.peers = set(facts["peers"])
        self.keyring = Keyring.parse(self._file("keys"))
        self.settings = Settings.within(self.config)

    @property
    def gossip(self) -> Address:
        """From the host list, or else the address at which the host took the ssh connection."""
        if self.host.gossip is not None:
            return self.host.gossip
        address = Address(self._ssh_address, GOSSIP_PORT)
        if address.ip is None:
            raise HostError("cannot tell its address; put its gossip address after it in the host list")
        return address

    def check_fits(self, binary: Binary) -> None:
        binary.check_fits("".join(self._facts["system"]), "".join(self._facts["machine"]))

    def outdated(self, binary: Binary, settings: Settings) -> list[str]:
        """The parts that differ from what `stage` would put here."""
        same = {
            "binary": self.binary_sum in binary.sums,
            "config": self.config == self._wanted_config(settings),
            "unit": not self.systemd or self._file("unit") == _UNIT,
        }
        return [part for part, is_same in same.items() if not is_same]

    def stage(self, binary: Binary, settings: Settings) -> None:
        """Copies and checks a new version, beside the one in use."""
        config = self._wanted_config(settings)
        if self.binary_sum in binary.sums:
            self._ssh.call(self.host, ["unstage"], ["stage", config, _UNIT, "rumord"])
        else:
            verbs = [["unstage"], ["receive", *binary.sums], ["stage", config, _UNIT, "rumord.new"]]
            self._ssh.call(self.host, *verbs, data=binary.content)

    def activate(self, settings: Settings) -> None:
        self.settings = settings
        self._ssh.call(self.host, ["activate"])

    def roll_back(self) -> None:
        self.settings = Settings.within(self.config)
        self._ssh.call(self.host, ["roll_back"])

    def put_keys(self, keyring: Keyring) -> None:
        """Returns once a running node has the keys in force."""
        before = self.status() if self.running else None
        self._ssh.call(self.host, ["put_keys"], data=keyring.encode())
        if before is not None:
            self.wait_until(
                "has not read its new keys", lambda status: status.key_reloads > before.key_reloads
            )

    def put_peers(self, peers: set[str]) -> None:
        self._ssh.call(
            self.host, ["make_directory"], ["put_peers", "".join(f"{peer}\n" for peer in sorted(peers))]
        )

    def stop(self, purge: bool) -> None:
        self._ssh.call(self.host, ["stop"], *([["purge"]] if purge else []))

    def logs(self, lines: int) -> str:
        return self._ssh.call(self.host, ["logs", str(lines)])

    def ask(self, *command: str, extra_time: float = 0) -> Answer:
        """Runs a rumord command against the node. A stopped node gives success and no output."""
        verb = ["ask", *command, *self.settings.client_flags()]
        return self._ssh.attempt(self.host, verb, extra_time=extra_time)

    def status(self) -> Status | None:
        """None if the node is not running."""
        output = self._ssh.require(self.ask("status", "--json")).output
        if not output:
            return None
        try:
            report = json.loads(output)
            if report["name"] != self.name:
                raise HostError(f"another node, {report['name']}, has the client port")
            sees = frozenset(
                each["name"] for each in report["members"] if each["state"] in ("alive", "suspect")
            )
            lag = sum(sender["lag"] for sender in report["senders"])
            return Status(bool(report["ready"]), sees, lag, int(report["key_reloads"]))
        except (ValueError, KeyError, TypeError) as error:
            raise HostError(f"the node's status makes no sense ({error!r})") from error

    def wait_until(self, complaint: str, holds: Callable[[Status], bool]) -> Status:
        deadline = time.monotonic() + self._ssh.timeout
        while True:
            try:
                status = self.status()
            except HostError as error:
                # A node that has only just started does not listen yet.
                trouble = str(error)
            else:
                if status is None:
                    raise HostError(f"the node has stopped:\n{self.logs(_LOG_LINES_SHOWN)}")
                if holds(status):
                    return status
                trouble = f"the node {complaint}"
            if time.monotonic() > deadline:
                raise HostError(f"after {self._ssh.timeout:g} s, {trouble}")
            time.sleep(_POLL_SECONDS)

    def wait_until_joined(self, names: frozenset[str]) -> Status:
        complaint = f"does not see all of its cluster; is UDP port {self.gossip.port} open between the hosts?"
        # A node that is expected to be alone has no seed to find, and cannot become ready.
        alone = names == {self.name}
        return self.wait_until(complaint, lambda status: (status.ready or alone) and names <= status.sees)

    def _file(self, key: str) -> str:
        return "".join(f"{line}\n" for line in self._facts[key])

    def _wanted_config(self, settings: Settings) -> str:
        gossip = self.gossip
        data_dir = "/var/lib/rumord" if self.systemd else "data"
        if self._is_local(gossip):
            return settings.for_host(self.name, gossip, None, data_dir)
        # A name, or an address that a NAT holds for the host.
        is_ipv6 = ":" in (gossip.host if gossip.ip else self._ssh_address)
        wildcard = Address("::" if is_ipv6 else "0.0.0.0", gossip.port)
        return settings.for_host(self.name, wildcard, gossip if gossip.ip else None, data_dir)

    def _is_local(self, address: Address) -> bool:
        ipv6 = [str(ipaddress.IPv6Address(int(line.split()[0], 16))) for line in self._facts["ipv6"]]
        is_loopback = address.ip is not None and address.ip.is_loopback
        return is_loopback or address.host in [self._ssh_address, *self._facts["local"], *ipv6]
