"""Shows that a rehearsal can fail."""

import unittest

from testbed.ledger import Ledger


class LedgerTest(unittest.TestCase):
    def setUp(self) -> None:
        self.ledger = Ledger()
        self.asker, self.answerer, self.reader = map(self.ledger.connect, (1, 2, 3))
        for client in self.ledger.clients:
            self.ledger.subscribed(client)
        self.first, self.second = (self.ledger.publish(self.asker) for _ in range(2))
        self.ledger.deliver(self.answerer, self.first)
        self.answer = self.ledger.publish(self.answerer)

    def read(self, *payloads: bytes) -> str:
        for payload in payloads:
            self.ledger.deliver(self.reader, payload)
        return "; ".join(self.ledger.violations)

    def test_any_causal_order_passes(self) -> None:
        self.assertEqual(self.read(self.first, self.answer, self.second), "")

    def test_a_second_copy_fails(self) -> None:
        self.assertIn("twice", self.read(self.first, self.first))

    def test_a_hole_fails(self) -> None:
        self.assertIn("before h1/1 #1", self.read(self.second))

    def test_an_answer_before_its_question_fails(self) -> None:
        self.assertIn("h2/1 #1 before h1/1 #1", self.read(self.answer))

    def test_a_lost_last_message_stays_outstanding(self) -> None:
        self.asker.accepted, self.answerer.accepted = 2, 1
        self.asker.connected = self.answerer.connected = False
        self.read(self.first, self.answer)
        self.assertEqual(self.ledger.outstanding(), "h3/1 lacks h1/1 #2")
        self.read(self.second)
        self.assertIsNone(self.ledger.outstanding())

    def test_a_late_subscriber_is_owed_only_what_follows(self) -> None:
        self.reader = self.ledger.connect(3)
        self.ledger.subscribed(self.reader)
        self.assertEqual(self.read(self.ledger.publish(self.asker)), "")
