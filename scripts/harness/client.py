"""A NATS client that never reconnects and has no thread of its own, so that it hides nothing from a check."""

from __future__ import annotations

import json
import threading
import time
from typing import NamedTuple

from .nodes import Server, dial
from .waiting import Failure, expect

PONG = b"PONG\r\n"
_BATCH_BYTES = 1 << 16


class Message(NamedTuple):
    subject: bytes
    payload: bytes
    reply: bytes = b""
    headers: bytes = b""

    def encode(self) -> bytes:
        """The operation that publishes it."""
        sizes = b"%d" % (len(self.headers) + len(self.payload))
        verb, sizes = (b"HPUB", b"%d %b" % (len(self.headers), sizes)) if self.headers else (b"PUB", sizes)
        line = b" ".join(filter(None, [verb, self.subject, self.reply, sizes]))
        return b"%b\r\n%b%b\r\n" % (line, self.headers, self.payload)


class Client:
    """One thread may read while another sends. A connection that has ended raises ConnectionError."""

    def __init__(self, server: Server, operations: bytes = b"", **options: object) -> None:
        """Returns once the node has taken a CONNECT with these `options`, and the `operations`."""
        self.socket = dial(server.client, server.namespace)
        self._input = self.socket.makefile("rb", _BATCH_BYTES)
        self._sending = threading.Lock()
        try:
            self.read()
            self.send(b"CONNECT %b\r\n%b" % (json.dumps({"verbose": False, **options}).encode(), operations))
            self.sync()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._input.close()
        self.socket.close()

    def send(self, operations: bytes | bytearray) -> None:
        with self._sending:
            self.socket.sendall(operations)

    def read(self) -> Message | bytes:
        """The next message, or else the next line. PINGs are answered and passed over."""
        while (line := self._input.readline()) == b"PING\r\n":
            self.send(PONG)
        if not line.endswith(b"\n"):
            raise ConnectionResetError("the node has closed the connection")
        if not line.startswith((b"MSG ", b"HMSG ")):
            return line
        verb, subject, _, *words, size = line.split()
        headers = self._input.read(int(words.pop())) if verb == b"HMSG" else b""
        payload, end = self._input.read(int(size) - len(headers)), self._input.read(2)
        if len(end) < 2:
            raise ConnectionResetError("the node has closed the connection within a message")
        return Message(subject, payload, b"".join(words), headers)

    def message(self) -> Message:
        if not isinstance(got := self.read(), Message):
            raise Failure(f"got {got!r} instead of a message")
        return got

    def sync(self) -> None:
        """Returns once the node has accepted all that was sent. Only its INFO may come before that."""
        self.send(b"PING\r\n")
        while isinstance(got := self.read(), bytes) and got.startswith(b"INFO "):
            pass
        expect(got == PONG, f"got {got!r} instead of PONG")

    def publish(self, subject: bytes, numbers: range, size: int) -> None:
        """A message for each number, padded to `size`."""
        head, step = b"PUB %b %d\r\n" % (subject, size), max(1, _BATCH_BYTES // size)
        for start in range(0, len(numbers), step):
            batch = numbers[start : start + step]
            self.send(b"".join(head + (b"%d" % number).ljust(size) + b"\r\n" for number in batch))

    def receive(self, numbers: range, bytes_per_second: float = float("inf")) -> None:
        """Exactly these messages of `publish` must come next."""
        started, total = time.monotonic(), 0
        for number in numbers:
            payload = self.message().payload
            if int(payload[:20]) != number:
                raise Failure(f"got {payload[:20]!r} instead of message {number}")
            total += len(payload)
            if (ahead := started + total / bytes_per_second - time.monotonic()) > 0.01:
                time.sleep(ahead)


def subscriber(server: Server, subject: bytes) -> Client:
    """For a subject that nobody publishes to yet."""
    return Client(server, b"SUB %b 1\r\n" % subject)
