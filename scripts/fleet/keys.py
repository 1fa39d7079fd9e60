"""Cluster keys. They live on the hosts alone, so any operator's machine can manage the cluster."""

from __future__ import annotations

import hashlib
import re
import secrets
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

_KEY_BYTES = 32


@dataclass(frozen=True)
class Keyring:
    """A key file. The first key seals, and all of them open."""

    #: Counts the changes, so that a host that missed one can be told from the rest.
    generation: int
    keys: tuple[str, ...] = field(repr=False)
    #: Stays the same through rotations, so that such a host can be told from one of another cluster too.
    lineage: str

    @staticmethod
    def new() -> Keyring:
        key = secrets.token_hex(_KEY_BYTES)
        return Keyring(1, (key,), _fingerprint(key))

    @staticmethod
    def parse(text: str) -> Keyring | None:
        keys = re.findall(r"^\s*([0-9a-fA-F]{64})\b", text, re.MULTILINE)
        if not keys:
            return None
        generation = re.search(r"^# generation ([0-9]{1,9})$", text, re.MULTILINE)
        # The oldest key files have none.
        lineage = re.search(r"^# lineage ([0-9a-f]{16})$", text, re.MULTILINE)
        return Keyring(
            int(generation[1]) if generation else 0,
            tuple(keys),
            lineage[1] if lineage else _fingerprint(keys[0]),
        )

    def is_related(self, other: Keyring) -> bool:
        """Whether the two are of one cluster."""
        return self.lineage == other.lineage or not set(self.keys).isdisjoint(other.keys)

    @staticmethod
    def newest(found: Iterable[Keyring | None], beside: Iterable[Keyring | None] = ()) -> Keyring | None:
        """The latest generation of the cluster with the most hosts, and among its rivals the most common.

        The rings `beside` those have no say in which cluster that is.
        """
        holders = Counter(ring for ring in found if ring is not None)

        def weight(ring: Keyring) -> tuple[int, int]:
            return sum(count for other, count in holders.items() if other.is_related(ring)), ring.generation

        if (chosen := max(holders, key=weight, default=None)) is None:
            return None
        related = (ring for ring in [*holders, *beside] if ring is not None and ring.is_related(chosen))
        return max(related, key=lambda ring: (ring.generation, holders[ring]))

    def rotation(self) -> list[tuple[str, Keyring]]:
        """The steps to a new key. Hosts that are one step apart still understand each other."""
        new = Keyring.new().keys
        return [
            ("accepts the new key", Keyring(self.generation + 1, self.keys + new, self.lineage)),
            ("seals with the new key", Keyring(self.generation + 2, new + self.keys, self.lineage)),
            ("has dropped the old key", Keyring(self.generation + 3, new, self.lineage)),
        ]

    def towards(self, other: Keyring) -> list[Keyring]:
        """The steps between this and another cluster's. As generation 0 they outvote neither."""
        return [Keyring(0, keys, other.lineage) for keys in (self.keys + other.keys, other.keys + self.keys)]

    def encode(self) -> bytes:
        head = [f"# generation {self.generation}", f"# lineage {self.lineage}"]
        return "\n".join([*head, *self.keys, "# end\n"]).encode()


def _fingerprint(key: str) -> str:
    return hashlib.sha256(key.lower().encode()).hexdigest()[:16]
