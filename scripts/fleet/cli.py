"""The command line of scripts/deploy."""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

from . import changes, hostlist, reports, text
from .binary import Binary, build_static
from .cluster import Cluster
from .config import Settings
from .crew import Crew
from .errors import InputError
from .ssh import Ssh

_COMMANDS = {
    "up": "install and start a node on each host that runs none",
    "status": "show each host's node",
    "reach": "measure what share of the cluster a message reaches, and how fast",
    "logs": "print the end of each node's log",
    "upgrade": "roll a new binary or config through the hosts, one at a time",
    "rotate-key": "replace the cluster key without a restart",
    "down": "stop the nodes that `up` started",
}
_EPILOG = """\
A host list has one host a line: [user@]host[:ssh-port] [gossip-address[:port]]
Exit status: 0 if all went well, 1 if any host failed, 2 for input that cannot be used."""
_INTERRUPTED = 130


def positive(argument: str) -> int:
    if not argument.isdecimal() or int(argument) == 0:
        raise argparse.ArgumentTypeError(f"{argument!r} is no whole number above 0")
    return int(argument)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description="Runs a keyed rumord cluster on hosts that you can reach by ssh.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(only=[])
        add = command.add_argument
        add("hosts", type=Path, metavar="HOSTS", help="the host list")
        if name in ("up", "upgrade"):
            add(
                "--config",
                type=Path,
                metavar="FILE",
                help="TOML settings for all nodes (default: as they are)",
            )
            source = command.add_mutually_exclusive_group()
            source.add_argument("--binary", type=Path, metavar="FILE", help="deploy this, and build nothing")
            source.add_argument("--target", help="the Rust target to build for (default: this machine's)")
        if name == "reach":
            add("--messages", type=positive, default=100, metavar="N", help="probes to send (default: 100)")
            add("--interval-ms", type=positive, default=10, metavar="N", help="between them (default: 10)")
            add("--min-reach", default="1", metavar="SHARE", help="fail below this reach (default: 1)")
        if name in ("status", "reach"):
            add("--json", action="store_true", help="print JSON")
        if name == "logs":
            add("-n", "--lines", type=positive, default=20, metavar="N", help="for each host (default: 20)")
        if name == "down":
            add("--purge", action="store_true", help="also remove binary, config, keys, logs and voter state")
        if name != "rotate-key":
            add("--only", action="append", metavar="HOST", help="act on this host of the list; repeatable")
        add("--dry-run", action="store_true", help="look at the hosts and print the plan, but change nothing")
        add("--sudo", action="store_true", help="become root on the hosts, with `sudo -n`")
        add("-F", "--ssh-config", type=Path, metavar="FILE", help="use this in place of ~/.ssh/config")
        add("--parallel", type=positive, default=16, metavar="N", help="hosts at a time (default: 16)")
        add("--timeout", type=positive, default=60, metavar="SECONDS", help="for each step (default: 60)")
    return parser


def _run(args: argparse.Namespace, crew: Crew) -> None:
    hosts = hostlist.parse(text.read(args.hosts), str(args.hosts))
    only = {host.name for entry in args.only for host in hostlist.parse(entry, "--only")}
    for name in sorted(only - {host.name for host in hosts}):
        raise InputError(f"--only names {name}, which is not in {args.hosts}")
    if only and args.command in ("logs", "down"):
        hosts = [host for host in hosts if host.name in only]
    if args.ssh_config is not None and not args.ssh_config.exists():
        raise InputError(f"there is no ssh config at {args.ssh_config}")
    ssh = Ssh(args.ssh_config, args.sudo, args.timeout)

    if args.command in ("up", "upgrade"):
        settings = Settings.read(args.config) if args.config else None
        binary = Binary.load(args.binary or build_static(args.target))
        change = changes.up if args.command == "up" else changes.upgrade
        change(Cluster(hosts, only, ssh, crew, args.dry_run), binary, settings)
        return
    cluster = Cluster(hosts, only, ssh, crew, args.dry_run)
    if args.command == "rotate-key":
        changes.rotate_key(cluster)
    elif args.command == "down":
        changes.down(cluster, args.purge)
    elif args.command == "status":
        reports.status(cluster, args.json)
    elif args.command == "reach":
        reports.reach(cluster, args.messages, args.interval_ms, args.min_reach, args.json)
    else:
        reports.logs(cluster, args.lines)


def main() -> int:
    args = _parser().parse_args()
    crew = Crew(args.parallel)
    try:
        _run(args, crew)
        sys.stdout.flush()
    except InputError as error:
        text.say(f"deploy: {error}")
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        text.say(
            "deploy: interrupted; `status` shows where things stand, and the same command goes on from there"
        )
        sys.stdout.flush()
        # A plain exit would wait for threads that are still polling their hosts.
        os._exit(_INTERRUPTED)
    if crew.failures:
        text.say(f"deploy: trouble on {', '.join(sorted(crew.failures))}")
    return 1 if crew.failures else 0
