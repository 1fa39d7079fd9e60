"""From the last release to this one, which speaks another wire version. No node is left."""

from __future__ import annotations

import json
import os
import signal
import subprocess
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from harness import release
from harness.client import Client
from harness.nodes import Host, Server
from harness.traffic import CLIENT_PORT, Traffic
from harness.waiting import expect

from .operator import Operator
from .readers import Readers

_SETTINGS = 'order = "total"\nvoters = ["h1", "h2", "h3"]\nretain-disk = "4MB"\n'
# The history is in sixteen segments, so this fills several.
_STORED = range(1000)


def play(operator: Operator, binary: Path, released: Path) -> None:
    with operator.step("the last release deploys itself, with voters and disks"):
        config = operator.write("released.toml", _SETTINGS)
        operator.deploy(
            "up", "--binary", released, "--config", config, script=release.source() / "scripts/deploy"
        )
        with closing(Client(_server(operator, 1))) as client:
            client.publish(b"stored", _STORED, 1000)
            client.sync()
    _refusals(operator, binary)
    publishers = {1, operator.hosts[-1]}
    # The released `sub` reads, and must go on with its cursor on the new nodes.
    with (
        closing(Readers(operator.lab, released)) as readers,
        Traffic(operator.lab.network, operator.hosts, publishers, "total") as traffic,
    ):

        @contextmanager
        def losing_nothing(title: str) -> Iterator[None]:
            with operator.step(title):
                yield
                with traffic.publishing():
                    pass
                traffic.wait_for(lambda: readers.outstanding(traffic.judge))
                expect(not operator.data_files(".before*"), "a copy of the data is left")

        with losing_nothing("the last release delivers"):
            pass
        with losing_nothing("an upgrade whose nodes do not start goes back on all hosts"):
            _failing(operator, binary, released)
        with losing_nothing("an interrupted upgrade goes back to whole files, and is then made"):
            _interrupted(operator, binary)
    with operator.step("the history from before the upgrade is on the new nodes"):
        flags = ["--since=1h", f"--count={len(_STORED)}"]
        replay = Host(str(binary)).run("sub", "stored", *flags, on=_server(operator, 2))
        expect(list(map(int, replay.split())) == list(_STORED), "the replay is not what was stored")
    operator.deploy("down", "--purge", "--force")
    _without_disks(operator, binary, released)
    operator.deploy("down", "--purge", "--force")


def _server(operator: Operator, host: int) -> Server:
    return Server(CLIENT_PORT, operator.lab.network.namespace(host))


def _refusals(operator: Operator, binary: Path) -> None:
    with (
        operator.step("another wire version is a question, and never for part of a cluster"),
        operator.harmless(),
    ):
        operator.deploy("up", says=f"{len(operator.hosts)} of {len(operator.hosts)} nodes are up")
        operator.deploy("upgrade", "--binary", binary, status=2, says="restart together")
        operator.deploy(
            "upgrade", "--binary", binary, "--force", hosts=operator.logins[1:], status=2, says="members: h1."
        )


def _failing(operator: Operator, binary: Path, released: Path) -> None:
    # Valid settings with which no node can start: only root may take that port.
    config = operator.write("broken.toml", _SETTINGS + 'http = "127.0.0.1:80"\n')
    configs = operator.read_all("rumord.toml")
    operator.deploy(
        "upgrade",
        "--binary",
        binary,
        "--config",
        config,
        "--force",
        status=1,
        says="run again with their old",
    )
    expect(operator.read_all("rumord.toml") == configs, "a host kept the broken config")
    expect(operator.all_have(released), "a host kept the new binary")


def _interrupted(operator: Operator, binary: Path) -> None:
    """The script is killed while the new nodes are on trial, and the data is spoilt as a migration might."""
    with subprocess.Popen(
        operator.command("upgrade", "--binary", binary, "--force"),
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as script:
        assert script.stderr is not None
        expect(any(b"passing a message" in line for line in script.stderr), "the trial has not begun")
        os.killpg(script.pid, signal.SIGKILL)
    for host in operator.hosts:
        with suppress(ConnectionRefusedError), closing(Client(_server(operator, host))):
            expect(False, f"h{host} takes clients while it is on trial")
    operator.deploy("status", status=1, says="upgrading")
    with operator.harmless():
        operator.deploy("restart", status=2, says="run `upgrade` again")
    operator.deploy("down")
    linked = [path for path in operator.data_files("history/*.log") if path.stat().st_nlink > 1]
    expect(
        linked and not any(path.stat().st_mode & 0o222 for path in linked), "no segment is linked read-only"
    )
    for path in operator.data_files("voter.state") + operator.data_files("history/*"):
        if path in linked:
            path.unlink()
        else:
            path.write_bytes(b"migrated")
    operator.deploy("upgrade", "--binary", binary, "--force", says="is to go back first")
    expect(operator.all_have(binary), "a host has the old binary")
    expect(
        all(path.stat().st_mode & 0o200 for path in operator.data_files("history/*")),
        "a file stays read-only",
    )


def _without_disks(operator: Operator, binary: Path, released: Path) -> None:
    last = f"h{operator.hosts[-1]}"
    with operator.step("a host that misses the upgrade starts no cluster of its own, and joins later"):
        operator.deploy("up", "--binary", released)
        operator.deploy("down", "--only", last)
        with operator.harmless():
            operator.deploy("up", "--binary", binary, status=2, says="would form no cluster")
        operator.deploy(
            "upgrade", "--binary", binary, "--force", status=1, says="the history is only in memory"
        )
        with operator.harmless():
            operator.deploy("up", status=2, says="would form no cluster")
        operator.deploy("up", "--binary", binary)
        rows = json.loads(operator.deploy("status", "--json", status=None).stdout)["hosts"]
        expect({row["members"] for row in rows} == {len(rows)}, f"they are not one cluster: {rows}")
