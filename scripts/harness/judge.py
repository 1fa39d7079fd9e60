"""Judges what subscribers get by the promises of the cluster's order."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import combinations

#: The orders in which all nodes deliver in one sequence.
ONE_SEQUENCE = ("total", "lamport")


@dataclass
class Party:
    """One subscriber, which may also publish messages that are numbered from 1."""

    name: str
    connected: bool = True
    sent: int = 0
    #: How many of those its node has accepted.
    accepted: int = 0
    #: By publisher: how many it had sent when this subscription came into force. The rest is owed.
    excused: dict[str, int] | None = None
    #: The publishers and numbers of all that it got, in turn. The values mean nothing.
    got: dict[tuple[str, int], None] = field(default_factory=dict)
    #: By publisher: the number of the message that came last.
    latest: dict[str, int] = field(default_factory=dict)
    #: By publisher: the highest number among the causes of what it got.
    implied: dict[str, int] = field(default_factory=dict)


class Judge:
    def __init__(self, order: str) -> None:
        self.order = order
        self.parties: list[Party] = []
        self.violations: list[str] = []
        #: For each message, the `latest` of its publisher when that sent it.
        self._causes: dict[tuple[str, int], dict[str, int]] = {}

    def connect(self, name: str) -> Party:
        self.parties.append(Party(name))
        return self.parties[-1]

    def subscribed(self, party: Party) -> None:
        party.excused = {each.name: each.sent for each in self.parties}

    def publish(self, party: Party) -> int:
        """The number of the party's next message. Call this before the message is sent."""
        party.sent += 1
        self._causes[party.name, party.sent] = dict(party.latest)
        return party.sent

    def deliver(self, party: Party, publisher: str, number: int) -> None:
        faults = self._faults(party, publisher, number)
        self.violations += [f"{party.name} got {publisher} #{number} {fault}" for fault in faults]
        party.got[publisher, number] = None
        party.latest[publisher] = number
        for cause, last in self._causes.get((publisher, number), {}).items():
            party.implied[cause] = max(last, party.implied.get(cause, 0))

    def _faults(self, party: Party, publisher: str, number: int) -> Iterator[str]:
        if (publisher, number) not in self._causes:
            yield "although nobody has published that"
        elif (publisher, number) in party.got:
            yield "twice"
        elif self.order != "none":
            if number < party.latest.get(publisher, 0):
                yield f"after #{party.latest[publisher]}"
            causes = {publisher: number - 1}
            if self.order != "fifo":
                causes = self._causes[publisher, number] | causes
                # Even a message that is not owed must keep its place if it comes.
                if number <= party.implied.get(publisher, 0):
                    yield "after a message that it has caused"
            yield from (
                f"before {name} #{last}" for name, last in causes.items() if _awaits(party, name, last)
            )

    def lack(self, party: Party) -> str | None:
        """A message that this party is owed and has not got."""
        for publisher in self.parties:
            owed = range((party.excused or {}).get(publisher.name, 0) + 1, publisher.accepted + 1)
            # The other orders have no holes that `deliver` has not seen, so the last message tells.
            for number in owed if self.order == "none" else owed[-1:]:
                if (publisher.name, number) not in party.got:
                    return f"{party.name} lacks {publisher.name} #{number}"
        return None

    def outstanding(self) -> str | None:
        """Something that a connected party still waits for."""
        for party in (party for party in self.parties if party.connected):
            if party.excused is None or party.accepted < party.sent:
                return f"{party.name} waits for its node's answer"
            if lack := self.lack(party):
                return lack
        return None

    def compare_sequences(self) -> None:
        """Adds a violation for each two parties that should have got one sequence, and have not."""
        pairs = combinations(self.parties, 2) if self.order in ONE_SEQUENCE else ()
        self.violations += [
            f"{one.name} and {other.name} disagree on the sequence"
            for one, other in pairs
            if not agree(one.got, other.got)
        ]


def agree(one: Iterable[Hashable], other: Iterable[Hashable]) -> bool:
    """Whether the messages that are in both come in the same order."""
    places = {message: place for place, message in enumerate(other)}
    there = [places[message] for message in one if message in places]
    return there == sorted(there)


def _awaits(party: Party, publisher: str, number: int) -> bool:
    """Whether the publisher's message of this number is owed, and has yet to come."""
    if publisher in party.latest:
        return party.latest[publisher] < number
    return party.excused is not None and party.excused.get(publisher, 0) < number
