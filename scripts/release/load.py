"""A steady publisher and a subscriber for each run of a node, and a record of all their messages."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress

from loopback.cluster import PATIENCE_SECONDS, Node, expect
from loopback.traffic import Client

from .verdict import Diary, MessageId

PAUSE_SECONDS = 0.02
BATCH = 2
MAX_MESSAGES = 50_000
# Each round of this many messages has every form of envelope, one in fragments and one in bulk.
ROUND = 50
SIZES = {10: 5000, 30: 33_000}
# How far a publisher may be ahead of its own node's deliveries. Without this a slow machine builds up a
# backlog, which makes each step longer than the last, and the node refuses to measure reach.
WINDOW = ROUND


def compose(publisher: str, number: int) -> tuple[list[bytes], bytes]:
    """A message's arguments from its subject to its length, and its headers and payload."""
    subject = f"{publisher}.{number}".encode()
    reply = [b"re." + subject] if number % 2 else []
    headers = b"NATS/1.0\r\nOf: %b\r\n\r\n" % subject if number % 3 == 0 else b""
    size = SIZES.get(number % ROUND, 100)
    body = headers + (subject * size)[:size]
    lengths = [len(headers), len(body)] if headers else [len(body)]
    return [subject, *reply, *(b"%d" % length for length in lengths)], body


class Load:
    """The clients of all runs, past and present."""

    def __init__(self) -> None:
        self.users: list[User] = []
        self.causes: dict[MessageId, list[MessageId]] = {}
        self.errors: list[str] = []

    def sent(self) -> dict[str, int]:
        return {user.name: user.sent for user in self.users}

    def attach(self, node: Node, name: str) -> User:
        self.users.append(User(self, node, name))
        return self.users[-1]


class User:
    """The two clients of one run."""

    def __init__(self, load: Load, node: Node, name: str) -> None:
        self.load, self.name = load, name
        self.reader, self.writer = Client(node, headers=True), Client(node, headers=True)
        self.diary = Diary(name, owed_from={})
        # Raised before a message is written, so that none is owed that went out before a subscription.
        self.sent = 0
        self.latest: dict[str, int] = {}
        self.subscribed, self.quiet = threading.Event(), threading.Event()
        # Others are publishing, so messages may come before the PONG.
        self.reader.socket.sendall(b"SUB > 1\r\nPING\r\n")
        self.reading = self.start(self.read)
        expect(self.subscribed.wait(PATIENCE_SECONDS), f"{name} got no PONG")
        self.diary.owed_from = load.sent()
        self.writing = self.start(self.write)

    def start(self, work: Callable[[], None]) -> threading.Thread:
        def run() -> None:
            try:
                work()
            except (Exception, SystemExit) as error:
                self.load.errors.append(f"a client of {self.name}: {error!r}")

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        return thread

    def write(self) -> None:
        while not self.quiet.wait(PAUSE_SECONDS):
            if self.sent - self.latest.get(self.name, 0) >= WINDOW:
                continue
            expect(self.sent < MAX_MESSAGES, "the roll takes too long")
            causes, batch = list(self.latest.copy().items()), b""
            for number in range(self.sent, self.sent + BATCH):
                self.load.causes[self.name, number] = causes
                arguments, body = compose(self.name, number)
                verb = b"HPUB" if body.startswith(b"NATS/") else b"PUB"
                batch += b"%b %b\r\n%b\r\n" % (verb, b" ".join(arguments), body)
            self.sent += BATCH
            self.writer.socket.sendall(batch)
        self.writer.sync()

    def read(self) -> None:
        """Until the node closes the connection, which it may do in the middle of a message."""
        with suppress(ConnectionResetError):
            while (line := self.reader.lines.readline()).endswith(b"\n"):
                if line == b"PING\r\n":
                    self.reader.socket.sendall(b"PONG\r\n")
                    continue
                if line == b"PONG\r\n":
                    self.subscribed.set()
                    continue
                expect(line.startswith((b"MSG ", b"HMSG ")), f"got {line!r}")
                _, subject, _, *rest = line.split()
                body = self.reader.lines.read(int(rest[-1]) + 2)
                if len(body) < int(rest[-1]) + 2:
                    return
                publisher, number = subject.decode().split(".")
                expect(
                    ([subject, *rest], body[:-2]) == compose(publisher, int(number)), f"{line!r} is damaged"
                )
                self.diary.got.append((publisher, int(number)))
                self.latest[publisher] = int(number)

    def stop_publishing(self) -> None:
        """Returns once the node has accepted all that was sent."""
        self.quiet.set()
        self.writing.join(PATIENCE_SECONDS)
        expect(not self.writing.is_alive(), f"{self.name} does not accept its last messages")

    def close(self) -> None:
        """For when the node has ended."""
        self.reading.join(PATIENCE_SECONDS)
        for client in (self.reader, self.writer):
            client.lines.close()
            client.socket.close()
