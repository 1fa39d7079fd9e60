"""The Debian package, with the real dpkg on a host that has systemd. It leaves that host changed."""

from __future__ import annotations

import os
import platform
import shlex
import shutil
import subprocess
from pathlib import Path

from harness import release
from harness.nodes import ROOT
from harness.waiting import expect

from .operator import Operator

# The host shares this machine's /usr, which it cannot write, and whose units it does not load.
_PREPARE = """
mkdir -p /run/usr/upper /run/usr/work /var/lib/dpkg /var/log
mount -t overlay -o lowerdir=/usr,upperdir=/run/usr/upper,workdir=/run/usr/work overlay /usr
ln -s /lib/systemd/system/rumord.service /etc/units/
"""


def play(operator: Operator, binary: Path, released: Path) -> None:
    def on_host(script: str) -> str:
        command = ["ssh", "-F", str(operator.lab.ssh_config), operator.logins[0], "sh -e"]
        result = subprocess.run(command, input=f"exec 2>&1\n{script}", capture_output=True, text=True)
        expect(result.returncode == 0, f"`{script}` failed on h1:\n{result.stdout}{result.stderr}")
        return result.stdout

    def install(package: Path) -> str:
        shutil.copy(package, operator.lab.directory / "h1/rumord.deb")
        return on_host("dpkg --force-depends --install /rumord.deb")

    with operator.step("the package restarts a node within its wire version, and not across"):
        old, new = _build(operator, release.source(), released), _build(operator, ROOT, binary)
        on_host(_PREPARE)
        install(old)
        expect(not operator.nodes(), "the package has started a node")
        on_host("systemctl start rumord")
        before = operator.nodes()
        # The second time, the last package is of the new wire version, and the node is not.
        for _ in range(2):
            expect("NOT restarted" in install(new), "the package does not say what to do")
            expect(before and operator.nodes() == before, "the package has restarted the old node")
        on_host("systemctl restart rumord")
        before = operator.nodes()
        expect("NOT restarted" not in install(new), "the package takes its own version for another")
        expect(operator.nodes() - before, "the package has not restarted the node")
        on_host("dpkg --remove rumord")
        expect(not operator.nodes(), "the node has outlived its package")


def _build(operator: Operator, tree: Path, binary: Path) -> Path:
    """Runs a tree's own scripts/package, in a copy where the binary is built already."""
    copy = operator.lab.directory / f"package-{tree.name}"
    for name in ("packaging", "scripts", "docs"):
        shutil.copytree(tree / name, copy / name)
    for name in ("Cargo.toml", "README.md", "CONTRIBUTING.md", "CHANGELOG.md"):
        if (tree / name).exists():
            shutil.copy(tree / name, copy)
    (copy / "scripts/build-static").write_text(f"#!/bin/sh\necho {shlex.quote(str(binary.resolve()))}\n")
    variables = {
        "MAINTAINER": "A <a@example.org>",
        "SOURCE_DATE_EPOCH": "1",
        "DPKG_DEB_COMPRESSOR_TYPE": "none",
    }
    command = [str(copy / "scripts/package"), f"{platform.machine()}-unknown-linux-gnu"]
    built = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    expect(built.returncode == 0, f"scripts/package fails:\n{built.stderr}")
    return next(copy.glob("target/dist/*.deb"))
