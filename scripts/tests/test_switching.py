"""What scripts/deploy decides when the wire version changes. The lab runs the steps on real hosts."""

from __future__ import annotations

from test_commands import DISK, CommandTest

VOTERS = 'order = "total"\nvoters = "h1,h2,h3"\n'
STAGING = ("unstage", "receive", "stage", "check_switch", "echo_message")


class SwitchingTest(CommandTest):
    def binary(self, wire: int) -> str:
        """The flag for a program for x86-64, of which the fake hosts say that it speaks this version."""
        path = self.directory / f"wire{wire}"
        path.write_bytes(b"\x7fELF\2\1".ljust(18, b"\0") + bytes([62, 0, wire]))
        return f"--binary={path}"

    def upgrade(self, status: int = 0, wire: int = 2) -> str:
        return self.deploy(f"upgrade {self.binary(wire)} --force", status=status)

    def interrupt(self, *names: str) -> None:
        for name in names:
            self.hosts[name].switch, self.hosts[name].wire = "\n".join(["first", *self.hosts]), 2

    @property
    def steps(self) -> list[str]:
        return [verb for verb in self.changes if verb not in STAGING]

    def test_it_asks_and_names_what_is_lost_on_which_hosts(self) -> None:
        self.given(h1=DISK, h2="", h3="", h4="")
        self.hosts["h3"].status["durables"] = [{"name": "billing"}]
        self.hosts["h4"].running = False
        output = self.refused(f"upgrade {self.binary(2)}")
        self.assertIn("from wire 1 to wire 2, so the nodes on h1, h2, h3 restart together", output)
        self.assertIn("on h2, h3, the history is only in memory", output)
        self.assertIn("on h3, a restart forgets the durable subscriptions billing", output)
        self.assertIn("h4 would keep the old binary", output)
        self.assertIn(
            "would ask: the binary goes", self.deploy(f"upgrade {self.binary(2)} --dry-run", status=1)
        )
        self.assertEqual(self.changes, [])

    def test_all_are_prepared_then_all_stop_and_then_all_start(self) -> None:
        self.given(h1="", h2="")
        self.assertIn("2 nodes upgraded to wire 2", self.upgrade())
        self.assertEqual(self.steps, ["halt"] * 2 + ["try_new"] * 2 + ["conclude"] * 2)
        self.assertEqual(self.changes[: self.changes.index("halt")].count("check_switch"), 2)
        self.assertEqual(self.trials, [])

    def test_one_disk_puts_all_nodes_on_trial(self) -> None:
        self.given(h1=DISK, h2='client = "0.0.0.0:4000"\n')
        self.upgrade()
        self.assertRegex(" ".join(self.trials), r"^127.0.0.1:\d{5} 127.0.0.1:\d{5}$")

    def test_one_wire_version_rolls(self) -> None:
        self.given(h1="", h2="")
        self.deploy(f"upgrade {self.binary(1)}")
        self.assertEqual(self.steps, ["activate"] * 2)

    def test_no_running_member_is_left_out_even_by_force(self) -> None:
        self.given(h1="", h2="")
        self.assertIn("members: h2.", self.refused(f"upgrade {self.binary(2)} --force --only h1"))
        self.hosts["h2"].answers = False
        self.assertIn("members: h2.", self.refused(f"upgrade {self.binary(2)} --force"))

    def test_a_silent_host_must_be_taken_out_of_the_list(self) -> None:
        self.given(h1="", h2="")
        self.hosts["h2"].answers = self.hosts["h2"].running = False
        self.assertIn("h2 did not", self.refused(f"upgrade {self.binary(2)} --force"))
        del self.hosts["h2"]
        self.upgrade()

    def test_a_trial_is_not_concluded_because_a_later_one_was(self) -> None:
        self.given(h1=DISK, h2=DISK)
        self.interrupt("h2")
        self.hosts["h1"].wire, self.hosts["h1"].concluded = 2, "second\nh1"
        self.upgrade()
        self.assertEqual(self.steps, ["go_back", "activate"])

    def test_a_split_cluster_is_named(self) -> None:
        self.given(h1="", h2="")
        self.hosts["h2"].status["members"] = [{"name": "h2", "addr": "10.0.0.2:7946", "state": "alive"}]
        self.assertIn("not all are seen on h2", self.refused(f"upgrade {self.binary(2)}"))

    def test_what_could_not_work_is_refused(self) -> None:
        self.given(h1=VOTERS, h2=VOTERS, h3=VOTERS)
        line = f"upgrade {self.binary(2)} --force"
        self.assertIn("one after the other", self.refused(line, VOTERS + 'client = "127.0.0.1:4000"'))
        self.hosts["h2"].running = self.hosts["h3"].running = False
        self.assertIn("could deliver nothing without h2, h3", self.refused(line))

    def test_a_host_that_cannot_be_prepared_stops_no_node(self) -> None:
        self.given(h1="", h2="")
        self.hosts["h2"].fails_at = "check_switch"
        self.assertIn("no node was stopped", self.upgrade(status=1))
        self.assertEqual(self.steps, [])

    def test_one_failure_takes_all_back(self) -> None:
        for verb in ("halt", "try_new"):
            self.given(h1=DISK, h2=DISK)
            self.hosts["h2"].fails_at = verb
            self.assertIn("no node was upgraded", self.upgrade(status=1))
            self.assertEqual(self.steps[-2:], ["go_back"] * 2)
            self.assertNotIn("conclude", self.steps)

    def test_none_goes_back_once_one_has_concluded(self) -> None:
        self.given(h1=DISK, h2=DISK)
        self.hosts["h2"].fails_at = "conclude"
        self.assertIn("unfinished on h2", self.upgrade(status=1))
        self.assertNotIn("go_back", self.steps)
        for command in ("up", "restart"):
            self.assertIn("run `upgrade` again", self.refused(command))
        self.hosts["h2"].fails_at = ""
        self.assertIn("is to be concluded", self.deploy("upgrade", DISK))
        self.assertEqual(self.steps, ["conclude"])

    def test_an_interrupted_trial_goes_back_and_begins_anew(self) -> None:
        self.given(h1=DISK, h2=DISK)
        self.interrupt("h1", "h2")
        self.assertIn("is to go back", self.deploy(f"upgrade {self.binary(2)} --dry-run"))
        self.assertEqual(self.changes, [])
        self.upgrade()
        self.assertEqual(self.steps[:3], ["go_back", "go_back", "halt"])

    def test_going_back_is_a_question_while_a_silent_host_may_have_concluded(self) -> None:
        self.given(h1=DISK, h2=DISK)
        self.interrupt("h1")
        self.hosts["h2"].answers = False
        self.assertIn("unless it was concluded on h2", self.refused(f"upgrade {self.binary(2)}"))

    def test_a_node_that_was_left_behind_joins_without_a_restart_of_the_others(self) -> None:
        self.given(h1=DISK, h2=DISK, h3=DISK)
        self.hosts["h1"].wire = self.hosts["h2"].wire = 2
        self.assertIn("they join h1, h2, so there is no going back", self.upgrade())
        self.assertEqual(self.steps, ["activate"])

    def test_a_downgrade_warns_of_stored_files(self) -> None:
        self.given(h1=DISK)
        self.hosts["h1"].wire, self.hosts["h1"].facts = 2, ["stored=history"]
        self.assertIn("may refuse the data on h1", self.refused(f"upgrade {self.binary(1)}"))

    def test_up_mixes_no_wire_versions(self) -> None:
        self.given(h1="", h2="")
        self.hosts["h2"].running = False
        self.assertIn("h2 would speak wire 2, and h1 wire 1", self.refused(f"up {self.binary(2)} --force"))
        self.hosts["h1"].running, self.hosts["h1"].wire = False, 2
        self.assertIn("would form no cluster", self.refused("up"))

    def test_up_asks_before_a_stopped_clusters_data_meets_another_wire_version(self) -> None:
        self.given(h1=DISK)
        self.hosts["h1"].running, self.hosts["h1"].facts = False, ["stored=history"]
        self.assertIn("to be able to go back", self.refused(f"up {self.binary(2)}"))
