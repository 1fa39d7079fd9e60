"""The stock Python client against two nodes."""

from __future__ import annotations

import asyncio

import nats
from nats.aio.client import Client

from harness.waiting import PATIENCE_SECONDS, expect


async def check(node_a: str, node_b: str, token: str) -> None:
    errors: asyncio.Queue[Exception] = asyncio.Queue()
    async with (
        await nats.connect(node_a, token=token, error_cb=errors.put) as a,
        await nats.connect(node_b, token=token) as b,
    ):
        everything, first_two = await b.subscribe("py.>"), await b.subscribe("py.*.count", max_msgs=2)
        await b.flush()

        for number in range(2000):
            await a.publish(f"py.{number % 3}.count", b"%d" % number)
        for number in range(2000):
            message = await everything.next_msg(PATIENCE_SECONDS)
            expect(message.data == b"%d" % number, f"message {number} came as {message.data!r}")
        expect(first_two.delivered == 2, "the limit of a subscription was not kept")

        largest = bytes(range(256)) * 4096
        await a.publish("py.largest", largest)
        await a.publish("py.headers", b"", reply="answers", headers={"Trace": "one"})
        expect((await everything.next_msg(PATIENCE_SECONDS)).data == largest, "1 MiB did not arrive whole")
        message = await everything.next_msg(PATIENCE_SECONDS)
        expect((message.headers, message.reply) == ({"Trace": "one"}, "answers"), f"got {message}")

        await a.publish("users..updated", b"")
        refusal = await asyncio.wait_for(errors.get(), PATIENCE_SECONDS)
        expect("invalid publish subject" in str(refusal).lower(), f"a bad subject got {refusal}")
        await a.flush()
        await everything.unsubscribe()
        await check_durable(a, b)
    print("nats-py: order, wildcards, limits, headers, 1 MiB, a bad subject and a durable subscription work")


async def check_durable(publisher: Client, worker: Client) -> None:
    """Far more messages than the client has room for, and a subscription that ends half-way."""
    subject, received = "$RUMORD.durable.py.jobs.*", []
    await (await worker.subscribe(subject)).unsubscribe()
    await worker.flush()
    for number in range(6000):
        await publisher.publish("jobs.a", b"%d" % number)
    for _ in range(2):
        jobs = await worker.subscribe(subject, pending_msgs_limit=1100)
        for _ in range(3000):
            message = await jobs.next_msg(PATIENCE_SECONDS)
            received.append(int(message.data))
            await message.ack()
        await jobs.unsubscribe()
    expect(received == list(range(6000)), "a durable subscription lost or repeated messages")
