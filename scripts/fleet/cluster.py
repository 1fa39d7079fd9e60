"""The hosts of a list, as they were found."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from .binary import Binary
from .config import Settings
from .crew import Crew
from .errors import HostError, InputError
from .hostlist import Host
from .keys import Keyring
from .node import Node
from .ssh import Ssh
from .status import Status
from .text import say


@dataclass(frozen=True)
class Mode:
    """How far the operator lets a command go."""

    dry_run: bool = False
    #: Whether every question counts as answered with yes.
    force: bool = False


class Cluster:
    def __init__(self, hosts: list[Host], only: set[str], ssh: Ssh, crew: Crew, mode: Mode) -> None:
        say(f"looking at {len(hosts)} host{'s' * (len(hosts) != 1)}")
        self.hosts = hosts
        self.crew = crew
        self.dry_run = mode.dry_run
        self.force = mode.force
        #: Every host that answered.
        self.nodes = list(crew.gather(hosts, lambda host: Node(ssh, host)).values())
        #: Those of them that the command is to act on.
        self.chosen = [node for node in self.nodes if not only or node.name in only]

    @property
    def running(self) -> list[Node]:
        return [node for node in self.nodes if node.running]

    @cached_property
    def views(self) -> dict[Node, Status]:
        """What the running nodes said before anything was changed."""
        return {
            node: status for node, status in self.crew.gather(self.running, Node.status).items() if status
        }

    def seen_by(self, nodes: Iterable[Node]) -> frozenset[str]:
        """The members that any of these take to be running, be they in the list or not."""
        return frozenset(name for node in nodes if node in self.views for name in self.views[node].sees)

    def confirm(self, doubts: list[str]) -> None:
        """Returns only if the operator wants to go on in spite of them."""
        for doubt in doubts:
            say(f"{'would ask' if self.dry_run and not self.force else 'note'}: {doubt}")
        if not doubts or self.force or self.dry_run:
            return
        if not sys.stdin.isatty():
            raise InputError("nothing was changed; if that is what you want, add --force")
        print("Go on? [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise InputError("nothing was changed")

    def keyring(self) -> Keyring | None:
        # A stopped host may have been part of another cluster, so running nodes decide which cluster this is.
        everyone = [node.keyring for node in self.nodes]
        return Keyring.newest([node.keyring for node in self.running] or everyone, beside=everyone)

    def strangers(self, keyring: Keyring) -> list[Node]:
        """The hosts that have another cluster's key."""
        ours = [node for node in self.nodes if node.keyring and node.keyring.is_related(keyring)]
        addresses = set(self.addresses(ours).values())
        # The oldest key files have no lineage. There the seeds tell a host that has only missed a rotation.
        return [
            node for node in self.nodes if node.keyring and node not in ours and not node.peers & addresses
        ]

    def settings(self) -> Settings:
        """The operator's settings that most hosts have."""
        found = Counter(
            node.settings for node in self.running or self.nodes if node.config and node.settings.is_readable
        )
        return found.most_common(1)[0][0] if found else Settings()

    def wires(self, binaries: Mapping[Node, Binary | None]) -> dict[Node, int]:
        """The wire version that each node would speak with its binary. None stands for the installed one."""
        asked: dict[Path, int] = {}
        wires = {}
        for node, binary in binaries.items():
            if binary is None or node.has_binary(binary):
                wires[node] = node.wire
                continue
            try:
                wire = asked.get(binary.path) or binary.ask_wire() or node.try_binary(binary)
                wires[node] = asked[binary.path] = wire
            except HostError as error:
                self.crew.fail(node.name, str(error))
        return wires

    def addresses(self, nodes: list[Node]) -> dict[Node, str]:
        """Each node's gossip address."""
        addresses = self.crew.gather(nodes, lambda node: str(node.gossip))
        owners: dict[str, Node] = {}
        for node, address in addresses.items():
            owner = owners.setdefault(address, node)
            if owner is not node:
                raise InputError(
                    f"{owner.name} and {node.name} would both gossip at {address}; "
                    "list each host once, or give each its own gossip address"
                )
        return addresses
