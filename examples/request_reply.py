"""A service on one node answers a request from another, through the stock NATS client.

    pip install nats-py
    rumord node &
    rumord node --bind 127.0.0.1:7947 --client 127.0.0.1:4223 --http off --join 127.0.0.1 &
    python3 examples/request_reply.py 127.0.0.1:4222 127.0.0.1:4223
"""

import asyncio
import sys

import nats
from nats.aio.msg import Msg


async def greet(request: Msg) -> None:
    await request.respond(b"Hello, " + request.data + b"!")


async def main(service_node: str, caller_node: str) -> None:
    async with await nats.connect(service_node) as service, await nats.connect(caller_node) as caller:
        await service.subscribe("greet", cb=greet)
        await service.flush()
        answer = await caller.request("greet", b"world", timeout=10)
        print(answer.data.decode())


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    asyncio.run(main(sys.argv[1], sys.argv[2]))
