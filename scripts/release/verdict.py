"""Judges what the subscribers of a cluster got, by the promises of its order."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations

# A publisher, and the number of one of its messages, from 0.
MessageId = tuple[str, int]


@dataclass
class Diary:
    """What one subscriber got, in turn."""

    name: str
    # For each publisher, the first message that was sent after the subscription. Otherwise 0.
    owed_from: dict[str, int]
    # For each publisher, how many of its messages had been sent when the subscriber was last waited for.
    owed_to: dict[str, int] = field(default_factory=dict)
    got: list[MessageId] = field(default_factory=list)

    def lacks(self) -> list[MessageId]:
        got = set(self.got)
        owed = ((name, range(self.owed_from.get(name, 0), end)) for name, end in self.owed_to.items())
        return [(name, number) for name, numbers in owed for number in numbers if (name, number) not in got]


def faults(order: str, diaries: list[Diary], causes: dict[MessageId, list[MessageId]]) -> Iterator[str]:
    """`causes` has, for each message, some that its node had delivered before it was published."""
    places = {diary.name: {message: at for at, message in enumerate(diary.got)} for diary in diaries}
    for diary in diaries:
        place = places[diary.name]
        yield from (f"{diary.name} lacks {message}" for message in diary.lacks())
        latest: dict[str, int] = {}
        for at, message in enumerate(diary.got):
            publisher, number = message
            if place[message] != at:
                yield f"{diary.name} got {message} twice"
            if order != "none" and latest.get(publisher, number - 1) != number - 1:
                yield f"{diary.name} got {message} straight after number {latest[publisher]}"
            latest[publisher] = number
            if order not in ("none", "fifo"):
                late = (cause for cause in causes[message] if place.get(cause, -1) > at)
                yield from (f"{diary.name} got {message} before its cause {cause}" for cause in late)
    if order in ("total", "lamport"):
        for one, other in combinations(diaries, 2):
            there = [places[other.name][message] for message in one.got if message in places[other.name]]
            if there != sorted(there):
                yield f"{one.name} and {other.name} disagree on the sequence"
