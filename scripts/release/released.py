"""Takes the released commit from git's history, and builds it."""

from __future__ import annotations

import shutil
import subprocess
from pathlib import Path

from loopback.cluster import ROOT, expect

COMMIT = "e9f00aa3bd4064919b24eee2bbf61a3b42c0adb3"
TARGET = ROOT / "target"
WORK = TARGET / "check-release"


def cargo(tree: Path, command: str, *arguments: str, env: dict[str, str] | None = None) -> bool:
    """Runs cargo on this tree's target directory, which has the dependencies compiled already."""
    words = ["cargo", command, "--quiet", f"--target-dir={TARGET}", *arguments]
    return subprocess.run(words, cwd=tree, env=env, timeout=1800).returncode == 0


def replace_once(path: Path, old: str, new: str) -> None:
    text = path.read_text()
    expect(old in text, f"{path} lacks {old!r}")
    path.write_text(text.replace(old, new, 1))


def unpack(role: str) -> Path:
    """The released tree, as a package with the name of its new directory.

    Under the name `rumord` it would have the same artifacts as this tree, and cargo would take one
    for the other.
    """
    git = ["git", "-C", str(ROOT)]
    is_there = subprocess.run([*git, "cat-file", "-e", f"{COMMIT}^{{commit}}"], capture_output=True)
    expect(
        is_there.returncode == 0,
        f"the released commit {COMMIT} is not in this clone; if it is shallow, run `git fetch --unshallow`",
    )
    tree = WORK / f"{role}-{COMMIT[:7]}"
    shutil.rmtree(tree, ignore_errors=True)
    tree.mkdir(parents=True)
    # The files get the commit's date, so cargo does not build them a second time.
    archive = subprocess.check_output([*git, "archive", COMMIT])
    subprocess.run(["tar", "-x", "-C", str(tree)], input=archive, check=True)
    for manifest in ("Cargo.toml", "Cargo.lock"):
        replace_once(tree / manifest, 'name = "rumord"\n', f'name = "{tree.name}"\n')
    return tree


def source() -> Path:
    """The released package, whose library keeps its name."""
    tree = unpack("rumord")
    replace_once(tree / "Cargo.toml", "[dependencies]\n", '[lib]\nname = "rumord"\n\n[dependencies]\n')
    return tree


def binary() -> str:
    # As an example it gets the features of the dev-dependencies, and so shares what `cargo test` built.
    tree = source()
    shutil.copy2(tree / "src/main.rs", tree / f"examples/{tree.name}.rs")
    # Optimising it would take minutes, and the load is light.
    unoptimised = f"--config=profile.dev.package.{tree.name}.opt-level=0"
    builds = cargo(tree, "build", "--locked", unoptimised, f"--example={tree.name}")
    expect(builds, "the released commit does not build")
    return str(TARGET / "debug/examples" / tree.name)
