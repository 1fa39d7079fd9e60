"""Numbered messages through the client port, checked as they arrive."""

from __future__ import annotations

import time

from .cluster import Node, dial, expect


class Client:
    def __init__(self, node: Node, operations: bytes = b"", headers: bool = False) -> None:
        self.socket = dial(node.client)
        self.lines = self.socket.makefile("rb", 1 << 16)
        self.lines.readline()
        options = b'{"verbose":false,"headers":true}' if headers else b'{"verbose":false}'
        self.socket.sendall(b"CONNECT %b\r\n%b" % (options, operations))
        self.sync()

    def close(self) -> None:
        self.lines.close()
        self.socket.close()

    def sync(self) -> None:
        self.socket.sendall(b"PING\r\n")
        line = self.lines.readline()
        expect(line == b"PONG\r\n", f"got {line!r} instead of PONG")

    def publish(self, subject: bytes, numbers: range, size: int) -> None:
        head, step = b"PUB %b %d\r\n" % (subject, size), max(1, 65536 // size)
        for start in range(0, len(numbers), step):
            batch = (
                head + (b"%d" % number).ljust(size) + b"\r\n" for number in numbers[start : start + step]
            )
            self.socket.sendall(b"".join(batch))

    def receive(self, numbers: range, bytes_per_second: float = float("inf")) -> None:
        started, total = time.monotonic(), 0
        for number in numbers:
            while (line := self.lines.readline()) == b"PING\r\n":
                self.socket.sendall(b"PONG\r\n")
            expect(line.startswith(b"MSG"), f"got {line!r} instead of message {number}")
            payload = self.lines.read(int(line.split()[-1]) + 2)
            expect(int(payload[:20]) == number, f"got {payload[:20]!r} instead of message {number}")
            total += len(payload)
            if (ahead := started + total / bytes_per_second - time.monotonic()) > 0.01:
                time.sleep(ahead)


def subscriber(node: Node, subject: bytes) -> Client:
    """For a subject that nobody publishes to yet."""
    return Client(node, b"SUB %b 1\r\n" % subject)
