"""Calls to agent.sh on a host, through the operator's own ssh."""

from __future__ import annotations

import random
import re
import shlex
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from .errors import HostError, InputError
from .hostlist import Host

_AGENT = (Path(__file__).parent / "agent.sh").read_text(encoding="utf-8")
# The only thing that the host's login shell sees, whichever shell that is. It takes a script from
# the first line of standard input and leaves the rest to the script, so that neither a value from
# the host list nor a key is ever part of a command line.
_BOOTSTRAP = """sh -c 'read -r script && eval "$(printf %b "$script")"'"""
# Whatever a login script prints comes before this line.
_MARK = "-- rumord agent --"
_SSH_FAILED = 255
_CONNECT_SECONDS = 10
# An sshd with too many logins under way, as on a jump host, drops new ones before they have begun.
_DROPPED = re.compile(
    r"kex_exchange_identification|MaxStartups|Connection (closed|reset) by \S+ port|banner exchange"
)
# A jump host or a proxy that cannot get through ends in the same words, but says why first.
_LASTING = re.compile(
    r"refused|open failed|denied|No route|resolve|timed out|verification failed", re.IGNORECASE
)
_RETRY_SECONDS = (0.25, 0.5, 1, 2, 4, 4)


@dataclass(frozen=True)
class Answer:
    succeeded: bool
    output: str
    errors: str
    #: The host's address on this connection, as the host sees it.
    address: str


@dataclass(frozen=True)
class Ssh:
    config: Path | None
    sudo: bool
    timeout: float

    def call(self, host: Host, *verbs: list[str], data: bytes = b"") -> str:
        """Runs `verbs` in turn and returns their output. The first failure raises HostError."""
        return self.require(self.attempt(host, *verbs, data=data)).output

    @staticmethod
    def require(answer: Answer) -> Answer:
        if not answer.succeeded:
            raise HostError(answer.errors or "the command failed without a word")
        return answer

    def attempt(self, host: Host, *verbs: list[str], data: bytes = b"", extra_time: float = 0) -> Answer:
        """Like `call`, but only a failure to reach the agent raises."""
        script = "\n".join([_AGENT, *map(shlex.join, [["echo", _MARK], ["enter", host.name], *verbs])])
        stdin = _as_one_line(script) + data
        if self.sudo:
            stdin = _as_one_line(f"exec sudo -n -H {_BOOTSTRAP}") + stdin
        # sudo would drop the variable, so it is read by the outermost shell.
        stdin = b'printf "%s\\\\n" "${SSH_CONNECTION:-}";' + stdin
        pauses = iter(_RETRY_SECONDS)
        while True:
            result = self._run(host, stdin, self.timeout + extra_time)
            errors = result.stderr.decode(errors="replace").strip()
            before, mark, output = result.stdout.decode(errors="replace").partition(_MARK + "\n")
            if mark and result.returncode != _SSH_FAILED:
                break
            # Only a call that has not begun can safely be made again.
            pause = (
                None if mark or _LASTING.search(errors) or not _DROPPED.search(errors) else next(pauses, None)
            )
            if pause is None:
                raise HostError(
                    "unreachable: " + ("; ".join(errors.splitlines()[-3:]) or "ssh gave no reason")
                )
            time.sleep(pause * random.uniform(0.5, 1.5))
        connection = before.removesuffix("\n").rpartition("\n")[2].split()
        address = connection[-2] if len(connection) >= 4 else ""
        return Answer(result.returncode == 0, output, errors, address)

    def _run(self, host: Host, stdin: bytes, limit: float) -> subprocess.CompletedProcess[bytes]:
        try:
            return subprocess.run(self._command(host), input=stdin, capture_output=True, timeout=limit)
        except subprocess.TimeoutExpired as error:
            raise HostError(f"unreachable: no answer within {limit:g} s") from error
        except FileNotFoundError as error:
            raise InputError("ssh is not installed; on Debian it is in openssh-client") from error

    def _command(self, host: Host) -> list[str]:
        command = ["ssh", "-T"]
        if self.config is not None:
            command += ["-F", str(self.config)]
        # Prompts and forwarded ports cannot be shared by many connections at once.
        options = ["BatchMode=yes", "ClearAllForwardings=yes", "RemoteCommand=none"]
        options.append(f"ConnectTimeout={max(1, int(min(self.timeout, _CONNECT_SECONDS)))}")
        for option in options:
            command += ["-o", option]
        if host.user is not None:
            command += ["-l", host.user]
        if host.ssh.port is not None:
            command += ["-p", str(host.ssh.port)]
        return [*command, "--", host.ssh.host, _BOOTSTRAP]


def _as_one_line(script: str) -> bytes:
    return script.replace("\\", "\\\\").replace("\n", "\\n").encode() + b"\n"
