"""Takes the last release from git's history, and builds it."""

from __future__ import annotations

import shutil
import subprocess
from functools import cache
from pathlib import Path

from .nodes import ROOT
from .waiting import expect

COMMIT = "0fbaa9443579aeb5c6aa1912a27f3b482007e6f6"
TARGET = ROOT / "target"
WORK = TARGET / "last-release"


def cargo(tree: Path, command: str, *arguments: str, env: dict[str, str] | None = None) -> str:
    """Runs cargo on this tree's target directory, which has the dependencies compiled already."""
    words = ["cargo", command, "--quiet", f"--target-dir={TARGET}", *arguments]
    result = subprocess.run(words, cwd=tree, env=env, stdout=subprocess.PIPE, text=True)
    expect(result.returncode == 0, f"`cargo {command}` fails in {tree}")
    return result.stdout


def _replace_once(path: Path, old: str, new: str) -> None:
    text = path.read_text()
    expect(old in text, f"{path} lacks {old!r}")
    path.write_text(text.replace(old, new, 1))


@cache
def source() -> Path:
    """The released tree, as a package with another name.

    Under the name `rumord` it would have the same artifacts as this tree, and cargo would take one for the
    other. Its library keeps that name.
    """
    archive = subprocess.run(["git", "-C", str(ROOT), "archive", COMMIT], capture_output=True)
    expect(
        archive.returncode == 0,
        f"the released commit {COMMIT} is not in this clone; if it is shallow, run `git fetch --unshallow`",
    )
    tree = WORK / f"rumord-{COMMIT[:7]}"
    shutil.rmtree(tree, ignore_errors=True)
    tree.mkdir(parents=True)
    # The files get the commit's date, so cargo does not build them a second time.
    subprocess.run(["tar", "-x", "-C", str(tree)], input=archive.stdout, check=True)
    for manifest in ("Cargo.toml", "Cargo.lock"):
        _replace_once(tree / manifest, 'name = "rumord"\n', f'name = "{tree.name}"\n')
    _replace_once(tree / "Cargo.toml", "[dependencies]\n", '[lib]\nname = "rumord"\n\n[dependencies]\n')
    _replace_once(tree / "Cargo.toml", "[[bin]]\n", '[[bin]]\npath = "src/main.rs"\n')
    return tree


def binary() -> Path:
    """Builds it unless an earlier call has, and so takes no lock from a build that is under way."""
    built = TARGET / f"debug/examples/rumord-{COMMIT[:7]}"
    if not built.exists():
        print(f"building the released commit {COMMIT[:7]}", flush=True)
        # As an example it gets the features of the dev-dependencies, and so shares what `cargo test` built.
        tree = source()
        shutil.copy2(tree / "src/main.rs", tree / f"examples/{built.name}.rs")
        # Optimising it would take minutes, and the load is light.
        quick = (
            f"--config=profile.dev.package.{tree.name}.{each}" for each in ("opt-level=0", "debug=false")
        )
        cargo(tree, "build", "--locked", *quick, f"--example={built.name}")
    return built
