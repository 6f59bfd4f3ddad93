import asyncio
import logging
import threading

import pytest

from activity_service.client import AsyncClient, Client, TooLarge
from activity_service.client.log_buffer import LogBuffer
from tests.client.test_worker import working
from tests.support.waiting import eventually
from tests.web.marks import on_one_store

logger = logging.getLogger("tests.handler")
logger.setLevel(logging.INFO)


async def texts(client, uuid, **terms):
    return [line.text async for line in client.read_log(uuid, **terms)]


async def test_log_is_written_once_and_followed_to_the_end(client, proxy):
    async with AsyncClient(proxy.url) as behind, behind.track() as request:
        following = asyncio.create_task(texts(client, request.uuid, follow=True))
        proxy.losses.append("POST")
        await request.log("one\r\ntwo\n", "", "\ud800")
        await client.write_log(request.uuid, *map(str, range(12_000)))
    assert await following == ["one", "two", "", "\\ud800", *map(str, range(12_000))]
    assert await texts(client, request.uuid, tail=2) == ["11998", "11999"]
    assert await texts(client, request.uuid, after=12_003) == ["11999"]


@on_one_store
async def test_line_past_the_limit_of_a_call_is_refused(client):
    async with client.track() as request:
        with pytest.raises(TooLarge):
            await request.log("x" * 9_000_000)


async def test_each_handler_logs_to_its_own_job_with_secrets_masked(client):
    both = asyncio.Barrier(2)

    async def handle(job):
        await both.wait()
        logger.info("%s has %s", job.request.display_message, job.secrets["password"])
        await both.wait()
        logger.error("x" * 9_000_000)
        raise KeyError

    terms = {"queue": "sync", "secrets": {"password": "hunter2"}, "max_attempts": 1}
    jobs = [await client.create(display_message=name, **terms) for name in "ab"]
    async with working(client, handle, log=True), working(client, handle, log=True):
        logger.info("not a job's")
        for job in jobs:
            await client.wait(job.uuid, 60)
    for job in jobs:
        dropped = "[A line was dropped: it was too long for one call]"
        assert await texts(client, job.uuid) == [f"{job.display_message} has ***", dropped]
    assert not [each for each in logging.getLogger().handlers if each.__module__.startswith("activity_service.client")]


@on_one_store
async def test_blocking_handler_logs_too_and_warnings_are_still_printed(api, monkeypatch, capsys):
    stop = threading.Event()
    monkeypatch.setattr(logging.getLogger(), "handlers", [])

    def handle(job):
        logger.warning("Disk full")
        job.log("by hand")
        stop.set()

    def work():
        with Client(api.url) as client:
            job = client.create(queue="sync")
            client.work("sync", handle, stop=stop, log=True)
            return [(line.attempt, line.stream, line.text) for line in client.read_log(job.uuid)]

    assert await asyncio.to_thread(work) == [(1, "warning", "Disk full"), (1, None, "by hand")]
    assert "Disk full\n" in capsys.readouterr().err


async def test_buffer_that_overflows_keeps_the_end_and_counts_the_rest():
    sent, back = [], asyncio.Event()

    async def send(body):
        sent.extend(line["text"] for line in body["lines"])
        await back.wait()

    buffer = LogBuffer(send)
    async with buffer.sending(120):
        buffer.write(b"first", None)
        await eventually(lambda: sent)
        for number in range(2000):
            buffer.write(b"%d" % number + b" " * 16_000, None)
        back.set()
    kept = [int(text) for text in sent[2:]]
    assert sent[:2] == ["first", f"[{kept[0]:,} lines were dropped: they came faster than the service took them]"]
    assert kept == list(range(kept[0], 2000))
    assert 1000 < len(kept) < 1100


async def test_search_lists_the_newest_first_with_or_without_an_index(client):
    made = [await client.create(display_message="Sync", data={"indices": ["a,b"], "a": 1, "b": n}) for n in range(3)]
    for terms in ({"a": 1}, {"text": "SYNC", "limit": 1}, {"b": [0, 1, 2], "scan": True}):
        assert [each.uuid async for each in client.search(terms)] == [each.uuid for each in reversed(made)]
