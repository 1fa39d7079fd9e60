"""Queue groups while one node is still of the released commit."""

from __future__ import annotations

from loopback.cluster import Host, await_members, eventually, expect
from loopback.traffic import Client, subscriber

JOBS = range(200)


def check(released: str, new: str) -> str:
    with Host(released) as old_host, Host(new) as new_host:
        producer, worker = new_host.cluster(2)
        old = old_host.node("--name=old", f"--join={producer.gossip}")
        await_members([producer, worker, old])
        watcher = subscriber(old, b"jobs")
        # One assignment travels in a field of the envelope, and several in a header.
        for groups in ([b"a"], [b"b", b"c"]):
            members = [subscriber(worker, b"jobs " + group) for group in groups]
            Client(producer).publish(b"jobs", JOBS, 100)
            for client in (*members, watcher):
                client.receive(JOBS)

        eventually("the released node is named", lambda: "old" in worker.problem("queues_bypassed"))
        old.process.terminate()
        eventually("the problem ends", lambda: not worker.problem("queues_bypassed"))
        expect(producer.metric("gaps_total") + worker.metric("gaps_total") == 0, "there was a gap")
    return "its subscribers get every job, and it is named as a problem"
