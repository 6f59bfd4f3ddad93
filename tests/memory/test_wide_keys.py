"""A request of 10 kB may have 10 MB of index keys."""

import asyncio
import re
import sys
from pathlib import Path

import pytest

from activity_service.journal.checkpoints import read_through
from activity_service.memory.budgets import MIB
from activity_service.store.opening import open_store
from activity_service.tables import TABLES
from activity_service.times import system_clock
from activity_service.tracking import rules
from activity_service.tracking.index import keys
from activity_service.tracking.tables import REQUEST, REQUEST_INDEX
from tests.memory.test_all_at_once import CAP, CAPPED
from tests.support.faults import FaultyStore
from tests.support.machine import free_port
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, answer, create, find, fresh, indexed
from tests.web.marks import on_one_store


def wide(mark="x", size=10):
    """Five values of 2,000 bytes and three arrays, in one index."""
    data = {name: (name + mark).ljust(2000, "-") for name in "abcde"} | {name: [*range(size)] for name in "fgh"}
    return {"uuid": fresh(), "data": {"indices": [",".join(data)], **data}}


def test_weight_and_membership_agree_with_the_keys():
    record, other = (rules.create("u", wide(mark, 3) | {"timeout": 5}, 10**15, 60) for mark in "xy")
    keying, own = keys.keying_of(record), list(keys.keys_of(record, 16))
    assert 1 < keys.weight_of(keying) / sum(len(key.key_value) for key in own) < 1.2
    for key in (*own, *keys.keys_of(other, 16), own[0]._replace(state=1), own[0]._replace(key_value="a\0")):
        assert keys.has_key(keying, key, 16) == (key in own)


@on_one_store
@pytest.mark.parametrize("batched", [True, False])
async def test_wide_keys_go_to_the_store_a_few_at_a_time_and_light_ones_pass_them(serve, store, batched):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False, memory_budget=64, settle_time=60)
    hold = faulty.hold("write", REQUEST_INDEX, when=lambda call: len(call.mutations) > 100, times=None)
    budget, items = api.service.runtime.budgets.keys, [wide(str(number), 6) for number in range(4)]
    calls = [api.post("/v1/batch", json={"items": items})] if batched else [create(api, **item) for item in items]
    posting = asyncio.gather(*calls)
    await hold.reached()
    await eventually(lambda: batched or len(budget._waiting) == 3)
    assert await find(api, {"host": "db1"}) == [] != await indexed(api, "host", host="db1")
    assert len(hold.calls) == 1 and 2 * MIB < budget.used < 4 * MIB
    hold.release()
    await posting
    assert len(await find(api)) == 5
    await eventually(lambda: not budget.used)


async def test_slow_read_of_many_rows_holds_up_no_other_call(serve, store):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False)
    await api.post("/v1/batch", json={"items": [{"queue": "q"}] * 40})
    hold = faulty.hold("get_many", REQUEST, times=3)
    slow = asyncio.gather(*(find(api) for _ in range(3)))
    await hold.reached(3)
    assert len(await find(api)) == 40
    assert len(answer(await api.post("/v1/queues/q/claim", json={"limit": 40}))["items"]) == 40
    hold.release()
    await slow


@on_one_store
async def test_follower_that_lacks_memory_reads_the_entry_again(serve, store):
    faulty = FaultyStore(store)
    lack = faulty.fail("write", "statistic_share", error=MemoryError(), times=2)
    api = await serve(store=faulty, settle_time=0.6, clock_skew=0.1)
    await create(api)
    await lack.reached(2)

    async def counted():
        return answer(await api.get("/v1/stats"))["totals"]["created"] == 1

    await eventually(counted, every=0.1)


@pytest.mark.alone
@pytest.mark.timeout(900)
async def test_capped_process_takes_the_widest_batch_beside_other_calls_and_catches_up(launch, store_url):
    port = free_port()
    api = await launch([sys.executable, "-c", CAPPED, "serve", "--store", store_url, "--port", str(port)], port)

    async def send_until_taken(items):
        while items:
            results = answer(await api.post("/v1/batch", json={"items": items}))["items"]
            assert {each["status"] for each in results} <= {200, 201, 503}
            items = [item for item, result in zip(items, results, strict=True) if result["status"] == 503]

    sending, statuses = asyncio.create_task(send_until_taken([wide(str(number)) for number in range(100)])), []
    while not sending.done():
        statuses.append((await api.post(REQUESTS, json={})).status)
        await asyncio.wait([sending], timeout=0.2)
    sending.result()
    assert set(statuses) == {201}

    store, ended = await open_store(store_url, TABLES, wait=60), system_clock()

    async def caught_up():
        return await read_through(store) > ended

    try:
        await eventually(caught_up, timeout=120, every=0.5)
    finally:
        await store.close()
    assert answer(await api.get("/v1/stats"))["totals"]["created"] == 100 + len(statuses)
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{api.process.pid}/status").read_text())[1])
    print(f"Peak memory: {peak // 10**6} MB, with {len(statuses)} other calls")
    assert peak < CAP
    assert "MemoryError" not in api.log and "out of memory" not in api.log
