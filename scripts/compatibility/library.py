"""Has cargo-semver-checks compare the library's items with the released ones."""

from __future__ import annotations

import os
import subprocess
import time
from pathlib import Path

from harness.nodes import ROOT
from harness.release import TARGET, WORK, cargo, source
from harness.waiting import expect

SEMVER_CHECKS = "0.51.0"
# Rustdoc's JSON is unstable. Were the variable set for cargo, build scripts would see it, and all
# dependencies would be compiled again.
RUSTDOC = '#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc "$@"\n'


def semver_checks() -> Path:
    """Installs the tool if it is missing. It reads each toolchain's rustdoc only from some version on."""
    root = TARGET / f"cargo-semver-checks-{SEMVER_CHECKS}"
    tool = root / "bin/cargo-semver-checks"
    if not tool.exists():
        print(f"installing cargo-semver-checks {SEMVER_CHECKS}, which takes some minutes", flush=True)
        # Its own debug profile optimises the dependencies, which takes far longer than it saves.
        profile = ['--config=profile.dev.package."*".opt-level=0', "--config=profile.dev.debug=false"]
        install = ["cargo", "install", "--quiet", "--locked", "--debug", f"--root={root}", *profile]
        subprocess.run([*install, f"cargo-semver-checks@{SEMVER_CHECKS}"], check=True, timeout=1800)
    return tool


def describe(tree: Path, name: str) -> Path:
    """The rustdoc JSON of a tree. The tool would make it without the lock file or shared dependencies."""
    rustdoc, written = WORK / "rustdoc", TARGET / "doc/rumord.json"
    rustdoc.write_text(RUSTDOC)
    rustdoc.chmod(0o755)
    written.unlink(missing_ok=True)
    flags = ["-Zunstable-options", "--output-format=json", "--cap-lints=allow"]
    flags += ["--document-private-items", "--document-hidden-items"]
    # Cargo does not know of this output, so it must never think the last run good enough.
    flags.append(f"--cfg=run_{time.time_ns()}")
    env = {**os.environ, "RUSTDOC": str(rustdoc)}
    cargo(tree, "rustdoc", "--locked", "--lib", "--", *flags, env=env)
    return written.replace(WORK / f"{name}.json")


def check() -> str:
    old, new = describe(source(), "released"), describe(ROOT, "new")
    # Left to itself, the tool would allow any change after a step from 0.1 to 0.2.
    flags = [f"--baseline-rustdoc={old}", f"--current-rustdoc={new}", "--release-type=minor"]
    outcome = subprocess.run([str(semver_checks()), "semver-checks", *flags], timeout=1800)
    expect(outcome.returncode == 0, "the Rust API breaks with the released one")
    return "no item is lost"
