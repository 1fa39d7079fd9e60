"""An upgrade to another wire version, which restarts all nodes together.

The old nodes stop, each host keeps a copy of its data, and the new nodes start on trial. If they pass a
message, the change is concluded on every host. Otherwise every host goes back to its binary and its copy.

Going back makes voters and disks forget what the new nodes have done. That is safe only if all forget, and no
application was told. So nodes on trial take no application's client, and once one host has concluded, none
goes back. A cluster that stores nothing needs no trial, since any restart makes it forget.
"""

from __future__ import annotations

import secrets
import time
from collections.abc import Callable, Mapping

from . import checks, proof
from .cluster import Cluster
from .config import Settings
from .errors import InputError
from .node import Node, Switch
from .text import all_of, say, some_of


def review(cluster: Cluster, settings: Mapping[Node, Settings], wire: int) -> list[str]:
    """Refuses a change that would split the cluster or cannot work, and otherwise returns what it costs."""
    nodes, ahead = list(settings), _ahead(cluster, wire)
    names = frozenset(node.name for node in nodes)
    change = f"from wire {all_of({str(node.wire or 'unknown') for node in nodes})} to wire {wire}"
    behind = {node.name for node in cluster.running if node not in ahead}
    if left_out := (behind | cluster.seen_by(nodes)) - names:
        raise InputError(
            f"the binary goes {change}, and nodes of two wire versions form no cluster, so all must change "
            f"together. This would leave out running members: {some_of(left_out)}. Stop those first, or see "
            "to it that they answer, are in the host list, and are not left out by --only"
        )
    silent = {host.name for host in cluster.hosts} - {node.name for node in cluster.nodes}
    if silent and not ahead:
        # One of them may still be on trial from an attempt whose votes the others have forgotten.
        raise InputError(
            f"the binary goes {change}, for which every host must answer, and {some_of(silent)} did not. "
            "If no node runs there, take it out of the host list for this upgrade"
        )
    for node, its_settings in settings.items():
        if checks.stops_delivery(its_settings, names | {each.name for each in ahead}):
            absent = {*its_settings.names("voters"), *its_settings.names("group")} - names
            raise InputError(
                f"the new nodes could deliver nothing without {some_of(absent)}; start those first"
            )
        if its_settings.listener("client") != node.settings.listener("client"):
            raise InputError(
                f"the binary goes {change}, and a new client port could fail when it is too late to go back; "
                "change the two one after the other"
            )

    if ahead:
        way = f"they join {some_of(node.name for node in ahead)}, so there is no going back"
    else:
        way = "if the new nodes do not come up, all go back"
    doubts = [
        f"the binary goes {change}, so the nodes on {all_of(names)} restart together, "
        f"and serve no client meanwhile; {way}"
    ]
    if split := [node.name for node in nodes if not names <= cluster.views[node].sees]:
        doubts.append(
            f"the cluster is split, and the new nodes may be too; not all are seen on {all_of(split)}"
        )
    if diskless := [node.name for node in nodes if not node.settings.has("retain-disk")]:
        doubts.append(
            f"on {all_of(diskless)}, the history is only in memory and is lost; "
            + ("the disks of the others keep theirs" if len(diskless) < len(nodes) else "cursors take a gap")
        )
    if stored := [node.name for node in nodes if node.stored and node.wire > wire]:
        doubts.append(f"this is a downgrade, and the older release may refuse the data on {all_of(stored)}")
    if absent := {host.name for host in cluster.hosts} - {node.name for node in cluster.running}:
        doubts.append(
            f"{all_of(absent)} would keep the old binary, and cannot rejoin with it; "
            "later, give the new one to `up` for a stopped node, or to `upgrade` for a running one"
        )
    return doubts + checks.doubt_durables(cluster, nodes)


def _ahead(cluster: Cluster, wire: int) -> list[Node]:
    """The running nodes that speak that version already."""
    return [node for node in cluster.running if node.wire == wire]


def switch(cluster: Cluster, settings: Mapping[Node, Settings], wire: int) -> bool:
    """Puts into force what is staged on these nodes. Returns whether they run with it."""
    nodes = list(settings)
    if ahead := _ahead(cluster, wire):
        # Those serve applications, and would see a trial's votes. So these simply join them.
        return _on_all(cluster, nodes, lambda node: node.activate(settings[node])) and _verify(
            cluster, nodes, ahead
        )

    record = Switch(secrets.token_hex(8), frozenset(node.name for node in nodes))
    on_trial = any(each.has("voters") or each.has("retain-disk") for each in settings.values())
    say("stopping all nodes; if this is interrupted, clients may be shut out until `upgrade` is run again")
    stopped = time.monotonic()
    has_passed = (
        _on_all(cluster, nodes, lambda node: node.halt(record))
        and _on_all(cluster, nodes, lambda node: node.try_new(settings[node], on_trial))
        # First alone, so that one that has failed to start keeps nobody waiting for it.
        and _on_all(cluster, nodes, _await_start)
        and proof.pass_message(cluster, nodes)
    )
    if not has_passed:
        say("the new nodes have not come up, so all hosts go back")
        works = _finish(cluster, nodes, Node.go_back)
        print("no node was upgraded" + "; all run again with their old binary, settings and data" * works)
        return False
    say(
        f"the new nodes work, {time.monotonic() - stopped:.1f} s after the stop"
        + "; opening them to clients" * on_trial
    )
    return _finish(cluster, nodes, Node.conclude)


def resume(cluster: Cluster) -> bool:
    """Ends a change that an earlier run has left unfinished, if any. Returns whether this run can go on."""
    records = {node: node.switch for node in cluster.nodes if node.switch is not None}
    if not records:
        return True
    hosts = {name for record in records.values() for name in record.hosts}
    finished = [node for node in cluster.nodes if node.name in hosts and node.wire and node not in records]
    has_concluded = any(node.concluded in records.values() for node in finished)
    # One host that has gone back, or was never stopped, shows that none has concluded.
    if not finished and (unseen := hosts - {node.name for node in records}):
        cluster.confirm(
            [
                f"an interrupted upgrade must go back unless it was concluded on {all_of(unseen)}, which "
                "this run cannot see; if it was, going back loses what applications have stored since"
            ]
        )
    way = "be concluded, as it is on other hosts" if has_concluded else "go back first"
    say(f"on {all_of(node.name for node in records)}, an interrupted upgrade is to {way}")
    step = Node.conclude if has_concluded else Node.go_back
    return not cluster.dry_run and _finish(
        cluster, list(records), step, [node for node in finished if node.running]
    )


def _on_all(cluster: Cluster, nodes: list[Node], step: Callable[[Node], object]) -> bool:
    return len(cluster.crew.gather(nodes, step)) == len(nodes)


def _await_start(node: Node) -> None:
    node.wait_until(lambda _: None)


def _finish(
    cluster: Cluster, nodes: list[Node], step: Callable[[Node], None], others: list[Node] | None = None
) -> bool:
    done = cluster.crew.gather(nodes, step)
    if unfinished := [node.name for node in nodes if node not in done]:
        print(f"the upgrade is unfinished on {all_of(unfinished)}; run it again when that is mended")
        return False
    return _verify(cluster, nodes, others or [])


def _verify(cluster: Cluster, nodes: list[Node], others: list[Node]) -> bool:
    names = frozenset(node.name for node in nodes + others)

    if not _on_all(cluster, nodes, Node.probe):
        return False
    if len({node.wire for node in nodes + others}) > 1:
        # These have gone back from an earlier attempt than the one that the others have concluded.
        return _on_all(cluster, nodes, _await_start)
    have_joined = _on_all(cluster, nodes, lambda node: node.wait_until_joined(names))
    works = have_joined and proof.pass_message(cluster, nodes + others)
    if not works:
        print("the nodes were restarted, but a message does not reach them all")
    return works
