"""The last step of a change: a real message, which every node must deliver in the cluster's order."""

from __future__ import annotations

import secrets

from .cluster import Cluster
from .node import Node
from .status import Status
from .text import say

_SUBJECT = "_DEPLOY"


def pass_message(cluster: Cluster, nodes: list[Node]) -> bool:
    """Nodes that see each other may still deliver nothing, as when their voters are missing."""
    origin = nodes[0]
    say(f"passing a message from {origin.name}, in {origin.settings.order} order")
    echoed = cluster.crew.gather([origin], lambda node: node.echo(f"{_SUBJECT}.{secrets.token_hex(8)}"))
    if not echoed:
        return False
    sender, number = echoed[origin]

    def obstacle(status: Status) -> str | None:
        if status.delivered.get(sender, 0) >= number:
            return None
        return f"lacks the message from {origin.name}" + ", which it does not see," * (
            origin.name not in status.sees
        )

    reached = cluster.crew.gather(nodes, lambda node: node.wait_until(obstacle))
    for node, status in reached.items():
        for problem in status.describe_problems():
            say(f"{node.name}: warning: {problem}")
    return len(reached) == len(nodes)
