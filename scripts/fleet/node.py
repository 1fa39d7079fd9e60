"""One host: what is on it, and the steps that change that."""

from __future__ import annotations

import json
import random
import re
import shlex
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .binary import Binary
from .config import Settings
from .errors import HostError
from .facts import Facts
from .hostlist import GOSSIP_PORT, Address, Host
from .keys import Keyring
from .ssh import Answer, Ssh
from .status import Status
from .text import natural, some_of

_UNIT = (Path(__file__).parent / "rumord.service").read_text(encoding="utf-8")
_POLL_SECONDS = 0.25
# No application knows these, and the kernel gives none of them to outgoing connections.
_TRIAL_PORTS = range(20_000, 32_000)
_LOG_LINES_SHOWN = 3
_LOG_LINES_SEARCHED = 50


@dataclass(frozen=True)
class Switch:
    """One attempt to change the wire version, as each of its hosts records it."""

    #: Random, since a host may have missed the end of one attempt and all of the next.
    attempt: str
    hosts: frozenset[str]

    @staticmethod
    def parse(text: str) -> Switch | None:
        words = text.split()
        return Switch(words[0], frozenset(words[1:])) if words else None

    def encode(self) -> str:
        return "\n".join([self.attempt, *sorted(self.hosts), ""])


def _number(text: str) -> int:
    return int(text) if re.fullmatch(r"[0-9]{1,9}", text) else 0


class Node:
    """Its attributes are what the host held when it was probed."""

    def __init__(self, ssh: Ssh, host: Host) -> None:
        self._ssh = ssh
        self.host = host
        self.name = host.name
        self.probe()

    def probe(self) -> None:
        ssh, host = self._ssh, self.host
        gossip_name = host.gossip.host if host.gossip is not None and host.gossip.ip is None else ""
        self.facts = facts = Facts(ssh.require(ssh.attempt(host, ["probe", gossip_name])))
        if facts.word("system") != "Linux":
            raise HostError(f"the host runs {facts.word('system')}, and this script deploys only to Linux")
        self.machine = facts.word("machine")
        self.running = bool(facts.word("running"))
        self.systemd = facts.word("mode") == "systemd"
        #: Which of `votes` and `history` it has on disk.
        self.stored = facts.file("stored").split()
        self.binary_sum = facts.word("binary")
        #: The wire version of that binary, or 0 if there is none that says.
        self.wire = _number(facts.word("wire"))
        #: A change of wire version that has begun here, and has not ended.
        self.switch = Switch.parse(facts.file("switch"))
        #: The last one that was concluded here.
        self.concluded = Switch.parse(facts.file("concluded"))
        #: Where the node takes clients in place of its client port, while it is on trial.
        self._trial = facts.word("trial")
        self.config = facts.file("config")
        self.peers = set(facts.file("peers").splitlines())
        self.keyring = Keyring.parse(facts.file("keys"))
        self.settings = Settings.within(self.config)

    @property
    def gossip(self) -> Address:
        """From the host list, or else the address at which the host took the ssh connection."""
        if self.host.gossip is not None:
            return self.host.gossip
        address = Address(self.facts.ssh_address, GOSSIP_PORT)
        if address.ip is None:
            raise HostError("cannot tell its address; put its gossip address after it in the host list")
        return address

    @property
    def bind(self) -> Address:
        gossip = self.gossip
        if self.facts.has_address(gossip):
            return gossip
        # A name, or an address that a NAT holds for the host.
        is_ipv6 = ":" in (gossip.host if gossip.ip else self.facts.ssh_address)
        return Address("::" if is_ipv6 else "0.0.0.0", gossip.port)

    @property
    def advertise(self) -> Address | None:
        return self.gossip if self.gossip.ip is not None and self.gossip != self.bind else None

    @property
    def moves(self) -> bool:
        """Whether the host list gives it another gossip address than it was deployed with, if it was."""
        lines = re.findall(r'^(?:bind|advertise) = "(.*)"$', self.config, re.MULTILINE)
        return lines != [str(address) for address in (self.bind, self.advertise) if address is not None]

    @property
    def has_edited_unit(self) -> bool:
        unit, written = self.facts.file("unit"), self.facts.file("written_unit")
        return bool(unit and written) and unit not in (written, _UNIT)

    def wanted_config(self, settings: Settings) -> str:
        data_dir = "/var/lib/rumord" if self.systemd else "data"
        return settings.for_host(self.host, self.bind, self.advertise, data_dir)

    def has_binary(self, binary: Binary | None) -> bool:
        """None stands for the one that is installed, here and below."""
        return binary is None or self.binary_sum in binary.sums

    def outdated(self, binary: Binary | None, settings: Settings) -> list[str]:
        """The parts that differ from what `stage` would put here."""
        same = {
            "binary": self.has_binary(binary),
            "config": self.config == self.wanted_config(settings),
            "unit": not self.systemd or self.facts.file("unit") == _UNIT,
        }
        return [part for part, is_same in same.items() if not is_same]

    def check(self, settings: Settings) -> None:
        """Has the installed binary judge the settings."""
        flags = [f"--{key}={path}" for key, path in settings.files().items()]
        self._ssh.call(self.host, ["check", self.wanted_config(settings), *flags])

    def check_files(self, settings: Settings) -> None:
        """Whether the node could read the files that the settings name."""
        if paths := [path for path in settings.files().values() if path.startswith("/")]:
            self._ssh.call(self.host, ["check_files", *paths])

    def stage(self, binary: Binary | None, settings: Settings) -> None:
        """Copies and checks a new version, beside the one in use."""
        config = self.wanted_config(settings)
        if binary is None or self.has_binary(binary):
            self._ssh.call(self.host, ["unstage"], ["stage", config, _UNIT, "rumord"])
        else:
            verbs = [["unstage"], ["receive", *binary.sums], ["stage", config, _UNIT, "rumord.new"]]
            self._ssh.call(self.host, *verbs, data=binary.content)
        # Only now is the service's user sure to exist.
        self.check_files(settings)

    def activate(self, settings: Settings) -> None:
        self.settings = settings
        self._ssh.call(self.host, ["activate"])

    def roll_back(self) -> None:
        self.settings = Settings.within(self.config)
        self._ssh.call(self.host, ["roll_back"])

    def try_binary(self, binary: Binary) -> int:
        """The wire version that it speaks. It is on the host only while it is asked."""
        answer = self._ssh.require(self._ssh.attempt(self.host, ["try_binary"], data=binary.content))
        if not (wire := _number(answer.output.strip())):
            raise HostError(f"the binary does not run here, or is no release of rumord: {answer.errors}")
        return wire

    def check_switch(self) -> None:
        """Whether the host can keep the data for going back."""
        self._ssh.call(self.host, ["check_switch"])

    def halt(self, switch: Switch) -> None:
        self._ssh.call(self.host, ["halt", switch.encode()])

    def try_new(self, settings: Settings, on_trial: bool) -> None:
        """Starts what was staged. On trial, the node has its client port where no application finds it."""
        self.settings = settings
        if on_trial and (client := settings.listener("client")):
            # The node's certificate names the address that this script has used so far.
            host = client.host
            if client.ip is not None and client.ip.is_unspecified:
                host = "127.0.0.1" if client.ip.version == 4 else "::1"
            addresses = (Address(host, port) for port in random.sample(_TRIAL_PORTS, len(_TRIAL_PORTS)))
            self._trial = str(next(each for each in addresses if not self.facts.is_taken("tcp", each)))
        self._ssh.call(self.host, ["try_new", self._trial])

    def conclude(self) -> None:
        self._ssh.call(self.host, ["conclude"])

    def go_back(self) -> None:
        self._ssh.call(self.host, ["go_back"])

    def put_keys(self, keyring: Keyring) -> None:
        """Returns once a running node has the keys in force."""
        before = self.status() if self.running else None
        self._ssh.call(self.host, ["put_keys"], data=keyring.encode())
        if before is not None:
            self.wait_until(
                lambda now: None if now.key_reloads > before.key_reloads else "has not read its new keys"
            )

    def put_peers(self, peers: set[str]) -> None:
        self._ssh.call(self.host, ["put_peers", "".join(f"{peer}\n" for peer in sorted(peers, key=natural))])

    def stop(self, purge: bool) -> None:
        self._ssh.call(self.host, ["stop"], *([["purge"]] if purge else []))

    def forget(self, name: str) -> bool:
        """Returns whether the cluster knew that member."""
        answer = self.ask("forget", name)
        if "no member has that name" in answer.errors:
            return False
        self._ssh.require(answer)
        return True

    def logs(self, lines: int) -> str:
        return self._ssh.call(self.host, ["logs", str(lines)])

    def ask(self, *command: str, extra_time: float = 0) -> Answer:
        """Runs a rumord command against the node. A stopped node gives success and no output."""
        verb = ["ask", *command, *self._client_flags()]
        return self._ssh.attempt(self.host, verb, extra_time=extra_time)

    def _client_flags(self) -> list[str]:
        flags = self.settings.client_flags()
        if not self._trial:
            return flags
        return ["--server", self._trial, *(flags[2:] if flags[:1] == ["--server"] else flags)]

    def command_line(self, command: str) -> str:
        """What somebody on the host types for the same."""
        return shlex.join([f"{self.facts.word('dir')}/rumord", command, *self.settings.client_flags()])

    def status(self) -> Status | None:
        """None if the node is not running."""
        if not self.settings.is_readable:
            raise HostError(
                f"{self.facts.word('dir')}/rumord.toml has been edited, and has a fault; mend it there"
            )
        output = self._ssh.require(self.ask("status", "--json")).output
        status = Status.parse(output) if output else None
        if status is not None and status.name != self.name:
            raise HostError(f"another node, {status.name}, has the client port")
        return status

    def echo(self, subject: str) -> tuple[str, int]:
        """Publishes a message, and returns its sender and number once this node has delivered it."""
        seconds = int(self._ssh.timeout)
        verb = ["echo_message", subject, str(seconds), *self._client_flags()]
        output = self._ssh.require(self._ssh.attempt(self.host, verb, extra_time=seconds)).output
        if not output:
            raise self._failure(f"has not delivered its own message after {seconds} s", self.status())
        message = json.loads(output)
        return message["sender"], message["seq"]

    def wait_until(self, obstacle: Callable[[Status], str | None], guess: str = "") -> Status:
        """`obstacle` says what the node still lacks. The `guess` is shown if the node names no cause."""
        deadline = time.monotonic() + self._ssh.timeout
        while True:
            is_late = time.monotonic() > deadline
            try:
                status = self.status()
            except HostError:
                # A node that has only just started does not listen yet.
                if is_late:
                    raise
            else:
                if status is None:
                    raise self._failure("has stopped", None)
                if (complaint := obstacle(status)) is None:
                    return status
                if status.is_copying and not status.ready:
                    # The node itself gives that up if it stalls or takes too long.
                    deadline = time.monotonic() + self._ssh.timeout
                elif is_late:
                    raise self._failure(f"{complaint} after {self._ssh.timeout:g} s", status, guess)
            time.sleep(_POLL_SECONDS)

    def wait_until_joined(self, names: frozenset[str]) -> Status:
        def obstacle(status: Status) -> str | None:
            if not names <= status.sees:
                return f"does not see {some_of(names - status.sees)}"
            # A node that is expected to be alone has no seed to find, and cannot become ready.
            return None if status.ready or names == {self.name} else "is not ready"

        return self.wait_until(
            obstacle, f"it names no cause; is UDP port {self.gossip.port} open between the hosts?"
        )

    def _failure(self, complaint: str, status: Status | None, guess: str = "") -> HostError:
        """With the node's own account of it."""
        log = self.logs(_LOG_LINES_SEARCHED).splitlines()
        if status is None:
            causes = log[-_LOG_LINES_SHOWN:]
        elif status.names_a_cause:
            causes = status.describe_problems()
        else:
            # A node that has a cluster has no problem with callers that it keeps out, and only logs them.
            logged = [line for line in log if "dropped a datagram" in line or "keeping the old" in line]
            waits = [f"waiting: {cause}" for cause in status.waiting_for]
            causes = [*(waits or logged[-1:] or [guess]), *status.describe_problems()]
        return HostError("\n".join([f"the node {complaint}", *filter(None, causes)]))
