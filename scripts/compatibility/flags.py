"""Lists a binary's commands, flags, variables and config keys."""

from __future__ import annotations

import os
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

from harness.nodes import Host
from harness.waiting import PATIENCE_SECONDS, expect

# The start of a flag's or an argument's entry. The text about it is indented further.
ENTRY = re.compile(r"^ {2,6}(?=-\w|--\w|[<\[][A-Z])", re.MULTILINE)


def commands(host: Host, *command: str) -> Iterator[str]:
    """All that `--help` shows of a command and of those below it."""
    text, name = host.run(*command, "--help").decode(), " ".join(["rumord", *command])
    yield name
    arguments = 0
    for entry in ENTRY.split(text)[1:]:
        head = re.split(r" {2}|\n", entry)[0]
        spellings = re.findall(r"(?:^| )(--?\w[\w-]*)", head)
        if spellings:
            value = " VALUE" if "<" in head else ""
        else:
            arguments += 1
            spellings, value = [f"argument {arguments}"], ""
        yield from (f"{name} {spelling}{value}" for spelling in spellings)
        words = " ".join(entry.split())
        choices = re.findall(r"^ +- ([\w-]+)(?::|$)", entry, re.MULTILINE)
        for listed in re.findall(r"\[possible values: (.*?)\]", words):
            choices += listed.split(", ")
        yield from (f"{name} {spellings[-1]} = {choice}" for choice in choices)
        for variable in re.findall(r"\[env: (\w+)[=\]]", words):
            yield f"{name} {spellings[-1]} from {variable}"
    below = text.partition("\nCommands:\n")[2].partition("\n\n")[0]
    for word in re.findall(r"^  ([\w-]+)", below, re.MULTILINE):
        if word != "help":
            yield from commands(host, *command, word)


def settings(host: Host, scratch: Path) -> Iterator[str]:
    """The variables and config keys of `rumord node`. Each gets a bad value, which shows if it is read."""

    def complaint(*flags: str, **variables: str) -> str:
        command, env = [host.binary, "node", "--check", *flags], {**os.environ, **variables}
        outcome = subprocess.run(command, env=env, capture_output=True, timeout=PATIENCE_SECONDS)
        return outcome.stderr.decode(errors="replace") if outcome.returncode else ""

    def reads_variable(variable: str) -> bool:
        return bool(complaint(**{variable: os.fsdecode(b"\xff")}))

    def reads_key(key: str) -> bool:
        (scratch / "node.toml").write_text(f"{key} = 1970-01-01\n")
        fault = complaint(f"--config={scratch}/node.toml")
        return bool(fault) and "unknown key" not in fault

    expect(
        not reads_variable("RUMORD_NO_SUCH_THING") and not reads_key("no-such-thing"),
        f"cannot tell the settings that {host.binary} knows from others",
    )
    for flag in re.findall(r"^rumord node --([\w-]+)(?: VALUE)?$", "\n".join(commands(host, "node")), re.M):
        snake = flag.replace("-", "_")
        if reads_variable(variable := f"RUMORD_{snake.upper()}"):
            yield f"variable {variable}"
        yield from (f"config key {key}" for key in {flag, snake} if reads_key(key))
