"""Cluster keys. They live on the hosts alone, so any operator's machine can manage the cluster."""

from __future__ import annotations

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

    @staticmethod
    def new() -> Keyring:
        return Keyring(1, (secrets.token_hex(_KEY_BYTES),))

    @staticmethod
    def parse(text: str) -> Keyring | None:
        keys = re.findall(r"^\s*([0-9a-fA-F]{64})\b", text, re.MULTILINE)
        generation = re.search(r"^# generation ([0-9]{1,9})$", text, re.MULTILINE)
        return Keyring(int(generation[1]) if generation else 0, tuple(keys)) if keys else None

    @staticmethod
    def newest(found: Iterable[Keyring | None]) -> Keyring | None:
        """The latest generation, and among its rivals the one that most hosts hold."""
        holders = Counter(ring for ring in found if ring is not None)
        return max(holders, key=lambda ring: (ring.generation, holders[ring]), default=None)

    def rotation(self) -> list[tuple[str, Keyring]]:
        """The steps to a new key. Hosts that are one step apart still understand each other."""
        new = Keyring.new().keys
        return [
            ("accepts the new key", Keyring(self.generation + 1, self.keys + new)),
            ("seals with the new key", Keyring(self.generation + 2, new + self.keys)),
            ("has dropped the old key", Keyring(self.generation + 3, new)),
        ]

    def encode(self) -> bytes:
        return "\n".join([f"# generation {self.generation}", *self.keys, "# end\n"]).encode()
