"""The binary that is deployed."""

from __future__ import annotations

import hashlib
import subprocess
from dataclasses import dataclass
from pathlib import Path

from .errors import HostError, InputError
from .text import say

_BUILD_STATIC = Path(__file__).resolve().parent.parent / "build-static"
# ELF machine numbers, and how `uname -m` begins on hosts that run them.
_MACHINES = {3: "i686", 21: "ppc64", 22: "s390", 40: "arm", 62: "x86_64", 183: "aarch64", 243: "riscv"}


def build_static(target: str | None) -> Path:
    say("building a static binary")
    built = subprocess.run([str(_BUILD_STATIC), *filter(None, [target])], stdout=subprocess.PIPE, text=True)
    if built.returncode != 0:
        raise InputError("the build failed; a binary from elsewhere can be given with --binary")
    return Path(built.stdout.removesuffix("\n"))


@dataclass(frozen=True)
class Binary:
    content: bytes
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
            content, _MACHINES[number], (hashlib.sha256(content).hexdigest(), cksum.split()[0].decode())
        )

    def check_fits(self, system: str, machine: str) -> None:
        if system != "Linux" or not machine.startswith(self.machine):
            raise HostError(
                f"the host is {system} on {machine}, but the binary is for Linux on {self.machine}; "
                "deploy to it with --only, and a --target or --binary that fits"
            )
