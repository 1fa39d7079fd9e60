"""Checks that the new binary offers scripts and dashboards all that the released one does."""

from __future__ import annotations

import tempfile
from pathlib import Path

from harness.nodes import Host
from harness.waiting import expect

from . import flags, outputs

# One of each sort, and those that take some arranging. Without them the survey has gone blind.
LANDMARKS = {
    "rumord pub --confirm",
    "rumord node --order = lamport",
    "rumord completions argument 1 = zsh",
    "rumord sub --server from RUMORD_SERVER",
    "variable RUMORD_CONFIG",
    "config key key_file",
    "/status .leader as text",
    "/status .senders[].lag as number",
    "reach --json .missed[].name as text",
    "sub --json gap .first as number",
    "sub --json message .headers as list",
    'series rumord_members{state="left"}',
    "GET /readyz gives 200 text/plain",
}


# These have gone on purpose, and the changelog says so.
RETIRED = {'series rumord_problems{kind="queues_bypassed"}'}


def survey(binary: str) -> set[str]:
    with tempfile.TemporaryDirectory() as directory, Host(binary) as host:
        scratch = Path(directory)
        return {
            *flags.commands(host),
            *flags.settings(host, scratch),
            *outputs.of_simulator(host),
            *outputs.of_voter(host, scratch),
            *outputs.of_reach(host),
            *outputs.of_subscriber(host, scratch),
        }


def check(binary: Path, released: Path) -> str:
    before, now = survey(str(released)), survey(str(binary))
    expect(before >= LANDMARKS, f"the survey of the released binary missed {sorted(LANDMARKS - before)}")
    lost = before - now - RETIRED
    expect(not lost, "\n  ".join(["the new binary lacks", *sorted(lost)]))
    return f"all {len(before - RETIRED)} flags, settings, keys, metrics and routes are there"
