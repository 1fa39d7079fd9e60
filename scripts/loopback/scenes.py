"""Four clusters for the monitoring to show, each under steady traffic."""

from __future__ import annotations

import signal
import threading
from pathlib import Path

from harness.client import Client
from harness.nodes import Host, Node, await_members
from harness.waiting import eventually

MARKUP = '<img src=x onerror="document.body.remove()">'
_TICK_SECONDS = 0.02


class Scenes:
    """The first node of each cluster is the one to look at, and the second publishes."""

    def __init__(self, host: Host, scratch: Path) -> None:
        self.healthy = [
            host.node("--name=web-10", "--zone=eu", "--retain-disk=8MB", f"--data-dir={scratch}/disk")
        ]
        for name, zone in (("web-9", "eu"), ("web-100", "eu"), ("db-1", "us"), (MARKUP, "us")):
            self.healthy.append(
                host.node(f"--name={name}", f"--zone={zone}", f"--join={self.healthy[0].gossip}")
            )
        await_members(self.healthy)
        self.lossy = host.cluster(5, "--inject-loss=0.25")
        self.split = host.cluster(5)
        self.stalled = host.cluster(3, "--order=total", "--voters=n1,n2", f"--data-dir={scratch}/{{}}")

        stop = threading.Event()
        publishers = [Client(nodes[1]) for nodes in (self.healthy, self.lossy, self.split, self.stalled)]
        thread = threading.Thread(target=_publish, args=(publishers, stop))
        thread.start()
        host.callback(thread.join)
        host.callback(stop.set)

        eventually("total order works", lambda: self.stalled[0].metric("delivered_total") > 200)
        # To the others, frozen nodes look just like nodes across a partition.
        _freeze([*self.split[3:], self.stalled[2]])

    def await_trouble(self) -> None:
        eventually("the split shows", lambda: self.split[0].members("dead") == ["n3", "n4"])
        eventually("the stall is named", lambda: self.stalled[0].problem("voter_missing"))


def _freeze(nodes: list[Node]) -> None:
    for node in nodes:
        node.process.send_signal(signal.SIGSTOP)


def _publish(publishers: list[Client], stop: threading.Event) -> None:
    while not stop.wait(_TICK_SECONDS):
        for publisher in publishers:
            publisher.publish(b"news", range(1), 100)
