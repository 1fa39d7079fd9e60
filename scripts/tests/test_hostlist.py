import codecs
import unittest

from fleet import text
from fleet.errors import InputError
from fleet.hostlist import Address, Host, parse

PLAIN = "web1\nops@web2:2222 10.0.0.2\n[fd00::3]:22 [fd00::3]:8000\n"
HOSTS = [
    Host(Address("web1")),
    Host(Address("web2", 2222), "ops", Address("10.0.0.2", 7946)),
    Host(Address("fd00::3", 22), None, Address("fd00::3", 8000)),
]


class HostListTest(unittest.TestCase):
    def test_it_does_not_matter_how_the_file_was_saved(self) -> None:
        forms = {
            "plain": PLAIN.encode(),
            "byte-order mark": PLAIN.encode("utf-8-sig"),
            "UTF-16": PLAIN.encode("utf-16"),
            "UTF-16, big end": codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
            "CRLF": PLAIN.replace("\n", "\r\n").encode(),
            "CR": PLAIN.replace("\n", "\r").encode(),
            "no final newline": PLAIN.strip().encode(),
            "blank lines and spaces": PLAIN.replace("\n", " \t\n\n\u00a0 ").encode(),
            "comments in a code page": PLAIN.replace("\n", " # Büro, 2\u2026 a\n").encode("cp1252"),
            "commas": PLAIN.replace("\n", ", ").encode(),
            "duplicates in another case": (PLAIN + "WEB1\n[FD00:0::3]:22 [FD00::3]:8000").encode(),
        }
        for form, data in forms.items():
            with self.subTest(form):
                self.assertEqual(parse(text.decode(data), "hosts"), HOSTS)

    def test_what_is_no_text_is_refused_with_its_line_and_the_fix(self) -> None:
        for encoding, line in [("utf-16-le", 2), ("utf-16-be", 1), ("latin-1", 2)]:
            with self.subTest(encoding), self.assertRaisesRegex(InputError, f"line {line}: .* as UTF-8"):
                parse(text.decode("# hosts\nbüro\n".encode(encoding)), "hosts")

    def test_a_zone_and_edge_follow_the_host_in_any_order(self) -> None:
        wanted = [Host(Address("a"), None, Address("10.0.0.1", 7946), "Eu-1", True)]
        for line in ["a 10.0.0.1 zone=Eu-1 edge", "a EDGE=yes Zone=Eu-1 10.0.0.1"]:
            self.assertEqual(parse(line, "hosts"), wanted)
        self.assertEqual(
            parse("a edge:7946 edge=no", "hosts"), [Host(Address("a"), None, Address("edge", 7946))]
        )

    def test_ipv6_needs_no_brackets_without_a_port(self) -> None:
        self.assertEqual(parse("fd00::3 fd00::4", "hosts"), parse("[fd00::3] [fd00::4]:7946", "hosts"))

    def test_shell_and_ssh_syntax_is_refused_with_its_line(self) -> None:
        lines = [
            "a;b",
            "$(id)",
            "`id`",
            "a|b",
            "a&",
            "-oPort=1",
            "-l@a",
            "a$b@c",
            "a 'b'",
            "../a",
            "[::1%$x]",
        ]
        for line in lines:
            with self.subTest(line), self.assertRaisesRegex(InputError, "^hosts, line 2: "):
                parse(f"web1\n{line}\n", "hosts")

    def test_mistakes_are_named(self) -> None:
        causes = {
            "a:0": "no port",
            "a:65536": "no port",
            "a:": "no port",
            "ssh://a": "URL",
            "10.0.0.010": "leading zeros",
            "fd00::3:22": "may end in a port",
            "a b c": "one host on a line",
            "a 0.0.0.0": "own address",
            "x@a\ny@A": "on line 1 too",
            "[web]": "heads a section",
            "a zone eu": "zone=NAME",
            "a ansible_user=x": "not understood",
            "a zone=x\na zone=y": "on line 1 too",
            "# nothing": "names no host",
        }
        for content, cause in causes.items():
            with self.subTest(content), self.assertRaisesRegex(InputError, cause):
                parse(content, "hosts")

    def test_a_hosts_output_cannot_drive_the_terminal(self) -> None:
        self.assertEqual(text.printable("a\x1b[2J\rb\n"), "a\\x1b[2J\\rb\n")
