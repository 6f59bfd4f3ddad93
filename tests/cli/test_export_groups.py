"""Groups and slots survive an export of a store that goes on working."""

import asyncio
from collections import Counter

from activity_service.transfer.exporting import export_to
from tests.cli.test_export import FLAGS, QUICK
from tests.groups.calls import add, counted, ended, members, seal, start
from tests.queues.calls import claim, report
from tests.tracking.calls import answer, path


async def test_export_of_a_working_fleet_keeps_its_bounds_its_order_and_its_counts(
    cli, serve, store, store_url, other, tmp_path
):
    old = await serve(other[1], **QUICK)
    group, done = await start(old, max_running=3, tolerate=1), Counter()
    answer(await old.put("/v1/queues/sync", json={"max_running": 5}))
    for at in range(24):
        await add(old, group, queue="sync", concurrency={"per": "rack", "max": 2}, data={"rack": at % 2})
    await seal(old, group)

    async def work_once(api, **ending):
        (job,) = await claim(api, wait=20, lease=1000)
        answer(await report(api, job, state=2, **ending))
        return job

    await old.delete(path(await work_once(old, outcome="failed")))
    await counted(old, group, 24, 23, 0, 1, 0)
    head = old.service.tracker.ledger.head

    async def read_while_work_goes_on(uuid):
        """Between the export's reads, jobs end and are deleted, and their slots pass to others."""
        found = await head(uuid)
        if asyncio.current_task() is exporting and done.total() < 12:
            job = await work_once(old)
            done[job["uuid"]] += 1
            if done.total() % 2:
                await old.delete(path(job))
        return found

    old.service.tracker.ledger.head = read_while_work_goes_on
    exporting = asyncio.create_task(export_to(file := tmp_path / "live.jsonl", old.service, lambda: None))
    await exporting
    assert done.total() == 12
    assert (await cli("import", "--store", store_url, *FLAGS, file)).exit_code == 0

    new = await serve(store, **QUICK)
    assert answer(await new.get("/v1/queues/sync"))["max_running"] == 5
    left = await members(new, group, in_flight="true")
    assert 11 <= len(left) <= 23
    assert 1 <= sum(not each["blocked_by"] for each in left) <= 3
    assert max(Counter(each["data"]["rack"] for each in left if each["blocked_by"] != "concurrency").values()) <= 2
    for _ in left:
        await work_once(new)
    assert await ended(new, group) == ("succeeded", None, (24, 0, 23, 1, 0))
