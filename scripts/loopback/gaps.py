"""The stock Python and Go clients, with plain and queue subscriptions on a node that takes a gap."""

from __future__ import annotations

import asyncio
import signal
import subprocess
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from typing import TypeVar

import nats
import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from harness.nodes import Host, Node
from harness.waiting import PATIENCE_SECONDS, Failure, eventually, expect

T = TypeVar("T")

QUEUES = {"plain": "", "queue": "workers"}
# The flood must outgrow both: what waits in the frozen node's socket is not lost.
FLAGS = ["--retain-bytes=256KiB", "--socket-buffer=256KiB"]
FLOOD = 4000


async def patiently(what: str, result: Awaitable[T]) -> T:
    try:
        return await asyncio.wait_for(result, PATIENCE_SECONDS)
    except TimeoutError:
        raise Failure(f"gave up waiting until {what}") from None


def cause_gap(host: Host, origin: Node, victim: Node) -> None:
    victim.process.send_signal(signal.SIGSTOP)
    host.run("pub", "flood", f"--server={origin.client}", stdin=(b"x" * 999 + b"\n") * FLOOD)
    eventually("the flood has left the origin", lambda: origin.metric("delivered_total") >= FLOOD)
    victim.process.send_signal(signal.SIGCONT)


async def subscribe(node: Node, kind: str, errors: asyncio.Queue[str]) -> Client:
    async def report(error: Exception) -> None:
        errors.put_nowait(f"{kind} {error}")

    async def echo(message: Msg) -> None:
        await message.respond(message.data)

    # A reconnection would subscribe again, and so hide what an error has broken.
    client = await nats.connect(node.client, allow_reconnect=False, error_cb=report)
    await client.subscribe(f"py.{kind}", queue=QUEUES[kind], cb=echo)
    await client.flush(PATIENCE_SECONDS)
    return client


async def expect_told(library: str, next_error: Callable[[], Awaitable[str]]) -> None:
    """Each error begins with the kind of its connection's subscription."""
    untold = set(QUEUES)
    while untold:
        error = await patiently(f"{library} reports the gap for {sorted(untold)}", next_error())
        expect("rumord lost messages" in error, f"{library} reported {error!r}")
        untold.discard(error.split()[0])


async def check(host: Host, go_client: str) -> None:
    origin, victim = host.cluster(2, *FLAGS)
    go = host.spawn(go_client, victim.client, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert go.stdout is not None
    output, errors = asyncio.StreamReader(), asyncio.Queue[str]()
    await asyncio.get_running_loop().connect_read_pipe(
        lambda: asyncio.StreamReaderProtocol(output), go.stdout
    )

    async def go_line() -> str:
        return (await output.readline()).decode()

    async with AsyncExitStack() as stack:
        for kind in QUEUES:
            await stack.enter_async_context(await subscribe(victim, kind, errors))
        expect(
            await patiently("nats.go subscribes", go_line()) == "subscribed\n", "nats.go did not subscribe"
        )

        await asyncio.to_thread(cause_gap, host, origin, victim)
        await expect_told("nats-py", errors.get)
        await expect_told("nats.go", go_line)

        caller = await stack.enter_async_context(await nats.connect(victim.client))
        for subject in (f"{language}.{kind}" for language in ("py", "go") for kind in QUEUES):
            try:
                await caller.request(subject, b"", PATIENCE_SECONDS)
            except (nats.errors.NoRespondersError, TimeoutError) as error:
                expect(False, f"the subscription to {subject} did not outlive the gap: {error}")
    print("nats-py and nats.go: a gap reaches the error callback, and plain and queue subscriptions live on")
