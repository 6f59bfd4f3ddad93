import asyncio

import pytest

from activity_service.app import running
from activity_service.request_logs import logs
from activity_service.request_logs.tables import CHUNK, LOG
from activity_service.settings import Settings
from activity_service.transfer.exporting import export_to
from activity_service.transfer.importing import check, import_from
from tests.live.clients import SECRET, token
from tests.queues.calls import claim, lease_of, release, report
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import answer, create, path, refusal, update

on_one_store = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)


def write(api, record, *lines, headers=None, key=None, **more):
    return api.post(f"{path(record)}/log", json={"lines": lines, **more}, headers=headers, key=key)


async def page(api, record, **parameters):
    return answer(await api.get(f"{path(record)}/log", params=parameters))


async def follow(api, record, **parameters):
    """Every line, until the request has ended."""
    lines = []
    while True:
        shown = await page(api, record, after=lines[-1]["number"] if lines else 0, wait=30, **parameters)
        lines += shown["items"]
        if shown["ended"]:
            return lines


async def texts(api, record, **parameters):
    return [line["text"] for line in (await page(api, record, **parameters))["items"]]


async def test_reader_on_another_instance_sees_each_line_of_racing_writers_once_and_in_order(serve):
    apis = [await serve(followers=False) for _ in range(3)]
    record = await create(apis[0])
    following = asyncio.create_task(follow(apis[2], record, limit=70))

    async def writer(name):
        for call in range(6):
            lines = [f"{name} {call * 40 + at:03} {'x' * 40}" for at in range(40)]
            for reply in await asyncio.gather(*(write(api, record, *lines, id=f"{name}{call}") for api in apis[:2])):
                answer(reply)

    await asyncio.gather(*map(writer, "ab"))
    assert answer(await write(apis[1], record, "again", id="a0")) == {"lines": 480}
    assert (await update(apis[0], record, state=2))["version"] == 2
    lines = await following
    assert [line["number"] for line in lines] == list(range(1, 481))
    for name in "ab":
        assert [int(line["text"][2:5]) for line in lines if line["text"][0] == name] == list(range(240))
    assert await texts(apis[0], record, tail=130) == [line["text"] for line in lines[-130:]]


@pytest.mark.parametrize("applied", [True, False])
async def test_append_whose_outcome_is_unknown_adds_its_lines_once(serve, store, applied):
    faulty = FaultyStore(store)
    api = await serve(faulty, followers=False)
    record = await create(api)
    answer(await write(api, record, "x" * 5000))
    faulty.fail("write", CHUNK, after=applied)
    refusal(await write(api, record, "second", id="2"), 503)
    faulty.unknown(LOG, applied=applied)
    answer(await write(api, record, "second", id="2"))
    assert await texts(api, record) == ["x" * 5000, "second"]


async def test_full_log_keeps_its_first_and_its_latest_lines(serve, store, monkeypatch):
    monkeypatch.setattr(logs, "FRONT_BYTES", 100_000)
    api = await serve(request_log_size=1, followers=False)
    record = await create(api)
    for call in range(12):
        answer(await write(api, record, *(f"{call * 250 + at + 1:999}" for at in range(250))))
    await update(api, record, state=2)
    lines, dropped = await follow(api, record), (await page(api, record, limit=1))["dropped"]
    numbers = [line["number"] for line in lines]
    assert [int(line["text"]) for line in lines] == numbers
    front = next(at for at, number in enumerate(numbers) if number != at + 1)
    assert numbers[front:] == list(range(front + dropped + 1, 3001))
    assert 100 <= front < 140 and 1049 <= len(numbers) - front < 1400
    assert sum([row["size"] async for row in store.walk_all(CHUNK)]) <= 1000 * len(numbers)
    assert (await page(api, record, tail=len(numbers) - front + 1))["items"][0]["number"] == front
    text = await api.get(f"{path(record)}/log", headers={"Accept": "text/plain"})
    kept = [line["text"] for line in lines]
    assert text.text.splitlines() == [*kept[:front], f"[{dropped:,} lines were dropped]", *kept[front:]]
    assert text.headers["X-Content-Type-Options"] == "nosniff"


@on_one_store
async def test_workers_lines_are_masked_and_taken_only_while_the_secrets_are_known(serve):
    api = await serve(api_keys="write:w,work:k")
    api.session.headers["Authorization"] = "Bearer w"
    await create(api, queue="sync", secrets={"a": "hunter2", "b": [{"pem": "AAAA\nBBBB"}, 123456, "hunter2-long", ""]})
    (first,) = await claim(api, key="k")
    refusal(await write(api, first, "x", key="k"), 403, "insufficient_scope")
    long = "é" * 8190 + "hunter2" + "é" * 9000
    answer(await write(api, first, "hunter2-long BBBB 123456", long, headers=lease_of(first), key="k"))
    answer(await release(api, first, key="k"))
    refusal(await write(api, first, "late", headers=lease_of(first), key="k"), 409, "lease_lost")
    (second,) = await claim(api, key="k")
    answer(await write(api, second, {"text": "hunter2?", "stream": "stderr", "time": "2026-01-01T01:00:00+01:00"}))
    answer(await report(api, second, state=2))
    refusal(await write(api, second, "hunter2", headers=lease_of(second), key="k"), 409, "already_complete", "secrets")
    masked, *pieces, guess = await follow(api, second)
    assert (masked["text"], masked["attempt"]) == ("*** *** ***", 1)
    assert "".join(line["text"] for line in pieces) == long.replace("hunter2", "***")
    assert max(len(line["text"].encode()) for line in pieces) <= 16384
    assert guess == {
        "number": 5,
        "time": "2026-01-01T00:00:00.000000Z",
        "attempt": 2,
        "stream": "stderr",
        "text": "hunter2?",
    }


async def test_log_outlasts_the_end_by_a_minute_and_goes_with_its_request(serve, store):
    clock = ShiftedClock()
    api = await serve(clock=clock, sweep_interval=1)
    record = await create(api, state=2)
    for _ in range(2):
        answer(await write(api, record, "x" * 5000))
    clock.advance(61)
    refusal(await write(api, record, "late"), 409, "already_complete", "a minute")
    await api.delete(path(record))
    refusal(await api.get(f"{path(record)}/log"), 404)
    await create(api, uuid=record["uuid"])
    assert await page(api, record) == {"items": [], "dropped": 0, "ended": False}
    answer(await write(api, record, "new"))

    async def only_the_new_is_left():
        rows = [row for table in (LOG, CHUNK) async for row in store.walk_all(table) if row["document"]]
        return len(rows) == 1

    await eventually(only_the_new_is_left, 30, 0.2)
    assert await texts(api, record) == ["new"]


@on_one_store
async def test_token_reads_a_log_only_if_its_fields_name_it(serve):
    api = await serve(token_secret=SECRET)
    record = await create(api)
    for claims, status in (
        ({}, 403),
        ({"fields": ["data"]}, 403),
        ({"fields": ["log"], "topics": []}, 403),
        ({"fields": ["log"]}, 200),
    ):
        key = token(**{"topics": ["*"]} | claims)
        assert (await api.get(f"{path(record)}/log", key=key)).status == status
    refusal(await write(api, record, "x", key=key), 403, "not_granted")


@on_one_store
async def test_bad_lines_are_refused_whole(api):
    record = await create(api)
    for lines, naming in (
        (["a", 7], "[1]"),
        (["a", {"stream": "x"}], "text"),
        ([{"text": "a", "level": 1}], "level"),
        ([{"text": "a", "time": "today"}], "'today'"),
        ([""] * 10_001, "10,000"),
    ):
        refusal(await write(api, record, *lines), naming=naming)
    refusal(await api.get(f"{path(record)}/log?tail=1&after=1"), naming="one of the two")
    assert await texts(api, record, wait=0.05) == []


async def test_log_moves_with_an_export(serve, store, tmp_path):
    old = await serve(followers=False, settle_time=0.3, clock_skew=0.1)
    record = await create(old)
    for call in range(3):
        answer(await write(old, record, *[f"{call:99}"] * 400))
    await export_to(file := tmp_path / "all.jsonl", old.service, lambda: None)
    async with running(Settings(store=f"sqlite:///{tmp_path / 'other.db'}")) as new:
        await import_from(check(file), new, lambda: None)
        log = await new.logs.read((await new.tracker.read(record["uuid"])).life)
        assert [(number, int(line.text)) async for number, line in new.logs.lines(log, 0)] == [
            (at + 1, at // 400) for at in range(1200)
        ]
