"""A client on every host of a network, some of them publishing, and all reporting to one judge."""

from __future__ import annotations

import socket
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, contextmanager, suppress
from itertools import count

from .client import PONG, Client, Message
from .judge import Judge, Party
from .network import Network
from .nodes import Server
from .waiting import expect, wait_for

CLIENT_PORT = "127.0.0.1:4222"
FILTER = "traffic.>"
# Each publisher sends one message a tick.
_TICK_SECONDS = 0.05
# So many messages in a row have every form of envelope, one that takes several datagrams, and a bulky one.
_ROUND = 50
_SIZES = {10: 5000, 30: 33_000}


def compose(publisher: str, number: int) -> Message:
    subject, size = f"traffic.{publisher}.{number}".encode(), _SIZES.get(number % _ROUND, 100)
    reply = b"re." + subject if number % 2 else b""
    headers = b"NATS/1.0\r\nOf: %b\r\n\r\n" % subject if number % 3 == 0 else b""
    return Message(subject, (subject * size)[:size], reply, headers)


def identify(subject: str) -> tuple[str, int]:
    """The publisher and the number of a message of `compose`."""
    _, publisher, number = subject.split(".")
    return publisher, int(number)


class Traffic:
    """Runs from the start of its `with` block to the end, and connects again when a node has restarted."""

    def __init__(self, network: Network, hosts: range, publishers: Collection[int], order: str) -> None:
        self.judge = Judge(order)
        #: The party and the client of each host whose node has one now.
        self.connected: dict[int, tuple[Party, Client]] = {}
        #: Held while either of those changes.
        self.lock = threading.Lock()
        self._network, self._hosts, self._publishers = network, hosts, publishers
        self._is_publishing = False
        self._stopped = threading.Event()
        self._threads = [threading.Thread(target=self._attend, args=[host], daemon=True) for host in hosts]
        self._threads.append(threading.Thread(target=self._publish, daemon=True))

    def __enter__(self) -> Traffic:
        for thread in self._threads:
            thread.start()
        self._settle()
        return self

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self._stopped.set()
            for _party, client in self.connected.values():
                with suppress(OSError):
                    client.socket.shutdown(socket.SHUT_RDWR)
        for thread in self._threads:
            thread.join()

    @property
    def deliveries(self) -> int:
        with self.lock:
            return sum(len(party.got) for party in self.judge.parties)

    def wait_for(self, obstacle: Callable[[], str | None]) -> None:
        """Waits until `obstacle`, which runs under the lock, names none. A broken promise ends the wait."""

        def check() -> str | None:
            with self.lock:
                violations = self.judge.violations
                expect(not violations, f"{''.join(violations[:1])} (first of {len(violations)})")
                expect(all(thread.is_alive() for thread in self._threads), "the traffic has stopped")
                return obstacle()

        wait_for(check)

    @contextmanager
    def publishing(self) -> Iterator[None]:
        """Publishes during the block and for a round after it, and then checks that everything has come."""
        self._is_publishing = True
        yield
        self.wait_for(self._absence)
        with self.lock:
            goals = [
                (party, party.sent + _ROUND) for party, _ in map(self.connected.__getitem__, self._publishers)
            ]
        self.wait_for(
            lambda: next((f"{each.name} is stuck" for each, goal in goals if each.sent < goal), None)
        )
        self._settle()

    def _absence(self) -> str | None:
        return next((f"h{host} takes no client" for host in self._hosts if host not in self.connected), None)

    def _settle(self) -> None:
        self._is_publishing = False
        self.wait_for(lambda: self._absence() or self.judge.outstanding())
        with self.lock:
            self.judge.compare_sequences()
        self.wait_for(lambda: None)

    def _publish(self) -> None:
        while not self._stopped.wait(_TICK_SECONDS):
            for host in self._publishers:
                with self.lock:
                    if not self._is_publishing or host not in self.connected:
                        continue
                    party, client = self.connected[host]
                    # On a slow machine a backlog would make each step longer than the last.
                    if party.excused is None or party.sent - party.latest.get(party.name, 0) >= _ROUND:
                        continue
                    message = compose(party.name, self.judge.publish(party))
                # The host's own thread sees the connection end.
                with suppress(OSError):
                    client.send(message.encode() + b"PING\r\n")

    def _attend(self, host: int) -> None:
        server, names = Server(CLIENT_PORT, self._network.namespace(host)), (f"h{host}/{n}" for n in count(1))
        while not self._stopped.wait(_TICK_SECONDS):
            with suppress(ConnectionError), closing(Client(server, headers=True)) as client:
                client.socket.settimeout(None)
                with self.lock:
                    if self._stopped.is_set():
                        return
                    party = self.judge.connect(next(names))
                    self.connected[host] = party, client
                try:
                    self._listen(party, client)
                finally:
                    with self.lock:
                        party.connected = False
                        del self.connected[host]

    def _listen(self, party: Party, client: Client) -> None:
        client.send(b"SUB %b 1\r\nSUB $RUMORD.gap 2\r\nPING\r\n" % FILTER.encode())
        is_refused = False
        while True:
            got = client.read()
            with self.lock:
                if isinstance(got, Message):
                    self._take(party, got)
                elif got.startswith(b"-ERR"):
                    # A node that is stopping refuses messages, and its PONGs then vouch for none.
                    is_refused = True
                elif got == PONG and party.excused is None:
                    self.judge.subscribed(party)
                elif got == PONG and not is_refused:
                    party.accepted += 1

    def _take(self, party: Party, message: Message) -> None:
        if message.subject == b"$RUMORD.gap":
            self.judge.violations.append(f"{party.name} was told of a gap: {message.payload!r}")
            return
        publisher, number = identify(message.subject.decode())
        if message != compose(publisher, number):
            self.judge.violations.append(f"{party.name} got {publisher} #{number} damaged")
        self.judge.deliver(party, publisher, number)
