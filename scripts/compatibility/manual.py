"""Checks that the programs and the tutorial of the released manual work, unchanged, with this tree."""

from __future__ import annotations

import json
import os
import re
import select
import subprocess
import sys
from pathlib import Path

from harness.nodes import ROOT, Host
from harness.release import WORK, cargo, source
from harness.system import UNSHARE
from harness.waiting import PATIENCE_SECONDS, expect
from loopback import tutorial

# What the released examples and tests use.
_CRATES = ("rumord", "futures_util", "rand", "rcgen", "rustix", "serde_json", "socket2", "tempfile", "tokio")


def _rustc() -> list[str]:
    """A command that compiles against what the examples do. A package would compile the library again."""
    built = cargo(ROOT, "build", "--locked", "--example=hello", "--message-format=json")
    libraries = {
        message["target"]["name"]: Path(name)
        for message in map(json.loads, built.splitlines())
        for name in message.get("filenames", [])
        if name.endswith(".rlib")
    }
    externs = [f"--extern={name}={libraries[name]}" for name in _CRATES]
    return [
        "rustc",
        "--edition=2024",
        "--cap-lints=allow",
        f"-Ldependency={libraries['tokio'].parent}",
        *externs,
    ]


def _build() -> dict[str, Path]:
    """Returns the programs by name. Pieces without a `main`, and the released tests, must only compile."""
    rustc, tree, programs = _rustc(), source(), {}
    sources = {path.stem: path for path in tree.glob("examples/*.rs") if not path.stem.startswith("rumord")}
    for page in [tree / "README.md", *tree.glob("docs/*.md")]:
        for number, block in enumerate(
            re.findall(r"^```rust.*?\n(.*?)^```", page.read_text(), re.M | re.S), 1
        ):
            path = WORK / f"{page.stem}_{number}.rs"
            path.write_text(block)
            sources[path.stem] = path
    for name, path in sources.items():
        is_program = "fn main(" in path.read_text()
        flags = [f"--out-dir={WORK}", *["--crate-type=lib"] * (not is_program), str(path)]
        expect(subprocess.run([*rustc, *flags]).returncode == 0, f"{path} does not build")
        if is_program:
            programs[name] = WORK / name
    # They use far more of the library than the manual does, so the compiler sees most changes of a type.
    tests = [*rustc, "--test", "--emit=metadata", f"--out-dir={WORK}", str(tree / "tests/processes/main.rs")]
    checked = subprocess.run(tests, env={**os.environ, "CARGO_BIN_EXE_rumord": "rumord"})
    expect(checked.returncode == 0, "the released tests do not compile")
    return programs


def _drops_a_key(host: Host, *command: str) -> None:
    """The two caches bind to the default gossip port, so they run in a namespace."""
    cache = host.spawn(*UNSHARE, *command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
    assert cache.stdin is not None and cache.stdout is not None
    cache.stdin.write(b"motd\n")
    line = cache.stdout.readline() if select.select([cache.stdout], [], [], PATIENCE_SECONDS)[0] else b""
    expect(re.match(rb'dropped "?motd', line), f"{command[0]} printed {line!r}")


def check_programs(binary: Path) -> str:
    programs = _build()
    count = len(programs) + 1
    with Host(str(binary)) as host:
        (WORK / "cluster.key").write_bytes(host.run("keygen"))
        _drops_a_key(host, str(programs.pop("cache")), str(WORK / "cluster.key"))
        _drops_a_key(host, str(programs.pop("library_1")))
        for program in programs.values():
            ran = subprocess.run([program], stdout=subprocess.DEVNULL, timeout=PATIENCE_SECONDS)
            expect(ran.returncode == 0, f"{program} fails")
        servers = [node.client for node in host.cluster(2)]
        answer = subprocess.check_output([sys.executable, source() / "examples/request_reply.py", *servers])
        expect(answer == b"Hello, world!\n", f"the Python example printed {answer!r}")
    return f"{count} programs build and run, and the other pieces of code compile"


def check_tutorial(binary: Path) -> str:
    """A command may print more lines than it did, and a node may name more problems."""

    def loosened(shown: str) -> str:
        lines = re.sub(r"has \d+ problems", "has ... problems", shown).splitlines()
        return "".join(f"...\n{line}\n" for line in lines if line != "...") + "...\n"

    steps = list(tutorial.steps((source() / "docs/tutorial.md").read_text()))
    tutorial.play(binary, [step._replace(shown=loosened(step.shown)) for step in steps])
    return f"its {len(steps)} commands still print what it shows"
