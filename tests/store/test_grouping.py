import asyncio

from activity_service.errors import Unavailable
from activity_service.store.grouping import Grouper
from tests.support.waiting import eventually


class Doubler:
    """Holds each group until `go` is set. An item that is an exception is raised."""

    def __init__(self):
        self.groups = []
        self.go = asyncio.Event()

    async def __call__(self, items):
        self.groups.append(items)
        await self.go.wait()
        for item in items:
            if isinstance(item, Exception):
                raise item
        return [item * 2 for item in items]


async def test_what_arrives_while_every_lane_is_busy_goes_together():
    work = Doubler()
    grouper = Grouper(work, lanes=2)
    results = [grouper.submit(1)]
    await eventually(lambda: work.groups == [[1]])
    results.append(grouper.submit(2))
    await eventually(lambda: work.groups == [[1], [2]])
    results += [grouper.submit(3), grouper.submit(4)]
    work.go.set()
    assert await asyncio.gather(*results) == [2, 4, 6, 8]
    assert work.groups == [[1], [2], [3, 4]]


async def test_an_outage_fails_its_whole_group_once_and_not_the_next():
    work, outage = Doubler(), Unavailable("down")
    grouper = Grouper(work)
    work.go.set()
    assert await asyncio.gather(grouper.submit(1), grouper.submit(outage), return_exceptions=True) == [outage, outage]
    assert await grouper.submit(2) == 4
    assert work.groups == [[1, outage], [2]]


async def test_a_bad_item_fails_alone():
    work, bad = Doubler(), ValueError("bad")
    grouper = Grouper(work)
    work.go.set()
    assert await asyncio.gather(*map(grouper.submit, [1, bad, 3]), return_exceptions=True) == [2, bad, 6]


async def test_a_caller_that_gives_up_does_not_disturb_its_group():
    work = Doubler()
    grouper = Grouper(work)
    impatient, patient = grouper.submit(1), grouper.submit(2)
    impatient.cancel()
    work.go.set()
    assert await patient == 4


async def test_finishing_waits_for_all_that_was_submitted():
    work = Doubler()
    grouper = Grouper(work)
    first = grouper.submit(1)
    await eventually(lambda: work.groups)
    second = grouper.submit(2)
    work.go.set()
    await grouper.finish()
    assert (first.result(), second.result()) == (2, 4)
