import os
import unittest
from pathlib import Path

from harness.system import Process


class ProcessTest(unittest.TestCase):
    def test_a_later_process_with_the_same_id_is_another(self) -> None:
        stat = Path("/proc/self/stat").read_text()
        first = Process.parse(stat)
        self.assertEqual(first.pid, os.getpid())
        self.assertNotEqual(first, Process.parse(stat.replace(f" {first.started} ", " 0 ")))
