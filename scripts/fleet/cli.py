"""The command line of scripts/deploy."""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

from . import changes, checks, hostlist, reports, switching, text
from .binary import Binaries
from .cluster import Cluster, Mode
from .config import Settings
from .crew import Crew
from .errors import InputError
from .rolling import roll
from .ssh import Ssh
from .up import up

_COMMANDS = {
    "up": "install and start a node on each host that runs none",
    "status": "show each host's node",
    "reach": "measure what share of the cluster a message reaches, and how fast",
    "logs": "print the end of each node's log",
    "upgrade": "bring in a new binary or config, one host at a time unless the wire version changes",
    "restart": "restart the nodes, one at a time",
    "rotate-key": "replace the cluster key without a restart",
    "down": "stop the nodes that `up` started",
}
_EPILOG = """\
A host list has one host a line: [user@]host[:ssh-port] [gossip-address[:port]] [zone=NAME] [edge]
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
        command.set_defaults(only=[], force=False, config=None, binary=[], target=[], build=False)
        add = command.add_argument
        add("hosts", type=Path, metavar="HOSTS", help="the host list")
        if name in ("up", "upgrade", "restart"):
            add(
                "--config",
                type=Path,
                metavar="FILE",
                help="all TOML settings, for all nodes; asks before it drops one (default: as they are)",
            )
        if name in ("up", "upgrade"):
            add(
                "--binary",
                action="append",
                type=Path,
                metavar="FILE",
                help="deploy this; one for each architecture",
            )
            add("--target", action="append", help="build for this Rust target; one for each architecture")
            add(
                "--build",
                action="store_true",
                help="build new binaries, even where the hosts could keep theirs",
            )
        if name in ("up", "upgrade", "restart", "rotate-key", "down"):
            add(
                "-y",
                "--yes",
                "--force",
                dest="force",
                action="store_true",
                help="answer every question with yes",
            )
        if name == "reach":
            add("--messages", type=positive, default=100, metavar="N", help="probes to send (default: 100)")
            add("--interval-ms", type=positive, default=10, metavar="N", help="between them (default: 10)")
            add("--min-reach", default="1", metavar="SHARE", help="fail below this reach (default: 1)")
        if name in ("status", "reach"):
            add("--json", action="store_true", help="print JSON")
        if name == "logs":
            add("-n", "--lines", type=positive, default=20, metavar="N", help="for each host (default: 20)")
        if name == "down":
            add(
                "--purge",
                action="store_true",
                help="also remove binary, config, keys, logs, votes and history; asks first",
            )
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
    if unknown := only - {host.name for host in hosts}:
        raise InputError(f"--only names {text.some_of(unknown)}, which is not in {args.hosts}")
    others = [host for host in hosts if only and host.name not in only]
    if only and args.command in ("logs", "down"):
        hosts = [host for host in hosts if host.name in only]
    if args.ssh_config is not None and not args.ssh_config.exists():
        raise InputError(f"there is no ssh config at {args.ssh_config}")
    ssh = Ssh(args.ssh_config, args.sudo, args.timeout)
    settings = Settings.read(args.config) if args.config else None
    binaries = Binaries(args.binary, args.target, args.build)

    cluster = Cluster(hosts, only, ssh, crew, Mode(args.dry_run, args.force))
    if args.command in ("up", "restart"):
        checks.refuse_unfinished_upgrade(cluster)
    if args.command == "up":
        up(cluster, binaries, settings)
    elif args.command == "upgrade":
        keeps_binaries = settings is not None and not binaries.are_wanted
        if keeps_binaries:
            text.say("the hosts keep their binaries; --build or --binary would replace those too")
        if switching.resume(cluster):
            roll(cluster, None if keeps_binaries else binaries, settings, restarts_all=False)
    elif args.command == "restart":
        roll(cluster, None, settings, restarts_all=True)
    elif args.command == "rotate-key":
        changes.rotate_key(cluster)
    elif args.command == "down":
        changes.forget(cluster, changes.down(cluster, args.purge, is_partial=bool(only)), ssh, others)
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
        text.discard(sys.stdout)
    except KeyboardInterrupt:
        text.say(
            "deploy: interrupted; `status` shows where things stand, and the same command goes on from there"
        )
        sys.stdout.flush()
        # A plain exit would wait for threads that are still polling their hosts.
        os._exit(_INTERRUPTED)
    if crew.failures:
        text.say(f"deploy: trouble on {text.all_of(crew.failures)}")
    return 1 if crew.failures else 0
