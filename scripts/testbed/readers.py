"""A `rumord sub --cursor` on every host, which must lose nothing whatever happens to its node."""

from __future__ import annotations

import json
import subprocess
from pathlib import Path

from .lab import Lab
from .ledger import Client, Ledger
from .system import LabError, wait_for
from .traffic import SUBJECT


class Readers:
    """They must start before the first message is published."""

    def __init__(self, lab: Lab, binary: Path, seconds: float) -> None:
        # By another name, so that they are not taken for nodes.
        program = lab.directory / "reader"
        program.symlink_to(binary.resolve())
        self._outputs = {host: lab.directory / f"read-on-h{host}" for host in lab.numbers()}
        self._processes = []
        for host, path in self._outputs.items():
            command = [str(program), "sub", SUBJECT.decode(), "--json", "--cursor", f"{path}.cursor"]
            with path.open("wb") as output:
                inside = [*lab.network.inside(host), *command]
                self._processes.append(subprocess.Popen(inside, stdout=output, stderr=subprocess.DEVNULL))
        cursors = [Path(f"{path}.cursor") for path in self._outputs.values()]
        wait_for(lambda: None if all(map(Path.exists, cursors)) else "a reader has no cursor", seconds)

    def stop(self) -> None:
        for process in self._processes:
            process.kill()
            process.wait()

    def outstanding(self, published: Ledger) -> str | None:
        """Judges all that they have read, as if each were one client that never lost its connection."""
        ledger = Ledger()
        for host, path in self._outputs.items():
            reader = Client(f"the reader on h{host}", host, excused={})
            for event in map(json.loads, path.read_bytes().split(b"\n")[:-1]):
                if event["type"] == "gap":
                    raise LabError(f"{reader.name} was told of a gap: {event}")
                ledger.deliver(reader, event["payload"].encode())
            if ledger.violations:
                raise LabError(ledger.violations[0])
            for publisher in published.clients:
                if reader.received.get(publisher.name, 0) < publisher.accepted:
                    return f"{reader.name} lacks {publisher.name} #{publisher.accepted}"
        return None
