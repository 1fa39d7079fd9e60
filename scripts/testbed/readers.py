"""A `rumord sub --cursor` on every host, which must lose nothing whatever happens to its node."""

from __future__ import annotations

import json
import subprocess
from pathlib import Path

from harness.judge import Judge, Party
from harness.traffic import FILTER, identify
from harness.waiting import eventually, expect

from .lab import Lab


class Readers:
    """They must start before the first message is published. The lab ends those that are not closed."""

    def __init__(self, lab: Lab, binary: Path) -> None:
        # By another name, so that they are not taken for nodes.
        program = lab.directory / "reader"
        program.unlink(missing_ok=True)
        program.symlink_to(binary.resolve())
        self._outputs = {host: lab.directory / f"read-on-h{host}" for host in lab.numbers()}
        self._parties = {host: Party(f"the reader on h{host}", excused={}) for host in self._outputs}
        self._processes = []
        cursors = {host: Path(f"{path}.cursor") for host, path in self._outputs.items()}
        for host, path in self._outputs.items():
            cursors[host].unlink(missing_ok=True)
            command = [*lab.network.inside(host), program, "sub", FILTER, "--json", "--cursor", cursors[host]]
            with path.open("wb") as output:
                self._processes.append(
                    subprocess.Popen(list(map(str, command)), stdout=output, stderr=subprocess.DEVNULL)
                )
        eventually("each reader has a cursor", lambda: all(map(Path.exists, cursors.values())))

    def close(self) -> None:
        for process in self._processes:
            process.kill()
            process.wait()

    def outstanding(self, judge: Judge) -> str | None:
        """Shows the judge what they have read, as if each were one client that never lost its connection."""
        for host, reader in self._parties.items():
            for event in map(json.loads, self._outputs[host].read_bytes().split(b"\n")[len(reader.got) : -1]):
                expect(event["type"] == "message", f"{reader.name} was told of a gap: {event}")
                judge.deliver(reader, *identify(event["subject"]))
        return next(iter(judge.violations), None) or next(
            filter(None, map(judge.lack, self._parties.values())), None
        )
