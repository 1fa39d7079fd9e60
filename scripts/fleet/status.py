"""What a running node says of itself."""

from __future__ import annotations

import json
from dataclasses import dataclass

from .errors import HostError

# These follow from trouble, past or present, and do not say what the trouble is.
_CONSEQUENCES = ("messages_lost", "minority")


@dataclass(frozen=True)
class Status:
    name: str
    ready: bool
    #: Whether it is copying the history from its peers.
    is_copying: bool
    #: The members that it takes to be running, itself included, with their gossip addresses.
    members: dict[str, str]
    #: By sender id: how many messages it has delivered.
    delivered: dict[str, int]
    lag: int
    #: Each with a `kind` and a `text`.
    problems: list[dict[str, str]]
    waiting_for: list[str]
    #: The names of its durable subscriptions.
    durables: list[str]
    key_reloads: int

    @staticmethod
    def parse(output: str) -> Status:
        try:
            report = json.loads(output)
            live = [member for member in report["members"] if member["state"] in ("alive", "suspect")]
            return Status(
                name=report["name"],
                ready=bool(report["ready"]),
                is_copying=bool(report.get("history", {}).get("backfilling")),
                members={member["name"]: member["addr"] for member in live},
                delivered={sender["sender"]: sender["delivered"] for sender in report["senders"]},
                lag=sum(sender["lag"] for sender in report["senders"]),
                problems=report.get("problems", []),
                waiting_for=report["waiting_for"],
                durables=[durable["name"] for durable in report.get("durables", [])],
                key_reloads=int(report["key_reloads"]),
            )
        except (ValueError, KeyError, TypeError) as error:
            raise HostError(f"the node's status makes no sense ({error!r})") from error

    @property
    def sees(self) -> frozenset[str]:
        return frozenset(self.members)

    @property
    def names_a_cause(self) -> bool:
        return any(problem["kind"] not in _CONSEQUENCES for problem in self.problems)

    def describe_problems(self) -> list[str]:
        return [f"problem {problem['kind']}: {problem['text']}" for problem in self.problems]
