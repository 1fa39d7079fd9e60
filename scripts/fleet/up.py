"""The command `up`: starts the nodes that are not running, and restarts none."""

from __future__ import annotations

from dataclasses import dataclass

from . import checks, proof, replacing
from .binary import Binaries, Binary
from .cluster import Cluster
from .config import DECIDED_HERE, Settings
from .keys import Keyring
from .node import Node
from .text import natural, say, some_of, table


@dataclass(frozen=True)
class Goal:
    settings: dict[Node, Settings]
    keyring: Keyring
    peers: dict[Node, set[str]]

    def steps(self, node: Node) -> list[str]:
        needed = {
            "write the key": node.keyring != self.keyring,
            "write the seeds": node.peers != self.peers[node] or not node.config,
            "install": not node.running,
            "start" + " under systemd" * node.systemd: not node.running,
        }
        return [step for step, is_needed in needed.items() if is_needed]

    def reach(self, node: Node) -> None:
        if node.keyring != self.keyring:
            node.put_keys(self.keyring)
        if "write the seeds" in self.steps(node):
            node.put_peers(self.peers[node])
        if not node.running:
            node.activate(self.settings[node])


def up(cluster: Cluster, binaries: Binaries, given: Settings | None) -> None:
    common = given or cluster.settings()
    addresses = cluster.addresses([node for node in cluster.nodes if node.running or node in cluster.chosen])
    nodes = [node for node in cluster.chosen if node in addresses]
    idle = [node for node in nodes if not node.running]
    checks.refuse_unknown_names(cluster, common)
    checks.refuse_other_fundamentals(cluster, common)
    checks.refuse_other_data(idle, common)

    keeping = [node for node in nodes if node.running or (given is None and _can_keep(node, common))]
    settings = {node: node.settings if node in keeping and given is None else common for node in nodes}
    peers = {node: _peers(cluster, addresses, node) for node in nodes}
    goal = Goal(settings, cluster.keyring() or Keyring.new(), peers)
    strangers = [node for node in cluster.strangers(goal.keyring) if node in nodes]
    for node in nodes:
        # This raises if the host list and the settings contradict each other.
        node.wanted_config(settings[node])
    _show_plan(nodes, goal)
    replacing.show_kept(keeping, common, "this file" if given else "those of most hosts")
    if cluster.keyring() is None and cluster.crew.failures:
        say("note: this makes a new key; if the silent hosts have one, a later `up` can join them")
    cluster.confirm(
        replacing.review({node: settings[node] for node in idle})
        + checks.doubt_addresses(idle, list(addresses))
        + _doubt_merging(cluster, strangers)
    )

    binaries.provide({node.name: node.machine for node in idle if binaries.are_wanted or not node.binary_sum})

    def binary_for(node: Node) -> Binary | None:
        return binaries.find(node.machine) if binaries.are_wanted or not node.binary_sum else None

    wires = cluster.wires({node: binary_for(node) for node in idle})
    checks.refuse_other_wires(cluster, wires)
    cluster.confirm(checks.doubt_other_wire(cluster, wires))
    running_sums = {
        node.binary_sum for node in cluster.running if node.machine in {each.machine for each in idle}
    }

    def prepare(node: Node) -> None:
        checks.refuse_taken_ports(node, settings[node])
        if cluster.dry_run:
            checks.judge_without_copying(node, binary_for(node), settings[node])
        else:
            node.stage(binary_for(node), settings[node])

    def converge(node: Node) -> str:
        if not cluster.dry_run:
            goal.reach(node)
        plan = ", ".join(goal.steps(node))
        outcome = (f"would {plan}" if cluster.dry_run else f"done: {plan}") if plan else "unchanged"
        outdated = node.outdated(binary_for(node), settings[node]) if node.running else []
        if not node.running and binary_for(node) is None and running_sums - {node.binary_sum}:
            outcome += " (with the binary that it had; `upgrade` brings all nodes to one)"
        return outcome + (f" (`upgrade` would replace its {' and '.join(outdated)})" if outdated else "")

    prepared = cluster.crew.gather(list(wires), prepare)
    if idle and not prepared:
        return
    if not cluster.dry_run and not _share_key(
        cluster, [node for node in strangers if node.running], goal.keyring
    ):
        print("stopped part-way; both clusters work as they are, and another `up` finishes the job")
        return
    converged = cluster.crew.change([node for node in nodes if node.running or node in prepared], converge)
    if converged and not cluster.dry_run:
        _verify(cluster, converged)


def _can_keep(node: Node, common: Settings) -> bool:
    """Whether a stopped node can take part with its own settings. Hosts may differ, as in having a disk."""
    own = node.settings
    is_whole = bool(node.config) and own.is_readable and not any(map(own.has, DECIDED_HERE))
    return is_whole and own.fundamentals == common.fundamentals


def _peers(cluster: Cluster, addresses: dict[Node, str], node: Node) -> set[str]:
    """A seed goes only if the list is known in full, and no running member is at that address."""
    in_use = {address for view in cluster.views.values() for address in view.members.values()}
    kept = node.peers & in_use if len(addresses) == len(cluster.hosts) else node.peers
    # Without itself among its seeds, a node is ready only once it has found another.
    return {*addresses.values(), *kept} - {addresses[node]}


def _show_plan(nodes: list[Node], goal: Goal) -> None:
    def row(node: Node) -> list[str]:
        zone = (node.host.zone or "-") + " (edge)" * node.host.edge
        return [node.name, str(node.gossip), zone, ", ".join(goal.steps(node)) or "nothing"]

    rows = sorted(map(row, nodes), key=lambda cells: natural(cells[0]))
    say(table([["HOST", "GOSSIP", "ZONE", "TO DO"], *rows]))


def _doubt_merging(cluster: Cluster, strangers: list[Node]) -> list[str]:
    if not strangers:
        return []
    names = {node.name for node in strangers}
    doubts = [f"another cluster's key is on {some_of(names)}, and would be replaced to make one cluster"]
    if left_behind := cluster.seen_by(strangers) - names:
        doubts.append(f"that would cut off the rest of that cluster: {some_of(left_behind)}")
    return doubts


def _share_key(cluster: Cluster, strangers: list[Node], keyring: Keyring) -> bool:
    """Has another cluster accept our key and then seal with it, so that it never stops working."""
    steps = {node: node.keyring.towards(keyring) for node in strangers if node.keyring}
    for _ in range(2):
        if len(cluster.crew.gather(strangers, lambda node: node.put_keys(steps[node].pop(0)))) < len(
            strangers
        ):
            return False
    return True


def _verify(cluster: Cluster, nodes: list[Node]) -> None:
    say("waiting for the nodes to find each other")
    # First alone, so that a node that fails to start is not blamed on all who miss it.
    ready = cluster.crew.gather(nodes, lambda node: node.wait_until_joined(frozenset()))
    others = [node for node in cluster.views if node not in cluster.chosen]
    names = frozenset(node.name for node in [*ready, *others])
    behind = [node for node, status in ready.items() if not names <= status.sees]
    cluster.crew.gather(behind, lambda node: node.wait_until_joined(names))
    joined = [node for node in [*ready, *others] if node.name not in cluster.crew.failures]
    if len(joined) < len(names):
        print(f"{len(names)} nodes run, but they do not all see each other")
        return
    if joined and not proof.pass_message(cluster, joined):
        print("the nodes run, but a message does not reach them all")
        return
    print(f"{len(joined)} of {len(cluster.hosts)} nodes are up")
    for node in joined[:1]:
        print(f"to look at a node, run this on its host, here {node.name}: {node.command_line('status')}")
