"""A NATS client on every host, some of them publishing, all reporting to one ledger."""

from __future__ import annotations

import selectors
import socket
import threading
import time
from collections.abc import Callable

from .ledger import Client, Ledger
from .network import Network
from .system import LabError, socket_in, wait_for

_CLIENT_PORT = ("127.0.0.1", 4222)
SUBJECT = b"rehearsal"
_GAPS = b"$RUMORD.gap"
# Each publisher sends one message a tick.
_TICK_SECONDS = 0.05
_SOCKET_SECONDS = 10
_READ_BYTES = 1 << 16


class _Connection:
    def __init__(self, link: socket.socket, client: Client, ledger: Ledger) -> None:
        self.link = link
        self.client = client
        self._ledger = ledger
        self._input = b""
        self._refused = False
        link.sendall(b'CONNECT {"verbose":false}\r\nSUB %s 1\r\nSUB %s 2\r\nPING\r\n' % (SUBJECT, _GAPS))

    def publish(self) -> None:
        if self.client.excused is not None:
            payload = self._ledger.publish(self.client)
            self.link.sendall(b"PUB %s %d\r\n%s\r\nPING\r\n" % (SUBJECT, len(payload), payload))

    def read(self) -> None:
        data = self.link.recv(_READ_BYTES)
        if not data:
            raise ConnectionResetError
        # No payload of ours has a line break, so a message is simply two lines.
        *lines, self._input = (self._input + data).split(b"\r\n")
        if lines and lines[-1].startswith(b"MSG "):
            self._input = lines.pop() + b"\r\n" + self._input
        remaining = iter(lines)
        for line in remaining:
            if line.startswith(b"MSG " + SUBJECT):
                self._ledger.deliver(self.client, next(remaining))
            elif line.startswith(b"MSG "):
                self._ledger.violations.append(f"{self.client.name} was told of a gap: {next(remaining)!r}")
            elif line == b"PING":
                self.link.sendall(b"PONG\r\n")
            elif line.startswith(b"-ERR"):
                self._refused = True
            elif line == b"PONG" and self.client.excused is None:
                self._ledger.subscribed(self.client)
            elif line == b"PONG" and not self._refused:
                self.client.accepted += 1


class Traffic:
    """Runs on a thread of its own, and connects again whenever a node has restarted."""

    def __init__(self, network: Network, hosts: range, publishers: set[int]) -> None:
        self.ledger = Ledger()
        #: Held while the ledger changes.
        self.lock = threading.Lock()
        self.publishing = False
        self._network = network
        self._hosts = hosts
        self._publishers = publishers
        self._connections: dict[int, _Connection] = {}
        self._selector = selectors.DefaultSelector()
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def wait_for(self, obstacle: Callable[[Ledger], str | None], seconds: float) -> None:
        """Waits until `obstacle` names none. A broken promise ends the wait at once."""

        def check() -> str | None:
            with self.lock:
                if not self._thread.is_alive():
                    raise LabError("the traffic has stopped")
                if self.ledger.violations:
                    raise LabError(f"{self.ledger.violations[0]} (first of {len(self.ledger.violations)})")
                return obstacle(self.ledger)

        wait_for(check, seconds)

    def settle(self, seconds: float) -> None:
        """Stops publishing, and waits until every host has everything."""
        self.publishing = False

        def obstacle(ledger: Ledger) -> str | None:
            absent = [host for host in self._hosts if host not in self._connections]
            return f"h{absent[0]} takes no client" if absent else ledger.outstanding()

        self.wait_for(obstacle, seconds)

    def _run(self) -> None:
        next_tick = time.monotonic()
        while not self._stopped.is_set():
            ready = self._selector.select(max(0, next_tick - time.monotonic()))
            with self.lock:
                for key, _ in ready:
                    self._use(key.data, _Connection.read)
                if time.monotonic() >= next_tick:
                    self._tick()
                    next_tick = time.monotonic() + _TICK_SECONDS
        for connection in self._connections.values():
            connection.link.close()

    def _tick(self) -> None:
        for host in self._hosts:
            if host not in self._connections:
                self._connect(host)
            elif self.publishing and host in self._publishers:
                self._use(host, _Connection.publish)

    def _connect(self, host: int) -> None:
        link = socket_in(self._network.namespace(host))
        link.settimeout(_SOCKET_SECONDS)
        if link.connect_ex(_CLIENT_PORT) != 0:
            link.close()
            return
        client = self.ledger.connect(host)
        try:
            self._connections[host] = _Connection(link, client, self.ledger)
            self._selector.register(link, selectors.EVENT_READ, host)
        except OSError:
            client.connected = False
            link.close()

    def _use(self, host: int, action: Callable[[_Connection], None]) -> None:
        connection = self._connections[host]
        try:
            action(connection)
        except OSError:
            connection.client.connected = False
            self._selector.unregister(connection.link)
            connection.link.close()
            del self._connections[host]
