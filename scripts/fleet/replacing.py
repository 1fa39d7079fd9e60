"""What hosts lose or gain when their settings are replaced."""

from __future__ import annotations

from collections.abc import Mapping

from .config import DECIDED_HERE, Settings
from .node import Node
from .text import all_of, grouped, say

# Any other value may be a secret, if only by mistake: the node has not judged the settings yet.
_SHOWN = {
    *("name", "bind", "advertise", "zone", "edge", "cluster", "order", "voters", "group", "insecure"),
    *("client", "client-advertise", "http", "max-clients", "ping-interval", "max-durables", "max-unacked"),
    *("data-dir", "retain", "retain-bytes", "retain-disk", "replay", "log-level", "print-addrs"),
    *("spread", "fanout", "no-repair", "mtu", "socket-buffer", "no-offload", "inject-loss"),
}


def _line(sign: str, key: str, value: str) -> str:
    return f"\n  {sign} {key} = {value if key in _SHOWN and '@' not in value else '(not shown)'}"


def _difference(old: Settings, new: Settings) -> str:
    if not (old.is_readable and new.is_readable):
        return ""
    before, after = old.values, new.values
    return "".join(
        _line(sign, key, values[key])
        for key in sorted({*before, *after})
        if before.get(key) != after.get(key)
        for sign, values in (("-", before), ("+", after))
        if key in values
    )


def _losses(node: Node, old: Settings, new: Settings) -> list[str]:
    losses = []
    if node.has_edited_unit:
        losses.append("what was edited in rumord.service would be lost (`systemctl edit rumord` keeps it)")
    if not old.is_readable:
        return [*losses, "a rumord.toml that has been edited, and has a fault, would be replaced"]
    if not new.is_readable:
        # The node refuses these.
        return losses
    if dropped := old.values.keys() - new.values.keys() - set(DECIDED_HERE):
        source = "the host list" if dropped <= {"zone", "edge"} else "--config FILE"
        losses.append(f"{all_of(dropped)} would be dropped (what is to stay must be in {source})")
    if 0 < new.size("retain-disk") < old.size("retain-disk"):
        losses.append("retain-disk would shrink, which deletes the history that no longer fits")
    if old.has("data-dir") and new.has("data-dir") and old.values["data-dir"] != new.values["data-dir"]:
        losses.append("data-dir would change, which leaves votes and history behind")
    return losses


def review(wanted: Mapping[Node, Settings]) -> list[str]:
    """Shows how the hosts' settings would change, and returns a doubt for each loss."""
    # Whole files, since the host list and edits on a host make settings too.
    pairs = {
        node: (Settings(node.config), Settings(node.wanted_config(settings)))
        for node, settings in wanted.items()
        if node.config
    }
    for hosts, difference in grouped((node.name, _difference(*pair)) for node, pair in pairs.items()):
        say(f"on {hosts}, the settings would change:{difference}")
    losses = ((node.name, loss) for node, pair in pairs.items() for loss in _losses(node, *pair))
    return [f"on {hosts}, {loss}" for hosts, loss in grouped(losses)]


def show_kept(nodes: list[Node], others: Settings, whose: str) -> None:
    """Shows where the settings that these hosts keep differ from the `others`."""
    for hosts, difference in grouped((node.name, _difference(node.settings, others)) for node in nodes):
        say(f"on {hosts}, the settings stay; `upgrade --config` with {whose} would change them:{difference}")
