"""A test network: a namespace for each host, and one more that holds their bridge.

Nothing is added to the machine's own network, and no route leads out.
"""

from __future__ import annotations

import ipaddress
import re
from dataclasses import dataclass

from .system import NAMESPACES, remove_namespaces, run

#: The hub's number. Hosts count from 1.
HUB = 0
_IPV4 = ipaddress.ip_network("10.77.0.0/16")
_IPV6 = ipaddress.ip_network("fd77::/64")
_LOSS_STEPS = 10_000
# Room for the largest --mtu that is tested.
_MTU = 9100
_FILTER = """
table bridge lab {
    chain loss { type filter hook forward priority 0; }
    chain partition { type filter hook forward priority 1; }
}
"""


@dataclass(frozen=True)
class Network:
    name: str

    def namespace(self, number: int) -> str:
        return f"rumord.{self.name}.{f'h{number}' if number != HUB else 'hub'}"

    def namespaces(self) -> list[str]:
        return [path.name for path in NAMESPACES.glob(f"rumord.{self.name}.*")]

    def inside(self, number: int) -> list[str]:
        """The start of a command that is to run on this host's network."""
        return ["ip", "netns", "exec", self.namespace(number)]

    def run(self, number: int, script: str) -> None:
        run(*self.inside(number), "sh", "-ec", script)

    def create(self, hosts: int, ipv6: bool = False) -> None:
        numbers = range(1, hosts + 1)
        _batch([], [f"netns add {self.namespace(number)}" for number in [HUB, *numbers]])
        hub = [f"link add eth0 address {_mac(HUB)} type bridge"]
        for number in numbers:
            peer = f"peer eth0 mtu {_MTU} address {_mac(number)} netns {self.namespace(number)}"
            hub += [
                f"link add h{number} mtu {_MTU} type veth {peer}",
                f"link set h{number} addrgenmode none master eth0",
            ]
            hub += [f"link set h{number} up"]
        _batch(["-netns", self.namespace(HUB)], hub)
        # Fixed neighbours spare hundreds of hosts a storm of broadcasts, and the kernel's
        # limit on learned ones, which all namespaces share, does not count them.
        neighbours = [
            f"neighbour add {address(number, ipv6)} lladdr {_mac(number)} dev eth0 nud permanent"
            for number in [HUB, *numbers]
        ]
        suffix = f"{_IPV6.prefixlen} nodad" if ipv6 else _IPV4.prefixlen
        for number in [HUB, *numbers]:
            links = ["link set lo up", "link set eth0 addrgenmode none", "link set eth0 up"]
            if number != HUB:
                # Without offload on the link, a filter sees each datagram as a real network would.
                links.append("link set eth0 gso_max_segs 1")
            own = f"address add {address(number, ipv6)}/{suffix} dev eth0"
            _batch(["-netns", self.namespace(number)], [*links, own, *neighbours])
        self._filter(_FILTER)

    def remove(self) -> None:
        """Ends every process on the network too."""
        remove_namespaces(self.namespaces())

    def set_loss(self, share: float) -> None:
        """Drops this share of the packets between hosts. ssh comes from the hub, and is spared."""
        rule = f"numgen random mod {_LOSS_STEPS} >= {_LOSS_STEPS - round(share * _LOSS_STEPS)} counter drop"
        self._replace_rules("loss", [rule] if round(share * _LOSS_STEPS) else [])

    def lost_packets(self) -> int:
        """Since the last `set_loss`."""
        rules = run(*self.inside(HUB), "nft", "list", "chain", "bridge", "lab", "loss")
        return sum(map(int, re.findall(r"packets ([0-9]+)", rules)))

    def set_partition(self, side: list[int]) -> None:
        """Cuts these hosts off from the rest. No hosts heals the partition."""
        ports = "{ " + ", ".join(f'"h{number}"' for number in side) + " }"
        rules = [f"iifname {ports} oifname != {ports} drop", f"iifname != {ports} oifname {ports} drop"]
        self._replace_rules("partition", rules if side else [])

    def set_drop(self, number: int, match: str | None) -> None:
        """Has a host drop the UDP from its link that an nftables expression matches. None ends that."""
        script = "table inet faults { chain in { type filter hook input priority 0; }; }\n"
        script += "flush chain inet faults in\n"
        if match is not None:
            script += f"add rule inet faults in iifname eth0 meta l4proto udp {match} drop\n"
        self._filter(script, number)

    def _replace_rules(self, chain: str, rules: list[str]) -> None:
        additions = "".join(f"add rule bridge lab {chain} {rule}\n" for rule in rules)
        self._filter(f"flush chain bridge lab {chain}\n{additions}")

    def _filter(self, script: str, number: int = HUB) -> None:
        run(*self.inside(number), "nft", "-f", "-", stdin=script)


def address(number: int, ipv6: bool = False) -> str:
    return str((_IPV6 if ipv6 else _IPV4)[number if number != HUB else 0xFFFE])


def _mac(number: int) -> str:
    return f"02:77:00:00:{number >> 8:02x}:{number & 0xFF:02x}"


def _batch(options: list[str], commands: list[str]) -> None:
    run("ip", *options, "-batch", "-", stdin="\n".join(commands) + "\n")
