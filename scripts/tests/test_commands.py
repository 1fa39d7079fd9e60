"""The commands of scripts/deploy, on hosts that exist only in memory."""

from __future__ import annotations

import io
import json
import os
import subprocess
import sys
import tempfile
import unittest
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

from fleet import cli
from fleet.config import Settings
from fleet.errors import HostError
from fleet.hostlist import Address, Host
from fleet.keys import Keyring
from fleet.ssh import Answer, Ssh
from testbed.operator import DEPLOY

KEYRING = Keyring.new()
DISK = 'retain-disk = "1GB"\n'
LOOKING = ("probe", "ask", "logs", "try_binary")


@dataclass
class FakeHost:
    address: str
    config: str
    running: bool = True
    answers: bool = True
    staged: str = ""
    wire: int = 1
    staged_wire: int = 0
    #: Its files of these names.
    switch: str = ""
    concluded: str = ""
    #: The verb at which it fails.
    fails_at: str = ""
    #: Further lines of the probe, and further keys of the status.
    facts: list[str] = field(default_factory=list)
    status: dict[str, object] = field(default_factory=dict)


class CommandTest(unittest.TestCase):
    def setUp(self) -> None:
        self.directory = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.enterContext(mock.patch.object(Ssh, "attempt", self._attempt))
        self.enterContext(mock.patch("time.sleep"))
        self.hosts: dict[str, FakeHost] = {}
        self.changes: list[str] = []
        #: The addresses at which nodes were put on trial.
        self.trials: list[str] = []

    def given(self, **settings: str) -> None:
        for name, toml in settings.items():
            address = f"10.0.0.{name[1:]}"
            config = Settings(toml).for_host(Host(Address(name)), Address(address, 7946), None, "data")
            self.hosts[name] = FakeHost(address, config)

    def deploy(self, line: str, config: str | None = None, status: int = 0, typed: str = "") -> str:
        """Returns all that it printed. There is a terminal only if something is `typed`."""
        command, *flags = line.split()
        (self.directory / "hosts").write_text("\n".join(self.hosts))
        if config is not None:
            (self.directory / "config").write_text(config)
            flags.append(f"--config={self.directory / 'config'}")
        stdin, output = io.StringIO(typed), io.StringIO()
        self.changes.clear()
        with (
            mock.patch("sys.argv", ["deploy", command, str(self.directory / "hosts"), *flags]),
            mock.patch("sys.stdin", stdin),
            mock.patch.object(stdin, "isatty", return_value=bool(typed)),
            redirect_stdout(output),
            redirect_stderr(output),
        ):
            self.assertEqual(cli.main(), status, output.getvalue())
        self.assertNotIn(KEYRING.keys[0], output.getvalue())
        return output.getvalue()

    def refused(self, line: str, config: str | None = None, typed: str = "") -> str:
        output = self.deploy(line, config, 2, typed)
        self.assertEqual(self.changes, [])
        return output

    def _attempt(self, host: Host, *verbs: list[str], data: bytes = b"", extra_time: float = 0) -> Answer:
        fake, output = self.hosts[host.name], ""
        if not fake.answers:
            raise HostError("unreachable: no route")
        for verb, *arguments in verbs:
            self.changes += [verb] * (verb not in LOOKING)
            if verb == fake.fails_at:
                raise HostError(f"{verb} has failed")
            if verb == "probe":
                output = self._probe(fake)
            elif verb == "ask" and arguments[0] == "forget":
                self.changes.append(f"{host.name} forgets {arguments[1]}")
            elif verb == "ask" and fake.running:
                output = self._status(host.name)
            elif verb == "logs":
                output = "started"
            elif verb == "echo_message":
                output = '{"sender": "a", "seq": 1}'
            elif verb == "stage":
                fake.staged = arguments[0]
            elif verb == "receive":
                fake.staged_wire = data[-1]
            elif verb == "activate":
                fake.config, fake.running, fake.wire = fake.staged, True, fake.staged_wire or fake.wire
            elif verb == "try_binary":
                output = str(data[-1])
            elif verb == "halt":
                fake.switch, fake.running = arguments[0], False
            elif verb == "try_new":
                fake.wire, fake.running = fake.staged_wire, True
                self.trials += filter(None, arguments)
            elif verb == "conclude":
                fake.concluded, fake.switch = fake.switch, ""
            elif verb == "go_back":
                fake.switch, fake.wire, fake.running = "", 1, True
        return Answer(True, output, "", fake.address)

    @staticmethod
    def _probe(fake: FakeHost) -> str:
        lines = ["system=Linux", "machine=x86_64", "mode=process", "dir=/home/.rumord", *fake.facts]
        if fake.config:
            lines += ["binary=1", f"wire={fake.wire}", *["running=yes"] * fake.running]
            lines += [f"switch={line}" for line in fake.switch.splitlines()]
            lines += [f"concluded={line}" for line in fake.concluded.splitlines()]
            lines += [f"config={line}" for line in fake.config.splitlines()]
            lines += [f"keys={line}" for line in KEYRING.encode().decode().splitlines()]
        return "\n".join(lines)

    def _status(self, name: str) -> str:
        members = [
            {"name": each, "addr": f"10.0.0.{each[1:]}:7946", "state": "alive"}
            for each, fake in self.hosts.items()
            if fake.running and fake.wire == self.hosts[name].wire
        ]
        senders = [{"sender": "a", "delivered": 1, "lag": 0}]
        usual = {"ready": True, "members": members, "senders": senders, "waiting_for": [], "key_reloads": 0}
        return json.dumps({"name": name, **usual, **self.hosts[name].status})


class ReplacingTest(CommandTest):
    def test_dropping_a_setting_is_a_question(self) -> None:
        self.given(h10=DISK, h2=DISK, h1="")
        for command in ("upgrade", "restart"):
            output = self.refused(command, 'retain = "6m"')
            self.assertIn("on h2, h10, retain-disk would be dropped", output)
            self.assertIn('  + retain = "6m"\n  - retain-disk = "1GB"', output)
        self.refused("upgrade", "", typed="n\n")
        self.assertIn("would ask: on h2", self.deploy("upgrade --dry-run", ""))
        self.deploy("upgrade --only h2", "", typed="y\n")
        self.deploy("upgrade --force", "")
        self.assertFalse(any(DISK in fake.config for fake in self.hosts.values()))

    def test_another_value_is_shown_and_another_spelling_is_not(self) -> None:
        self.given(h1=DISK + 'retain = "6m"\n')
        output = self.deploy("upgrade", "Retain_Disk = '1GB'\nretain = '7m'")
        self.assertIn('  - retain = "6m"\n  + retain = "7m"', output)
        self.assertNotIn("retain-disk", output)

    def test_a_smaller_disk_is_a_question(self) -> None:
        self.given(h1=DISK)
        self.assertIn("would shrink", self.refused("upgrade", 'retain-disk = "953 MiB"'))
        self.deploy("upgrade", 'retain-disk = "954M"')

    def test_up_asks_for_a_stopped_host_and_leaves_a_running_one(self) -> None:
        self.given(h1=DISK, h2=DISK)
        self.assertIn("on h1, h2, the settings stay", self.deploy("up", ""))
        self.hosts["h2"].running = False
        self.assertIn("on h2, retain-disk would be dropped", self.refused("up", ""))

    def test_up_starts_each_host_with_its_own_settings(self) -> None:
        self.given(h1="", h2="", h3=DISK)
        for fake in self.hosts.values():
            fake.running = False
        self.assertIn("on h3, the settings stay", self.deploy("up"))
        self.assertEqual([DISK in fake.config for fake in self.hosts.values()], [False, False, True])

    def test_up_asks_if_a_host_cannot_take_part_with_its_own(self) -> None:
        self.given(h1="", h2='order = "causal"\n')
        self.hosts["h2"].running = False
        self.assertIn("on h2, order would be dropped", self.refused("up"))
        self.hosts["h2"].config = "retain-disk = 1GB\n"
        self.assertIn("has a fault, would be replaced", self.refused("up"))

    def test_what_did_not_come_from_the_config_counts_too(self) -> None:
        self.given(h1="", h2="", h3="", h4=DISK)
        self.hosts["h1"].config += 'zone = "eu"\n'
        self.hosts["h2"].config += 'retain = "1h"\n'
        self.hosts["h3"].facts += ["unit=Nice=1", "written_unit=Nice=0"]
        self.hosts["h4"].config = self.hosts["h4"].config.replace('"data"', '"/mnt"')
        output = self.refused("restart")
        for loss in ("h1, zone would be", "h2, retain would be", "h3, what was edited", "h4, data-dir"):
            self.assertIn(loss, output)

    def test_a_config_that_began_as_a_copy_of_a_hosts_is_kept_whole(self) -> None:
        self.given(h1="")
        self.deploy("upgrade", self.hosts["h1"].config.splitlines(keepends=True)[0] + DISK)
        self.deploy("restart")
        self.assertIn(DISK, self.hosts["h1"].config)

    def test_no_secret_is_shown(self) -> None:
        self.given(h1='token-file = "hunter2" # hunter2\n')
        output = self.refused("upgrade", 'token = "hunter2"\nclient-advertise = "me:hunter2@h1"')
        self.assertIn("- token-file", output)
        self.assertNotIn("hunter2", output)

    def test_forgetting_a_durable_subscription_is_a_question(self) -> None:
        self.given(h1="", h2=DISK)
        for fake in self.hosts.values():
            fake.status["durables"] = [{"name": "billing"}]
        self.assertIn("on h1, a restart forgets the durable subscriptions billing", self.refused("restart"))
        self.deploy("restart --only h2")


class PurgeTest(CommandTest):
    def test_it_asks_before_it_stops_anything_and_names_every_host(self) -> None:
        self.given(**{f"h{number}": "" for number in range(1, 15)})
        self.hosts["h1"].facts += ["stored=votes", "stored=history"]
        self.hosts["h14"].answers = False
        output = self.refused("down --purge")
        self.assertIn("on h1, this deletes for good: the cluster key, the votes, the history", output)
        self.assertIn("h11, h12, h13, this deletes for good: the cluster key, the settings", output)
        self.assertIn("everything stays on h14", output)
        self.assertIn("this machine has no copy", output)
        self.assertIn("will refuse h1", self.refused("down --purge --only h1", typed="\n"))

    def test_a_yes_lets_it_go_on(self) -> None:
        self.given(h1="")
        for line, typed, changes in [
            ("down --purge", "y\n", ["stop", "purge"]),
            ("down --purge --force", "", ["stop", "purge"]),
            ("down --purge --dry-run", "", []),
            ("down", "", ["stop"]),
        ]:
            self.deploy(line, typed=typed)
            self.assertEqual(self.changes, changes)

    def test_the_nodes_that_stay_forget_the_purged_ones_but_for_voters(self) -> None:
        self.given(h1="", h2=DISK, h3="")
        self.hosts["h1"].facts += ["stored=votes"]
        self.assertIn("has forgotten h2", self.deploy("down --purge --force --only h1,h2"))
        self.assertEqual([change for change in self.changes if "forgets" in change], ["h3 forgets h2"])
        self.deploy("down --only h2")
        self.assertEqual(self.changes, ["stop"])

    def test_it_claims_no_removal_where_it_found_nothing(self) -> None:
        self.hosts["h1"] = FakeHost("10.0.0.1", "", running=False)
        self.assertIn("h1: has no node in /home/.rumord", self.deploy("down --purge"))


class ReportTest(CommandTest):
    def have_lost_messages_in_a_minority(self) -> None:
        for fake in self.hosts.values():
            fake.status["problems"] = [{"kind": kind, "text": "so"} for kind in ("minority", "messages_lost")]

    def test_hosts_are_listed_as_a_person_would_sort_them(self) -> None:
        self.given(h10="", h2="")
        for command in ("status", "logs", "up"):
            self.assertRegex(self.deploy(command), r"(?m)^h2\b.*\nh10\b")
        for fake in self.hosts.values():
            fake.answers = False
        self.assertIn("trouble on h2, h10", self.deploy("status", status=1))

    def test_status_shows_where_a_node_gossips_and_not_where_it_would(self) -> None:
        self.given(h1="")
        self.hosts["h1"].address = "192.0.2.1"
        self.assertIn("10.0.0.1:7946", self.deploy("status"))

    def test_a_ready_nodes_problems_are_shown_and_stop_no_change(self) -> None:
        self.given(h1="", h2="")
        self.have_lost_messages_in_a_minority()
        self.assertRegex(self.deploy("status", status=1), "(?s)minority.*messages_lost.*troubled")
        self.assertIn("2 nodes upgraded", self.deploy("upgrade", DISK))
        self.hosts["h2"].running = False
        self.assertIn("2 of 2 nodes are up", self.deploy("up"))

    def test_a_consequence_hides_no_cause(self) -> None:
        self.given(h1='order = "lamport"\ngroup = "h1,h2"\n')
        self.have_lost_messages_in_a_minority()
        self.assertIn("without h2 it can deliver nothing", self.deploy("status", status=1))
        self.hosts["h1"].status |= {"senders": [], "waiting_for": ["a word from h2"]}
        with mock.patch("fleet.node.time") as time:
            time.monotonic.side_effect = range(0, 10_000, 100)
            self.assertIn("waiting: a word from h2", self.deploy("up", status=1))

    def test_a_closed_pipe_does_not_turn_a_failure_into_success(self) -> None:
        (self.directory / "hosts").write_text("h1")
        reader, writer = os.pipe()
        os.close(reader)
        self.addCleanup(os.close, writer)
        # It finds no ssh, which it learns only after its first line of progress.
        command = [sys.executable, str(DEPLOY), "down", str(self.directory / "hosts")]
        result = subprocess.run(command, stderr=writer, env={**os.environ, "PATH": str(self.directory)})
        self.assertEqual(result.returncode, 2)
