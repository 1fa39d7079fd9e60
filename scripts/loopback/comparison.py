"""Sends the same bytes to rumord and to nats-server, and expects the same bytes back."""

from __future__ import annotations

import subprocess
from pathlib import Path

from harness.nodes import Host, dial, free_address, is_listening
from harness.waiting import eventually, expect

QUIET = b'CONNECT {"verbose":false,"headers":true}\r\n'
ASKING = b'CONNECT {"verbose":false,"headers":true,"no_responders":true}\r\nSUB r.* 9\r\n'
HEADERS = b"NATS/1.0\r\nK: v\r\n\r\n"
MIB = 1 << 20

EXCHANGES = {
    "no CONNECT": b"SUB a 1\r\nPUB a 1\r\nx\r\n",
    "verbose": b"CONNECT {}\r\nSUB a 1\r\nPUB a 1\r\nx\r\nUNSUB 1\r\nPONG\r\n",
    "no space after CONNECT": b'CONNECT{"verbose":true,"name":null}\r\n',
    "letter case and spacing": QUIET + b"sUb\ta  1\r\npub  a\t r 2 \r\nhi\r\n",
    "bare line feeds": QUIET + b"SUB a 1\nPUB a 1\nx\r\n",
    "empty and binary": QUIET + b"SUB a 1\r\nPUB a 0\r\n\r\nPUB a 4\r\n\0\xff\r\n\r\n",
    "star": QUIET + b"SUB a.*.c 1\r\nPUB a.b.c 0\r\n\r\nPUB a.b 0\r\n\r\nPUB a.b.c.d 0\r\n\r\n",
    "tail": QUIET + b"SUB a.> 1\r\nPUB a 0\r\n\r\nPUB a.b 0\r\n\r\nPUB a.b.c 0\r\n\r\n",
    "wildcards inside a token": QUIET + b"SUB a*.b> 1\r\nPUB ax.by 0\r\n\r\nPUB a*.b> 0\r\n\r\n",
    "subjects have case": QUIET + "SUB ä 1\r\nPUB Ä 0\r\n\r\nPUB ä 0\r\n\r\n".encode(),
    "headers": QUIET + b"SUB a 1\r\nHPUB a r 18 19\r\n" + HEADERS + b"x\r\n",
    "headers alone": QUIET + b"SUB a 1\r\nHPUB a 18 18\r\n" + HEADERS + b"\r\n",
    "empty headers": QUIET + b"SUB a 1\r\nHPUB a 0 1\r\nx\r\n",
    "echo off": b'CONNECT {"verbose":false,"protocol":1,"echo":false}\r\nSUB a 1\r\nPUB a 0\r\n\r\n',
    "unsubscribe": QUIET + b"SUB a 1\r\nPUB a 1\r\nx\r\nUNSUB 1\r\nPUB a 1\r\ny\r\nUNSUB 9\r\n",
    "auto-unsubscribe": QUIET + b"SUB a 1\r\nPUB a 0\r\n\r\nUNSUB 1 2\r\n" + 3 * b"PUB a 0\r\n\r\n",
    "limit already reached": QUIET + b"SUB a 1\r\nPUB a 0\r\n\r\nUNSUB 1 1\r\nPUB a 0\r\n\r\n",
    "sid used twice": QUIET + b"SUB a 1\r\nSUB b 1\r\nPUB a 0\r\n\r\nPUB b 0\r\n\r\n",
    "empty token": QUIET + b"SUB a..b 1\r\n",
    "misplaced tail": QUIET + b"SUB a.>.b 1\r\n",
    "publish to a wildcard": QUIET + b"PUB a.* 0\r\n\r\n",
    "unknown verb": QUIET + b"HELLO\r\n",
    "payload longer than announced": QUIET + b"PUB a 1\r\nxyz\r\n",
    "largest payload": QUIET + b"SUB a 1\r\nPUB a %d\r\n%b\r\n" % (MIB, MIB * b"x"),
    "payload too large": QUIET + b"PUB a %d\r\n" % (MIB + 1),
    "longest line": QUIET + b"SUB %b 1\r\n" % (4094 * b"a"),
    "line too long": QUIET + b"SUB %b 1\r\n" % (4095 * b"a"),
    "protocol level": b'CONNECT {"protocol":5}\r\n',
    "queue group": QUIET + b"SUB a.* q 1\r\nPUB a.b r 1\r\nx\r\nPUB b 0\r\n\r\n",
    "queue group, verbose": b"CONNECT {}\r\nSUB a q 1\r\nPUB a 0\r\n\r\nUNSUB 1\r\n",
    "queue group, headers": QUIET + b"SUB a q 1\r\nHPUB a 18 19\r\n" + HEADERS + b"x\r\n",
    "queue group, limit": QUIET + b"SUB a q 1\r\nUNSUB 1 2\r\n" + 3 * b"PUB a 0\r\n\r\n",
    "queue group, left": QUIET + b"SUB a q 1\r\nSUB > q 2\r\nUNSUB 1\r\nPUB a 0\r\n\r\n",
    "queue group, echo off": b'CONNECT {"verbose":false,"echo":false}\r\nSUB a q 1\r\nPUB a 0\r\n\r\n',
    "queue group, bad filter": QUIET + b"SUB a. q 1\r\n",
    "a responder": ASKING + b"SUB a 1\r\nPUB a r.1 0\r\n\r\n",
    "no responders without headers": b'CONNECT {"no_responders":true}\r\n',
    "credentials where none are needed": b'CONNECT {"user":"a","pass":"b","auth_token":"c"}\r\n',
}
# A node asks the others before it answers these, so no PING marks their end.
UNANSWERED = {
    "no responders": ASKING + b"PUB a r.1 0\r\n\r\n",
    "no responders, two inboxes": ASKING + b"SUB s 8\r\nPUB a t 0\r\n\r\nPUB a s 1\r\nx\r\n",
    "no JetStream": ASKING + b"PUB $JS.API.STREAM.INFO.a r.1 0\r\n\r\n",
}
WITH_USER = {
    "no user": QUIET,
    "wrong password": b'CONNECT {"user":"ann","pass":"guess"}\r\n',
    "wrong user": b'CONNECT {"user":"bob","pass":"secret"}\r\n',
    "password as token": b'CONNECT {"auth_token":"secret"}\r\n',
    "right password": b'CONNECT {"user":"ann","pass":"secret"}\r\n',
}
WITH_TOKEN = {
    "no token": QUIET,
    "wrong token": b'CONNECT {"auth_token":"guess"}\r\n',
    "right token": b'CONNECT {"auth_token":"secret"}\r\n',
    "operation before CONNECT": b"SUB a 1\r\n",
}


def exchange(address: str, operations: bytes, is_unanswered: bool) -> bytes:
    """What follows the greeting, up to the PONG, the first status or the end of the connection."""
    ping, end = (b"", b"\r\n\r\n\r\n") if is_unanswered else (b"PING\r\n", b"PONG\r\n")
    with dial(address) as connection, connection.makefile("rb") as lines:
        lines.readline()
        connection.sendall(operations + ping)
        answer = b""
        try:
            while not answer.endswith(end) and (line := lines.readline()):
                answer += line
        except ConnectionResetError:
            pass
        return answer


def compare(host: Host, scratch: Path) -> None:
    (scratch / "token").write_text("secret")
    (scratch / "users").write_text("ann:secret")
    suites = [
        (EXCHANGES, [], []),
        (UNANSWERED, [], []),
        (WITH_TOKEN, ["--auth=secret"], [f"--token-file={scratch}/token"]),
        (WITH_USER, ["--user=ann", "--pass=secret"], [f"--users-file={scratch}/users"]),
    ]
    for exchanges, their_flags, our_flags in suites:
        servers = host.node(*our_flags).client, start_nats_server(host, their_flags)
        for name, operations in exchanges.items():
            got, wanted = (exchange(server, operations, exchanges is UNANSWERED) for server in servers)
            expect(wanted and got == wanted, f"{name}: rumord {got[:300]!r}, nats-server {wanted[:300]!r}")
    print(f"nats-server: {sum(len(suite[0]) for suite in suites)} exchanges are the same, byte for byte")


def start_nats_server(host: Host, flags: list[str]) -> str:
    address = free_address()
    port = address.split(":")[1]
    host.spawn("nats-server", "--addr=127.0.0.1", f"--port={port}", *flags, stderr=subprocess.DEVNULL)
    eventually("nats-server listens", lambda: is_listening(address))
    return address
