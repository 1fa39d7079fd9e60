"""The stock Python client against two nodes."""

from __future__ import annotations

import asyncio

import nats

from .cluster import PATIENCE_SECONDS, expect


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
    print("nats-py: order, wildcards, limits, headers, 1 MiB and a bad subject are as expected")
