"""Nodes on the hosts of a test network that ends with the scenario."""

from __future__ import annotations

from harness.network import HUB, Network, address
from harness.nodes import Host, Node, await_members
from harness.traffic import CLIENT_PORT

PORT = 7946
NETWORK = Network("stress")


class Machine:
    def __init__(self, host: Host, number: int) -> None:
        self.host, self.number, self.name = host, number, f"n{number - 1}"
        self.ip = address(number)
        self.gossip = f"{self.ip}:{PORT}"

    def run(self, script: str) -> None:
        NETWORK.run(self.number, script)

    def drop(self, match: str) -> None:
        """Drops what comes in from the link and matches, until `heal`."""
        NETWORK.set_drop(self.number, match)

    def heal(self) -> None:
        NETWORK.set_drop(self.number, None)

    def go_behind_nat(self) -> None:
        """Trades the link for one to 10.2.0.0/24, which the hub routes and masquerades as Docker would."""
        on_hub(f"""
            ip link add private up type veth peer private netns {NETWORK.namespace(self.number)}
            ip address add 10.2.0.1/24 dev private
            echo 1 > /proc/sys/net/ipv4/ip_forward
            nft 'add table nat; add chain nat in {{ type nat hook prerouting priority -100; }}'
            nft 'add chain nat out {{ type nat hook postrouting priority 100; }}'
            nft 'add rule nat out oifname eth0 ip saddr 10.2.0.0/24 masquerade'
        """)
        self.run("""
            ip link set eth0 down
            ip link set private up
            ip address add 10.2.0.2/24 dev private
            ip route add default via 10.2.0.1
        """)

    def node(self, *flags: str, bind: str | None = None, environment: str = "") -> Node:
        """`{}` in a flag stands for the name."""
        return self.host.node(
            "--insecure",
            f"--name={self.name}",
            *(flag.replace("{}", self.name) for flag in flags),
            bind=bind or self.gossip,
            client=CLIENT_PORT,
            namespace=NETWORK.namespace(self.number),
            environment=environment.split(),
        )


def on_hub(script: str) -> None:
    NETWORK.run(HUB, script)


def lan(host: Host, size: int) -> list[Machine]:
    host.callback(NETWORK.remove)
    NETWORK.create(size)
    return [Machine(host, number) for number in range(1, size + 1)]


def cluster(machines: list[Machine], *flags: str) -> list[Node]:
    """A node on each machine, with the first for a seed, once all know each other."""
    nodes = [machine.node(f"--join={machines[0].gossip}", *flags) for machine in machines]
    await_members(nodes)
    return nodes
