"""The measures of feeds."""

import asyncio
import time
from functools import partial

from cassandra.query import BatchStatement, BatchType

from activity_service.feeds.entries import FeedEntry
from activity_service.feeds.marks import mark
from activity_service.feeds.tables import FEED_READER
from activity_service.feeds.templates import FORMATS
from activity_service.jsontext import dumps
from activity_service.store.cassandra.store import CassandraStore
from benchmarks.load import Timings, in_parallel, one_by_one, report, report_slowdown
from benchmarks.rig import Instance, Rig

_BARE_BATCH = 10  # The most partitions that Cassandra takes in a batch without a warning.


async def post(instance: Instance, user: str, site: str | None = None) -> str:
    return str(
        (await instance.call("POST", "/v1/activities", {"user": user, "site": site, "type": "doc.create"}))["id"]
    )


async def processed(instance: Instance, post_id: str) -> None:
    while (await instance.call("GET", f"/v1/activities/{post_id}"))["status"] != "PROCESSED":
        await asyncio.sleep(0.05)


async def with_followers(rig: Rig, **counts: int) -> str:
    store = await rig.keyspace()
    async with rig.opened(store) as opened:
        for user, count in counts.items():
            for start in range(0, rig.size(count), 1000):
                readers = range(start, min(start + 1000, rig.size(count)))
                await opened.write([mark(FEED_READER, (f"user:{user}", f"u{number}"), True, 1) for number in readers])
    return store


async def posting(rig: Rig) -> None:
    """Without followers, whose work would slow both alike."""
    instance = await rig.service(await with_followers(rig, famous=10_000, modest=10), "--no-followers")
    many, few = await one_by_one(partial(post, instance, "famous"), partial(post, instance, "modest"), times=400)
    report_slowdown("A post by a user with 10,000 followers", "at most 1.2", with_10000=many, with_10=few)


async def fan_out(rig: Rig) -> None:
    """From the post until it is seen to be processed. The driver alone writes the same rows, with nothing to read."""
    store = await with_followers(rig, famous=20_000, known=2000)
    instance, count = await rig.service(store, "--feed-cycle", "0.05"), rig.size(20_000)

    async def deliver(user: str) -> None:
        await processed(instance, await post(instance, user))

    async with rig.opened(store) as opened:
        assert isinstance(opened, CassandraStore)
        large, small, bare = await one_by_one(
            partial(deliver, "famous"), partial(deliver, "known"), partial(_write_bare, opened, count), times=8
        )
    report_slowdown("Fan-out to ten times the audience", "about 10", to_20000=large, to_2000=small)
    rates = {name: count / timings.milliseconds() * 1000 for name, timings in (("service", large), ("driver", bare))}
    details = (f"{name}: {rate:,.0f} a second" for name, rate in rates.items())
    report(
        "Entries written a second", f"{rates['service'] / rates['driver']:.2f} of the driver", "at least 0.5", *details
    )


async def _write_bare(store: CassandraStore, count: int) -> Timings:
    posted = time.time_ns() // 1000
    entry = FeedEntry(f"{posted:032x}", "famous", "doc.create", dict.fromkeys(FORMATS, "famous: doc.create"))
    insert = await store.session.prepare(
        "INSERT INTO feed_entry (feed, recency, post, document) VALUES (?, ?, ?, ?) USING TTL 2592000"
    )
    values = -posted, entry.post, dumps(entry)

    async def write(start: int) -> None:
        batch = BatchStatement(BatchType.UNLOGGED)
        for number in range(start, min(count, start + _BARE_BATCH)):
            batch.add(insert, (f"user:b{number}", *values))
        await store.session.execute(batch)

    return await in_parallel(partial(write, start) for start in range(0, count, _BARE_BATCH))


async def reading(rig: Rig) -> None:
    instance = await rig.service(None, "--feed-cycle", "0.05")
    for site, count in (("full", rig.size(1000)), ("short", 100)):
        for post_id in [await post(instance, f"u{number}", site) for number in range(count)]:
            await processed(instance, post_id)
    routes = (f"/v1/feeds/sites/{site}" for site in ("full", "short"))
    full, short = await one_by_one(*(partial(instance.call, "GET", route) for route in routes), times=400)
    report_slowdown("The first page of a full feed", "at most 1.3", of_1000=full, of_100=short)


MEASURES = (posting, fan_out, reading)
