import unittest

from fleet.keys import Keyring


class KeyringTest(unittest.TestCase):
    def test_hosts_one_step_apart_understand_each_other(self) -> None:
        first = Keyring.new()
        rings = [first, *(ring for _, ring in first.rotation())]
        for behind, ahead in zip(rings, rings[1:]):
            self.assertIn(behind.keys[0], ahead.keys)
            self.assertIn(ahead.keys[0], behind.keys)
        self.assertNotIn(first.keys[0], rings[-1].keys)

    def test_a_host_that_missed_a_rotation_is_outvoted(self) -> None:
        old = Keyring.new()
        _, new = old.rotation()[-1]
        self.assertEqual(Keyring.newest([old, None, old, new]), new)

    def test_a_stray_host_is_outvoted(self) -> None:
        stray, common = Keyring.new(), Keyring.new()
        self.assertEqual(Keyring.newest([stray, common, common]), common)

    def test_a_key_file_reads_back_and_never_prints(self) -> None:
        _, ring = Keyring.new().rotation()[0]
        self.assertEqual(Keyring.parse(ring.encode().decode()), ring)
        self.assertNotIn(ring.keys[0], repr(ring))
