"""The stock Python client over TLS, while its node drops it and then stops."""

from __future__ import annotations

import asyncio
import signal
import ssl
import subprocess
import time
from pathlib import Path

import nats
from nats.aio.client import Client

from harness.nodes import ROOT, Host, await_members, free_address
from harness.waiting import PATIENCE_SECONDS, eventually, expect

FLOOD = 40_000


def make_certificate(scratch: Path) -> tuple[list[str], ssl.SSLContext]:
    """The manual's trial certificate, for nodes and clients alike. Returns the nodes' flags too."""
    cert, key = scratch / "cert.pem", scratch / "key.pem"
    manual = (ROOT / "docs/security.md").read_text().splitlines()
    [command] = (line.split() for line in manual if line.startswith("    openssl req"))
    subprocess.run(command, cwd=scratch, check=True, capture_output=True)
    context = ssl.create_default_context(cafile=cert)
    context.load_cert_chain(cert, key)
    return [f"--tls-cert={cert}", f"--tls-key={key}", f"--tls-ca={cert}"], context


async def check(host: Host, scratch: Path) -> None:
    flags, tls = make_certificate(scratch)
    (scratch / "users").write_text("ann:secret\n")
    flags.append(f"--users-file={scratch}/users")
    first, address = host.node(*flags), free_address()
    second = host.node(
        *flags, f"--join={first.gossip}", f"--client={address}", f"--client-advertise={address}"
    )
    await_members([first, second])
    events: asyncio.Queue[str] = asyncio.Queue()

    async def next_event() -> str:
        return await asyncio.wait_for(events.get(), PATIENCE_SECONDS)

    async def reconnected() -> None:
        events.put_nowait("reconnected")

    async def noticed() -> None:
        events.put_nowait("notice")

    async def ignore(_: Exception) -> None:
        pass

    async def connect(node: str) -> Client:
        return await nats.connect(
            f"tls://{node.replace('127.0.0.1', 'localhost')}",
            tls=tls,
            user="ann",
            password="secret",
            reconnect_time_wait=0.1,
            reconnected_cb=reconnected,
            lame_duck_mode_cb=noticed,
            error_cb=ignore,
        )

    client = await connect(first.client)
    await client.subscribe("flood")
    await client.flush()
    expect(client.discovered_servers, "the client has not learnt of the other node")
    publish = ["pub", "flood", f"--server=tls://ann:secret@{second.client}", *flags[:3]]
    # This blocks the client's loop, as if its process were stopped.
    host.run(*publish, stdin=(b"x" * 999 + b"\n") * FLOOD)
    eventually("the slow consumer is dropped", lambda: first.metric("slow_consumers_total"))
    expect(await next_event() == "reconnected", "a slow consumer did not reconnect")
    await client.close()

    client, reader = await connect(first.client), await connect(second.client)
    numbers = await reader.subscribe("numbers")
    await reader.flush()
    first.process.send_signal(signal.SIGTERM)
    sent, until = 0, time.monotonic() + PATIENCE_SECONDS
    while events.qsize() < 2 and time.monotonic() < until:
        await client.publish("numbers", b"%d" % sent)
        sent += 1
        await asyncio.sleep(0.001)
    expect([await next_event(), await next_event()] == ["notice", "reconnected"], "no notice, or no move")
    await client.publish("numbers", b"end")
    got = 0
    while (await numbers.next_msg(PATIENCE_SECONDS)).data != b"end":
        got += 1
    expect(got > 0.99 * sent, f"only {got} of {sent} came through the move")
    await client.close()
    await reader.close()
    print(f"nats-py over TLS: a slow consumer reconnects, and a move to another node keeps {got} of {sent}")
