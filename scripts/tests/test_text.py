import unittest

from fleet.text import all_of, some_of


class ListTest(unittest.TestCase):
    def test_names_are_sorted_as_a_person_would(self) -> None:
        names = ["10.0.0.2", "10.0.0.10", "h", "h02", "h2", "h2:222", "h2:1000", "h10", "web"]
        self.assertEqual(all_of(reversed(names)), ", ".join(names))

    def test_a_list_is_cut_after_its_first_names(self) -> None:
        self.assertRegex(some_of(f"h{number}" for number in range(3, 51)), "^h3, h4, .*, h12 and 38 more$")
