import unittest
from itertools import pairwise

from fleet.keys import Keyring


class KeyringTest(unittest.TestCase):
    def test_hosts_one_step_apart_understand_each_other(self) -> None:
        first = Keyring.new()
        rings = [first, *(ring for _, ring in first.rotation())]
        for behind, ahead in pairwise(rings):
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

    def test_the_larger_cluster_keeps_its_key_however_often_the_other_has_rotated(self) -> None:
        larger, (_, rotated) = Keyring.new(), Keyring.new().rotation()[-1]
        self.assertEqual(Keyring.newest([rotated, larger, larger]), larger)

    def test_a_key_file_of_the_first_release_is_related_to_its_rotations(self) -> None:
        released = Keyring.parse(f"# generation 4\n{'ab' * 32}\n# end\n")
        assert released is not None
        self.assertTrue(released.is_related(released.rotation()[-1][1]))
        self.assertFalse(released.is_related(Keyring.new()))

    def test_a_cluster_that_takes_over_a_key_keeps_working_at_each_step(self) -> None:
        theirs, ours = Keyring.new(), Keyring.new()
        for behind, ahead in pairwise([theirs, *theirs.towards(ours), ours]):
            self.assertIn(behind.keys[0], ahead.keys)
            self.assertIn(ahead.keys[0], behind.keys)

    def test_a_retired_key_never_comes_back(self) -> None:
        old = Keyring.new()
        new = old.rotation()[-1][1]
        self.assertEqual(Keyring.newest([old], beside=[old, new]), new)
        released = [Keyring.parse(f"# generation {number}\n{f'{number}' * 64}") for number in (1, 4)]
        self.assertEqual(Keyring.newest(released), released[1])
