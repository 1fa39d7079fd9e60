"""Shows that a rolling upgrade can fail."""

from __future__ import annotations

import unittest

from release.verdict import Diary, MessageId, faults

A0, A1, B0 = ("a", 0), ("a", 1), ("b", 0)


def judge(order: str, *logs: list[MessageId]) -> list[str]:
    """Each subscriber is owed all three messages, of which B0 answers A0."""
    diaries = [Diary(f"s{number}", {}, {"a": 2, "b": 1}, got) for number, got in enumerate(logs)]
    return list(faults(order, diaries, {A0: [], A1: [], B0: [A0]}))


class VerdictTest(unittest.TestCase):
    def test_lost_and_doubled_messages_fail_in_any_order(self) -> None:
        self.assertEqual(judge("none", [A0, B0]), ["s0 lacks ('a', 1)"])
        self.assertEqual(judge("none", [A0, A1, B0, A0]), ["s0 got ('a', 0) twice"])

    def test_each_order_refuses_what_the_one_below_allows(self) -> None:
        for allows, refuses, logs, fault in [
            ("none", "fifo", [[A1, A0, B0]], "s0 got ('a', 0) straight after number 1"),
            ("fifo", "causal", [[B0, A0, A1]], "s0 got ('b', 0) before its cause ('a', 0)"),
            ("causal", "total", [[A0, A1, B0], [A0, B0, A1]], "s0 and s1 disagree on the sequence"),
            ("causal", "lamport", [[A0, A1, B0], [A0, B0, A1]], "s0 and s1 disagree on the sequence"),
        ]:
            self.assertEqual((judge(allows, *logs), judge(refuses, *logs)), ([], [fault]))

    def test_a_late_subscriber_is_owed_only_what_followed(self) -> None:
        self.assertEqual(Diary("late", {"a": 1}, {"a": 2, "b": 1}, []).lacks(), [A1, B0])
