"""An operator's mistakes, each of which scripts/deploy must catch before it does harm. No node is left."""

from __future__ import annotations

from pathlib import Path

from harness.waiting import expect

from .operator import Operator

_ELF_MACHINE = slice(18, 20)
_RISC_V = (243).to_bytes(2, "little")


def play(operator: Operator, binary: Path) -> None:
    _on_empty_hosts(operator, binary)
    _with_two_clusters(operator, binary)
    _with_settings_of_their_own(operator, binary)
    _with_total_order(operator)
    with operator.step("down --purge asks first"):
        with operator.harmless():
            operator.deploy("down", "--purge", status=2, says="this deletes for good")
            operator.deploy("down", "--purge", "--only", "h2", status=2, says="the cluster key, the votes")
        operator.deploy("down", "--purge", "--force")


def _on_empty_hosts(operator: Operator, binary: Path) -> None:
    def refused(
        settings: str, *flags: str, status: int = 2, says: str, hosts: list[str] | None = None
    ) -> None:
        config = operator.write("mistaken.toml", settings)
        operator.deploy(
            "up", "--binary", binary, "--config", config, *flags, hosts=hosts, status=status, says=says
        )

    with operator.step("what cannot work is refused before any host is changed"), operator.harmless():
        refused('order = "total"\nvoters = ["a", "b", "c"]', says="voters names a, b, c")
        refused('order = "total"\nvoters = "H1,h2,h3"', says="did you mean h1?")
        refused('order = "casual"', "--dry-run", status=1, says="one of none, fifo, causal")
        refused('order = "casual"', status=1, says="one of none, fifo, causal")
        refused('http = "0.0.0.0:22"', status=1, says="another program has the http port")
        refused("", hosts=["h2 h3"], says="h2 would gossip at h3:7946")
        operator.deploy(
            "up", "--binary", _for_risc_v(operator, binary), status=2, says="no binary is for that"
        )


def _for_risc_v(operator: Operator, binary: Path) -> Path:
    content = bytearray(binary.read_bytes()[:64])
    content[_ELF_MACHINE] = _RISC_V
    return operator.write("rumord.riscv", bytes(content))


def _with_two_clusters(operator: Operator, binary: Path) -> None:
    first, second = operator.logins[:2], operator.logins[2:]
    with operator.step("two clusters become one only when asked, and without a restart"):
        operator.deploy("up", "--binary", _for_risc_v(operator, binary), "--binary", binary, hosts=first)
        operator.deploy("up", "--binary", binary, hosts=second, says="/rumord status")
        nodes = operator.nodes()
        with operator.harmless():
            operator.deploy("up", status=2, says="another cluster's key")
            operator.deploy("rotate-key", status=2, says="another cluster's key")
        operator.deploy("up", "--force", says=f"{len(nodes)} of {len(nodes)} nodes are up")
        expect(
            operator.nodes() == nodes and len(operator.keys()) == 1, "a node was restarted, or has two keys"
        )

    with operator.step("rotate-key locks no node out, unless it is forced"):
        broken = operator.write(
            "broken_ssh", f"Host h2\n  Port 1\nHost *\nInclude {operator.lab.ssh_config}\n"
        )
        with operator.harmless():
            operator.deploy("rotate-key", "-F", broken, status=1, says="would lock out h2")
            operator.deploy("rotate-key", hosts=first, status=1, says="would lock out h3")
        operator.deploy("rotate-key", "-F", broken, "--force", status=1, says="locked out")
        operator.deploy("up")
        expect(len(operator.keys()) == 1, "the host that missed the rotation keeps its key")


def _with_settings_of_their_own(operator: Operator, binary: Path) -> None:
    disk = operator.write("disk.toml", 'retain-disk = "64MB"\n')
    plain = operator.write("plain.toml", "")
    with operator.step("a host keeps its own settings, and loses one only when asked"):
        operator.deploy("upgrade", "--config", disk, "--only", "h2", says='+ retain-disk = "64MB"')
        with operator.harmless():
            operator.deploy(
                "upgrade", "--config", plain, status=2, says="on h2, retain-disk would be dropped"
            )
            operator.deploy(
                "down", "--purge", status=2, says="on h2, this deletes for good: the cluster key, the history"
            )
        configs = operator.read_all("rumord.toml")
        operator.deploy("down", "--only", "h2")
        with operator.harmless():
            operator.deploy("up", "--config", plain, status=2, says="on h2, retain-disk would be dropped")
        operator.deploy("up", says="on h2, the settings stay")
        expect(operator.read_all("rumord.toml") == configs, "a host was given the settings of the others")
        operator.deploy(
            "upgrade", "--config", plain, "--only", "h2", "--force", says='- retain-disk = "64MB"'
        )
        # The next steps need hosts without a history.
        operator.deploy("down", "--purge", "--force", "--only", "h2", says="has forgotten h2")
        operator.deploy("up", "--binary", binary)
    unit = operator.lab.directory / "h1/etc/systemd/system/rumord.service"
    if unit.exists():
        with operator.step("an edited unit is replaced only when asked"):
            unit.write_text(unit.read_text() + "[Service]\nNice=1\n")
            with operator.harmless():
                operator.deploy("restart", status=2, says="on h1, what was edited in rumord.service")
            operator.deploy("restart", "--only", "h1", "--force")


def _with_total_order(operator: Operator) -> None:
    total = operator.write("total.toml", 'order = "total"\nvoters = ["h1", "h2", "h3"]\n')
    with operator.step("another order is refused, with the way to it"), operator.harmless():
        for flags in (["--dry-run"], []):
            operator.deploy("upgrade", "--config", total, *flags, status=2, says="Run `down`, and then `up")
    with operator.step("nodes that deliver nothing are not called up, and say why"):
        operator.deploy("down")
        only = (
            ["--only", "h1", "--only", f"h{operator.hosts[-1]}"]
            if len(operator.hosts) > 3
            else ["--only", "h1"]
        )
        operator.deploy(
            "up", "--config", total, *only, "--timeout", "12", status=1, says="problem voter_missing"
        )
        operator.deploy("status", status=1, says="problem voter_missing")
    with operator.step("zones and edge nodes, in total order"):
        marked = [f"{login} zone=z{at % 2}" for at, login in enumerate(operator.logins)]
        marked[-1] += " edge"
        operator.deploy("up", hosts=marked, says="in total order")
        operator.deploy("restart", hosts=marked)
        configs = list(operator.read_all("rumord.toml").values())
        expect(
            all("zone" in each for each in configs) and "edge = true" in configs[-1], f"they lack: {configs}"
        )
    with operator.step("stored votes are not thrown at other voters"):
        operator.deploy("down")
        with operator.harmless():
            one_voter = operator.write("one.toml", 'order = "total"\nvoters = ["h1"]\n')
            operator.deploy("up", "--config", one_voter, status=2, says="down --purge")
