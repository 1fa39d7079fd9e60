"""The command line of scripts/lab."""

from __future__ import annotations

import argparse
import os
import re
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fleet.binary import build_static
from fleet.cli import positive
from fleet.errors import InputError
from fleet.text import say
from harness import release
from harness.waiting import Failure

from .lab import MAX_HOSTS, Lab, Plan
from .rehearsal import MIN_HOSTS, Rehearsal

_INTERRUPTED = 130
_KEEP = b"keep"


def _share(argument: str) -> float:
    share = float(argument[:-1]) / 100 if argument.endswith("%") else float(argument)
    if not 0 <= share <= 1:
        raise argparse.ArgumentTypeError(f"{argument!r} is no share; write 0.1 or 10%")
    return share


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="Test hosts on this machine. Needs Linux and root.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary)
        default = f"rehearsal-{os.getpid()}" if name == "rehearse" else "lab"
        added.add_argument("--name", default=default, help="the lab's name, to have several at once")
        return added

    up = command("up", "make hosts h1 to hN, each with its own address, files and sshd")
    rehearse = command("rehearse", "take scripts/deploy through a cluster's life, in a lab of its own")
    for each in (up, rehearse):
        each.add_argument("--hosts", type=positive, default=5, metavar="N", help="how many (default: 5)")
        each.add_argument("--ipv6", action="store_true", help="IPv6 addresses in place of IPv4")
        each.add_argument("--systemd", type=positive, default=0, metavar="N", help="boot it on the first N")
    rehearse.add_argument("--binary", type=Path, metavar="FILE", help="deploy this, and build nothing")
    rehearse.add_argument(
        "--released", type=Path, metavar="FILE", help="the last release, to upgrade from (default: built)"
    )
    rehearse.add_argument(
        "--probes", type=positive, default=100, metavar="N", help="for reach (default: 100)"
    )
    rehearse.add_argument(
        "--reach-only", action="store_true", help="only up, and reach with and without loss"
    )
    loss = command("loss", "drop packets between the hosts at random")
    loss.add_argument("share", type=_share, help="such as 0.1 or 10%%; 0 ends it")
    partition = command("partition", "cut some hosts off from the others")
    partition.add_argument("side", nargs="+", metavar="HOST", help="such as h1 h2, or h1-h25")
    command("heal", "end loss and partition")
    command("down", "end the hosts' processes, and remove the lab")
    return parser


def _numbers(lab: Lab, words: list[str]) -> list[int]:
    known, numbers = lab.numbers(), set[int]()
    for word in words:
        match = re.fullmatch(r"h?([0-9]{1,4})(?:-h?([0-9]{1,4}))?", word)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not span or span[0] not in known or span[-1] not in known:
            raise Failure(f"{word!r} is no host or range of hosts from h1 to h{len(known)}")
        numbers.update(span)
    return sorted(numbers)


@contextmanager
def _created(lab: Lab, args: argparse.Namespace, keep: bool) -> Iterator[None]:
    """Makes the lab, and removes it after the block, unless all went well and it is to be kept.

    The removal is left to a janitor process that waits for our end of a pipe to close. That
    happens however this process ends, kill -9 included, and no Ctrl-C reaches the janitor.
    """
    if args.hosts > MAX_HOSTS:
        raise Failure(f"a lab has at most {MAX_HOSTS} hosts")
    lab.claim()
    script = 'read -r verdict; [ "$verdict" = "$0" ] || exec "$@"'
    down = [sys.executable, sys.argv[0], "down", "--name", lab.name]
    janitor = subprocess.Popen(
        ["sh", "-c", script, _KEEP, *down], stdin=subprocess.PIPE, start_new_session=True
    )
    verdict = b""
    try:
        say(f"making {args.hosts} hosts")
        lab.create(Plan(args.hosts, args.ipv6, args.systemd))
        yield
        verdict = _KEEP if keep else b""
    finally:
        janitor.communicate(verdict)
    if janitor.returncode != 0:
        raise Failure(f"the lab is not gone; try `scripts/lab down --name {lab.name}`")


def _rehearse(lab: Lab, args: argparse.Namespace) -> None:
    if args.hosts < MIN_HOSTS:
        raise Failure(f"a rehearsal needs at least {MIN_HOSTS} hosts")
    binary = args.binary or build_static(None)
    with _created(lab, args, keep=False):
        rehearsal = Rehearsal(lab, binary, args.probes)
        if args.reach_only:
            rehearsal.play_reach_only()
        else:
            rehearsal.play(args.released or release.binary())
    print(f"rehearsal: {rehearsal.steps_passed} passed, 0 failed")


def _run(args: argparse.Namespace) -> None:
    lab = Lab(args.name)
    if args.command == "rehearse":
        _rehearse(lab, args)
    elif args.command == "up":
        with _created(lab, args, keep=True):
            print(f"The hosts are up. Try: scripts/deploy up {lab.host_list} -F {lab.ssh_config}")
    elif args.command == "down":
        lab.remove()
    elif args.command == "partition":
        lab.network.set_partition(_numbers(lab, args.side))
    else:
        lab.numbers()
        lab.network.set_loss(args.share if args.command == "loss" else 0)
        if args.command == "heal":
            lab.network.set_partition([])


def main() -> int:
    args = _parser().parse_args()
    # sshd refuses a home directory that others can write, and logins must read the lab's /etc.
    os.umask(0o022)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        _run(args)
    except (Failure, InputError) as error:
        say(f"lab: {error}")
        return 1
    except KeyboardInterrupt:
        say("lab: interrupted")
        return _INTERRUPTED
    return 0
