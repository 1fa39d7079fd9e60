"""Python frameworks that build on queue groups, across three nodes."""

from __future__ import annotations

import asyncio
import json
from collections import Counter
from contextlib import AsyncExitStack

import nats
import nats.errors
import nats.micro
from faststream.nats import NatsBroker
from nats.aio.client import Client
from nats.micro.request import Request

from harness.waiting import PATIENCE_SECONDS, expect

JOBS = 300


async def _await_no_responders(caller: Client, subject: str) -> None:
    """A request that is passed on between two members that have both just gone is in doubt, and times out."""
    while True:
        try:
            await caller.request(subject, b"", 3)
            expect(False, "a stopped service answered")
        except nats.errors.TimeoutError:
            continue
        except nats.errors.NoRespondersError:
            return


async def check_micro(urls: list[str]) -> None:
    """Two instances of a service, and a caller on the third node."""
    async with AsyncExitStack() as stack:
        caller, *hosts = [await stack.enter_async_context(await nats.connect(url)) for url in urls]
        services = []
        for number, host in enumerate(hosts):

            async def answer(request: Request, number: int = number) -> None:
                await request.respond(b"%d" % number)

            services.append(await nats.micro.add_service(host, name="who", version="1.0.0"))
            await services[-1].add_endpoint(name="who", handler=answer)
            await host.flush()

        shares = Counter([(await caller.request("who", b"", PATIENCE_SECONDS)).data for _ in range(JOBS)])
        expect(len(shares) == 2 and min(shares.values()) > JOBS / 4, f"the instances answered {shares}")
        ping = json.loads((await caller.request("$SRV.PING.who", b"", PATIENCE_SECONDS)).data)
        expect(ping["name"] == "who", f"discovery got {ping}")
        for service, host in zip(services, hosts, strict=False):
            await service.stop()
            await host.flush()
        await asyncio.wait_for(_await_no_responders(caller, "who"), PATIENCE_SECONDS)
    print("nats-py micro: two instances share the requests, and a stopped service has no responders")


async def check_faststream(urls: list[str]) -> None:
    """A worker on each node, and one producer."""
    done: asyncio.Queue[tuple[str, int]] = asyncio.Queue()

    def worker(url: str) -> NatsBroker:
        async def work(job: int) -> None:
            await done.put((url, job))

        broker = NatsBroker(url, logger=None)
        broker.subscriber("faststream.jobs", queue="workers")(work)
        return broker

    async with AsyncExitStack() as stack:
        brokers = [await stack.enter_async_context(worker(url)) for url in urls]
        for broker in brokers:
            await broker.start()
            await (await broker.connect()).flush()
        for job in range(JOBS):
            await brokers[0].publish(job, "faststream.jobs")
        receipts = [await asyncio.wait_for(done.get(), PATIENCE_SECONDS) for _ in range(JOBS)]
    shares = Counter(url for url, _ in receipts)
    expect(
        sorted(job for _, job in receipts) == list(range(JOBS)) and done.empty(), "a job was lost or doubled"
    )
    expect(len(shares) == 3 and min(shares.values()) > JOBS / 6, f"the workers did {list(shares.values())}")
    print("FastStream: three workers do each job once")
