"""The hosts of a list, as they were found."""

from __future__ import annotations

from collections import Counter

from .config import Settings
from .crew import Crew
from .errors import InputError
from .hostlist import Host
from .keys import Keyring
from .node import Node
from .ssh import Ssh
from .text import say


class Cluster:
    def __init__(self, hosts: list[Host], only: set[str], ssh: Ssh, crew: Crew, dry_run: bool) -> None:
        say(f"looking at {len(hosts)} host{'s' * (len(hosts) != 1)}")
        self.hosts = hosts
        self.crew = crew
        self.dry_run = dry_run
        #: Every host that answered.
        self.nodes = list(crew.gather(hosts, lambda host: Node(ssh, host)).values())
        #: Those of them that the command is to act on.
        self.chosen = [node for node in self.nodes if not only or node.name in only]

    @property
    def running(self) -> list[Node]:
        return [node for node in self.nodes if node.running]

    def keyring(self) -> Keyring | None:
        # A stopped host may have been part of another cluster, so running nodes decide.
        return Keyring.newest(node.keyring for node in self.running or self.nodes)

    def settings(self) -> Settings:
        """The operator's settings that most hosts have."""
        found = Counter(node.settings for node in self.running or self.nodes if node.config)
        return found.most_common(1)[0][0] if found else Settings()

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
