"""Shows that the checks of deliveries can fail."""

import unittest

from harness.judge import Judge

# B1 answers A1.
A1, A2, B1 = ("a", 1), ("a", 2), ("b", 1)


def judged(order: str, *logs: list[tuple[str, int]], is_late: bool = False) -> list[str]:
    """The faults of subscribers that got these `logs`. A late one has subscribed just after A1 was sent."""
    judge = Judge(order)
    asker, answerer = map(judge.connect, "ab")
    readers = [judge.connect(f"s{number}") for number in range(len(logs))]
    for party in judge.parties:
        judge.subscribed(party)
    judge.publish(asker)
    for reader in readers * is_late:
        judge.subscribed(reader)
    judge.publish(asker)
    judge.deliver(answerer, *A1)
    judge.publish(answerer)
    for publisher in (asker, answerer):
        publisher.accepted, publisher.connected = publisher.sent, False
    for reader, log in zip(readers, logs, strict=True):
        for message in log:
            judge.deliver(reader, *message)
    judge.compare_sequences()
    return [*judge.violations, *filter(None, [judge.outstanding()])]


class JudgeTest(unittest.TestCase):
    def test_lost_doubled_and_made_up_messages_fail_in_any_order(self) -> None:
        for order in ("none", "fifo", "causal", "total", "lamport"):
            self.assertEqual(judged(order, [A1, B1, A2]), [])
            self.assertEqual(judged(order, [A1, B1]), ["s0 lacks a #2"])
            self.assertEqual(judged(order, [A1, A2, B1, A1]), ["s0 got a #1 twice"])
            self.assertIn("nobody has published", judged(order, [A1, A2, B1, ("b", 2)])[0])

    def test_a_hole_fails_in_any_order(self) -> None:
        self.assertEqual(judged("none", [A2, B1]), ["s0 lacks a #1"])
        self.assertEqual(judged("fifo", [A2, B1]), ["s0 got a #2 before a #1"])

    def test_each_order_refuses_what_the_one_below_allows(self) -> None:
        for allows, refuses, logs, fault in [
            ("none", "fifo", [[A2, A1, B1]], "s0 got a #2 before a #1"),
            ("fifo", "causal", [[B1, A1, A2]], "s0 got b #1 before a #1"),
            ("causal", "total", [[A1, A2, B1], [A1, B1, A2]], "s0 and s1 disagree on the sequence"),
            ("causal", "lamport", [[A1, A2, B1], [A1, B1, A2]], "s0 and s1 disagree on the sequence"),
        ]:
            self.assertEqual((judged(allows, *logs), judged(refuses, *logs)[:1]), ([], [fault]))

    def test_a_late_subscriber_is_owed_only_what_follows(self) -> None:
        self.assertEqual(judged("causal", [B1, A2], is_late=True), [])
        self.assertEqual(judged("causal", [B1], is_late=True), ["s0 lacks a #2"])

    def test_what_is_not_owed_must_still_keep_its_place(self) -> None:
        self.assertEqual(judged("fifo", [A2, A1, B1], is_late=True), ["s0 got a #1 after #2"])
        self.assertIn("after a message that it has caused", judged("causal", [B1, A1, A2], is_late=True)[0])
