"""The binaries that are deployed."""

from __future__ import annotations

import hashlib
import json
import os
import platform
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

from .errors import InputError
from .text import say

_BUILD_STATIC = Path(__file__).resolve().parent.parent / "build-static"
# ELF machine numbers, and how `uname -m` begins on hosts that run them.
_MACHINES = {3: "i686", 21: "ppc64", 22: "s390", 40: "arm", 62: "x86_64", 183: "aarch64", 243: "riscv"}


def build_static(target: str | None) -> Path:
    say("building a static binary" + (f" for {target}" if target else ""))
    built = subprocess.run([str(_BUILD_STATIC), *filter(None, [target])], stdout=subprocess.PIPE, text=True)
    if built.returncode != 0:
        raise InputError("the build failed; a binary from elsewhere can be given with --binary")
    return Path(built.stdout.removesuffix("\n"))


@dataclass(frozen=True)
class Binary:
    path: Path
    content: bytes = field(repr=False)
    machine: str
    #: SHA-256, and the POSIX checksum for hosts without sha256sum.
    sums: tuple[str, str]

    @staticmethod
    def load(path: Path) -> Binary:
        try:
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        if len(content) < 20 or not content.startswith(b"\x7fELF"):
            raise InputError(f"{path} is no Linux program; scripts/build-static makes one")
        number = int.from_bytes(content[18:20], "little" if content[5] == 1 else "big")
        if number not in _MACHINES:
            raise InputError(f"{path} is for an architecture that this script does not know (ELF {number})")
        cksum = subprocess.run(["cksum"], input=content, capture_output=True, check=True).stdout
        return Binary(
            path.resolve(),
            content,
            _MACHINES[number],
            (hashlib.sha256(content).hexdigest(), cksum.split()[0].decode()),
        )

    def fits(self, machine: str) -> bool:
        return machine.startswith(self.machine)

    @property
    def runs_here(self) -> bool:
        return (
            platform.system() == "Linux" and self.fits(platform.machine()) and os.access(self.path, os.X_OK)
        )

    def ask_wire(self) -> int | None:
        """The wire version that it speaks, if it can be asked on this machine."""
        if not self.runs_here:
            return None
        try:
            answer = subprocess.run([self.path, "version", "--json"], capture_output=True)
            return int(json.loads(answer.stdout)["wire"])
        except (OSError, ValueError, KeyError, TypeError):
            return None


class Binaries:
    """One for each architecture: those that the operator has named, or else built as hosts need them."""

    def __init__(self, files: list[Path], targets: list[str], build: bool) -> None:
        self._at_hand: list[Binary] = []
        self._targets = targets
        self._are_named = bool(files or targets)
        #: Whether the operator has asked for new ones, and not only for what hosts lack.
        self.are_wanted = self._are_named or build
        for path in files:
            self._add(path)

    def _add(self, path: Path) -> None:
        binary = Binary.load(path)
        if self.find(binary.machine) is not None:
            raise InputError(
                f"{path} is a second binary for {binary.machine}; give one for each architecture"
            )
        self._at_hand.append(binary)

    def find(self, machine: str) -> Binary | None:
        return next((binary for binary in self._at_hand if binary.fits(machine)), None)

    def provide(self, machines: dict[str, str]) -> None:
        """Sees to it that `find` has one for each of these hosts, which come with their `uname -m`."""
        while self._targets:
            self._add(build_static(self._targets.pop()))
        for host, machine in machines.items():
            if self.find(machine) is not None:
                continue
            target = f"{machine}-unknown-linux-gnu"
            if self._are_named:
                raise InputError(
                    f"{host} is {machine}, and no binary is for that; "
                    f"add a --binary that is, or --target {target}"
                )
            is_native = (platform.system(), platform.machine()) == ("Linux", machine)
            self._add(build_static(None if is_native else target))
