import subprocess
import unittest
from unittest import mock

from fleet.errors import HostError
from fleet.hostlist import Address, Host
from fleet.ssh import Ssh

AGENT = b"-- rumord agent --\n"
# What OpenSSH prints if its jump host is at MaxStartups, and if the host behind that is down.
CROWDED = (
    b"kex_exchange_identification: read: Connection reset by peer\nConnection closed by UNKNOWN port 65535"
)
DOWN = b"channel 0: open failed: connect failed: Connection refused\nConnection closed by UNKNOWN port 65535"


def call(*outcomes: tuple[int, bytes, bytes]) -> str:
    results = [subprocess.CompletedProcess([], *outcome) for outcome in outcomes]
    with mock.patch("subprocess.run", side_effect=results), mock.patch("time.sleep"):
        return Ssh(None, False, 1).call(Host(Address("web1")), ["probe"])


class SshTest(unittest.TestCase):
    def test_a_login_that_a_crowded_server_has_dropped_is_tried_again(self) -> None:
        self.assertEqual(call((255, b"", CROWDED), (255, b"", CROWDED), (0, AGENT + b"done", b"")), "done")

    def test_but_not_for_ever(self) -> None:
        with self.assertRaisesRegex(HostError, "unreachable: kex_exchange"):
            call(*[(255, b"", CROWDED)] * 20)

    def test_a_host_that_is_down_and_a_call_that_has_begun_are_not(self) -> None:
        for failure in [(255, b"", DOWN), (255, AGENT, b"Connection reset by 10.0.0.1")]:
            with self.subTest(failure), self.assertRaisesRegex(HostError, "unreachable"):
                call(failure, (0, AGENT, b""))
