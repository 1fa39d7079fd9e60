"""Types a tutorial's commands into one shell, and compares their output with the page's."""

from __future__ import annotations

import os
import re
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from harness.system import UNSHARE
from harness.waiting import Failure, expect

# These only look at something, so they are repeated until they show what they should, as the page says.
LOOKS = ("cat ", "cmp ", "curl ", "tail ", "rumord status")
PATIENCE_SECONDS = 60
END = "end of the command:"
SENDER = r"\b[0-9a-f]{16}\b"


class Step(NamedTuple):
    command: str
    shown: str


def steps(page: str) -> Iterator[Step]:
    for block in re.findall(r"^```console\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            # A command goes on in indented lines, and no output begins with one.
            command = re.match(r".*\n(?: .*\n)*", step)
            assert command is not None
            yield Step(command[0].rstrip(), step[command.end() :])


def plain(line: str) -> str:
    return re.sub(SENDER, "SENDER", " ".join(line.split()))


def pattern(shown: str) -> str:
    def of_line(line: str) -> str:
        text, varies, _ = line.partition("# varies")
        exact = re.escape(plain(text)).replace(re.escape("..."), ".*")
        # A number that varies is still not 0.
        return (re.sub(r"\d+(\\\.\d+)?", "[1-9][0-9.]*", exact) if varies else exact) + "\n"

    return "".join("(.*\n)*" if line == "..." else of_line(line) for line in shown.splitlines())


def run(shell: subprocess.Popen[str], command: str) -> tuple[str, bool]:
    """The output, and whether the command has succeeded."""
    assert shell.stdin is not None and shell.stdout is not None
    print(f'{{ {command}\n}} </dev/null; echo "{END}$?"', file=shell.stdin, flush=True)
    output = ""
    for line in shell.stdout:
        if line.startswith(END):
            return output, line == f"{END}0\n"
        # The shell's own notice of a job that was killed comes at no certain time.
        if not re.match(r"\w+: line \d+: +\d+ Killed", line):
            output += plain(line) + "\n"
    raise Failure(f"the shell has ended at `{command}`")


def check(shell: subprocess.Popen[str], step: Step) -> None:
    is_look, deadline = step.command.startswith(LOOKS), time.monotonic() + PATIENCE_SECONDS
    while True:
        watchdog = threading.Timer(2 * PATIENCE_SECONDS, shell.kill)
        watchdog.start()
        try:
            output, has_succeeded = run(shell, step.command)
        finally:
            watchdog.cancel()
        if re.fullmatch(pattern(step.shown), output) and (has_succeeded or is_look):
            return
        if not is_look or time.monotonic() > deadline:
            raise Failure(f"`{step.command}` printed\n{output}\nand the page shows\n{step.shown}")
        time.sleep(0.2)


def play(binary: Path, all_steps: list[Step]) -> None:
    """The shell has namespaces of its own, so the page's ports are free and no process outlives it."""
    expect(all_steps, "the page has no commands")
    environment, pipe = {"PATH": f"{binary.resolve().parent}:{os.environ['PATH']}:/usr/sbin"}, subprocess.PIPE
    with (
        tempfile.TemporaryDirectory() as directory,
        subprocess.Popen(
            [*UNSHARE, "bash"],
            cwd=directory,
            env=environment,
            stdin=pipe,
            stdout=pipe,
            stderr=subprocess.STDOUT,
            text=True,
        ) as shell,
    ):
        try:
            for step in all_steps:
                check(shell, step)
        finally:
            shell.kill()
