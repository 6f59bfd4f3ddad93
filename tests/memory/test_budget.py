"""The byte budget, and turns on the loop."""

import asyncio

from activity_service.live.outbox import Outbox
from activity_service.memory import budgets
from activity_service.memory.budgets import LIGHT_BYTES, MIB, Account, Budget, Budgets
from activity_service.runtime import Ending, cancel
from tests.support.waiting import eventually


async def test_bytes_go_to_the_first_who_asked_and_never_past_the_limit():
    budget, order = Budget(10), []

    async def use(name, size):
        async with budget.reserve(size):
            order.append((name, budget.used))
            await asyncio.sleep(0)

    await asyncio.gather(use("first", 6), use("large", 9), use("small", 2), use("oversize", 50))

    assert order == [("first", 6), ("large", 9), ("small", 2), ("oversize", 50)]
    assert budget.used == 0


async def test_waiter_that_is_cancelled_holds_up_nobody():
    budget = Budget(10)
    await Account(budget).take(6)
    large, small = (asyncio.create_task(Account(budget).take(size)) for size in (9, 2))
    await asyncio.sleep(0)
    await cancel(large)
    await asyncio.wait_for(small, 15)
    assert budget.used == 8


async def test_only_as_many_stalled_accounts_are_evicted_as_make_room(monkeypatch):
    monkeypatch.setattr(budgets, "_STALLED_AFTER", 0)
    budget, evicted = Budget(10), []
    accounts = {size: Account(budget, lambda size=size: evicted.append(size)) for size in (1, 4, 5)}
    for size, account in accounts.items():
        account.resize(size)
    accounts[5].progress(grace=3600)

    await Account(budget).take(3)

    assert (evicted, budget.used) == ([4], 9)


async def test_stream_that_has_not_begun_to_send_is_not_evicted_as_stalled(monkeypatch):
    monkeypatch.setattr(budgets, "_STALLED_AFTER", 0)
    shared, endings = Budgets(8 * LIGHT_BYTES), (Ending(), Ending())
    subscribing, stalled = (Outbox(ending, shared) for ending in endings)
    await stalled.take(patience=0)
    subscribing.put((bytes(4 * LIGHT_BYTES),))
    stalled.put((bytes(2 * LIGHT_BYTES),))
    await eventually(lambda: endings[1].reason)
    assert [ending.reason for ending in endings] == ["", "slow_reader"]


async def test_loop_runs_between_heavy_steps():
    shared, passes, seen = Budgets(256 * MIB), [], []

    async def step():
        await shared.pace(MIB)
        seen.append(len(passes))

    steps = asyncio.gather(*(step() for _ in range(5)))
    await eventually(lambda: passes.append(1) or steps.done(), every=0)
    assert len(set(seen)) == 5


async def test_read_that_finds_no_room_is_dropped_and_made_again_later():
    budget, reads = Budget(100_000), []

    async def read():
        reads.append(len(reads))
        return reads[-1]

    async def held(size):
        async with budget.hold(read, lambda _: size) as found:
            return found, budget.used

    async with budget.reserve(90_000):
        waiting = asyncio.create_task(held(50_000))
        await eventually(lambda: reads)
        assert await held(100) == (1, 90_000)
    assert await waiting == (2, 50_000)
