"""What the agent's probe has found on a host."""

from __future__ import annotations

import ipaddress
from collections import defaultdict

from .hostlist import Address
from .ssh import Answer


class Facts:
    def __init__(self, answer: Answer) -> None:
        self._lines: dict[str, list[str]] = defaultdict(list)
        for line in answer.output.split("\n"):
            key, _, value = line.partition("=")
            self._lines[key].append(value)
        #: At which the host took the ssh connection.
        self.ssh_address = answer.address.removeprefix("::ffff:")

    def word(self, key: str) -> str:
        return "".join(self._lines[key])

    def file(self, key: str) -> str:
        return "".join(f"{line}\n" for line in self._lines[key])

    def has_address(self, address: Address) -> bool:
        """Whether a socket can be bound to it."""
        ipv6 = [str(ipaddress.IPv6Address(int(line.split()[0], 16))) for line in self._lines["ipv6"]]
        is_loopback = address.ip is not None and address.ip.is_loopback
        return is_loopback or address.host in [self.ssh_address, *self._lines["local"], *ipv6]

    def has_name(self, name: str) -> bool:
        """Whether the name that the probe was given stands for this host."""
        resolved = (self.has_address(Address(address)) for address in self._lines["resolved"])
        return name == self.word("hostname").lower() or any(resolved)

    def is_taken(self, protocol: str, wanted: Address) -> bool:
        """Whether a `tcp` or `udp` socket of some process is in the way."""
        for line in self._lines[protocol]:
            digits, _, port = line.partition(":")
            # The kernel prints each four bytes as a number. On a big-endian host, only wildcards match.
            words = (int(digits[at : at + 8], 16).to_bytes(4, "little") for at in range(0, len(digits), 8))
            ip = ipaddress.ip_address(b"".join(words))
            overlaps = wanted.ip is not None and (
                ip == wanted.ip or ip.is_unspecified or wanted.ip.is_unspecified
            )
            if overlaps and int(port, 16) == wanted.port:
                return True
        return False
