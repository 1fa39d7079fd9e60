import unittest

from fleet.config import Settings
from fleet.hostlist import Address


class SettingsTest(unittest.TestCase):
    def test_only_the_meaning_of_a_fundamental_counts(self) -> None:
        plain = Settings('order = "total"\nvoters = ["a", "b"]')
        spelt = Settings(
            "Order\u00a0= 'TOTAL'\nvoters = [\n 'b, a', # both\n]\nmtu = '9kB'\ncluster = 'rumord'"
        )
        self.assertEqual(plain.fundamentals, spelt.fundamentals)
        self.assertEqual(Settings("mtu = '1k'").fundamentals["mtu"], "1024")

    def test_a_size_is_read_as_the_node_reads_it(self) -> None:
        for size in ["1572864", "1_572_864 B", "1536k", "1.5MiB", "1.5 mi", "1572.864kB", ".001572864GB"]:
            self.assertEqual(Settings(f"mtu = '{size}'").size("mtu"), 1_572_864, size)

    def test_a_port_is_read_as_the_node_reads_it(self) -> None:
        cases = {"": Address("127.0.0.1", 8222), "http = false": None, "http = '::'": Address("::", 8222)}
        for toml, address in cases.items():
            self.assertEqual(Settings(toml).listener("http"), address)
