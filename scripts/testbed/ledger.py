"""The judge of a rehearsal: what was published, what each subscriber got, and whether that is right.

A client is one connection to one node. It subscribes, and may publish messages numbered from 1.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, field


@dataclass
class Client:
    name: str
    host: int
    connected: bool = True
    sent: int = 0
    #: How many of those the node has confirmed.
    accepted: int = 0
    #: By publisher: how many it had sent when this subscription came into force. The rest is owed.
    excused: dict[str, int] | None = None
    #: By publisher: the number of the last message received.
    received: dict[str, int] = field(default_factory=dict)


class Ledger:
    def __init__(self) -> None:
        self.clients: list[Client] = []
        self.violations: list[str] = []
        self.deliveries = 0

    def connect(self, host: int) -> Client:
        count = sum(client.host == host for client in self.clients)
        self.clients.append(Client(f"h{host}/{count + 1}", host))
        return self.clients[-1]

    def subscribed(self, client: Client) -> None:
        client.excused = {each.name: each.sent for each in self.clients}

    def publish(self, client: Client) -> bytes:
        """The client's next payload. It names all that must be delivered before it."""
        client.sent += 1
        return json.dumps({"from": client.name, "number": client.sent, "after": client.received}).encode()

    def deliver(self, client: Client, payload: bytes) -> None:
        message = json.loads(payload)
        publisher, number = message["from"], message["number"]
        if number <= client.received.get(publisher, 0):
            self.violations.append(f"{client.name} got {publisher} #{number} twice or out of order")
        for cause, last in {**message["after"], publisher: number - 1}.items():
            if self._lacks(client, cause, last):
                self.violations.append(f"{client.name} got {publisher} #{number} before {cause} #{last}")
        client.received[publisher] = number
        self.deliveries += 1

    def outstanding(self) -> str | None:
        """Something that a connected subscriber is owed and has not got."""
        publishers = [client for client in self.clients if client.sent]
        for client in (client for client in self.clients if client.connected):
            if client.excused is None or client.accepted < client.sent:
                return f"{client.name} waits for its node's answer"
            for publisher in publishers:
                if self._lacks(client, publisher.name, publisher.accepted):
                    return f"{client.name} lacks {publisher.name} #{publisher.accepted}"
        return None

    @staticmethod
    def _lacks(client: Client, publisher: str, number: int) -> bool:
        if publisher in client.received:
            return client.received[publisher] < number
        return client.excused is not None and client.excused.get(publisher, 0) < number
