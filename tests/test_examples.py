import hashlib
import hmac
import sys

import pytest

from tests.support.machine import CHECKOUT, free_port
from tests.support.waiting import eventually
from tests.tracking.calls import answer, create, path, read


@pytest.fixture
def example(api, launch):
    async def start(name, *flags, listens=True):
        port = free_port()
        command = [sys.executable, CHECKOUT / "examples" / name, *(("--port", str(port)) if listens else ()), *flags]
        started = await launch(command, port, {"ACTIVITY_URL": api.url}, ready=False)
        if listens:
            await started.ready(status=404)
        return started

    return start


def until(api, record, name):
    async def has_it():
        return (await read(api, record))[name]

    return eventually(has_it)


async def test_wrapper_tracks_a_task_refuses_a_second_and_resumes_after_a_crash(api, example):
    maintenance = await example("maintenance_api.py", "--seconds", "3")
    wrapper = await example("wrapper.py", "--api", maintenance.url)
    backup = answer(await wrapper.post("/servers/db1/backup"), 202)
    assert await until(api, backup, "task_id") == "task-1"
    assert answer(await wrapper.post("/servers/db1/shrink"), 409)["uuid"] == backup["uuid"]
    doomed = answer(await wrapper.post("/servers/db2/polish"), 202)
    await wrapper.kill()
    assert (await read(api, doomed))["state"] < 2

    wrapper = await example("wrapper.py", "--api", maintenance.url)
    done, failed = [answer(await api.get(f"{path(record)}?wait=30")) for record in (backup, doomed)]
    assert (done["outcome"], done["task_id"], done["progress"]) == ("succeeded", "task-1", 100)
    assert (failed["error"]["code"], failed["task_id"]) == ("task_failed", "task-2")
    answer(await wrapper.post("/servers/db1/shrink"), 202)


async def test_worker_does_its_jobs_and_finishes_those_in_hand_on_sigterm(api, example):
    hopeless = await create(api, queue="checksums")
    job = await create(api, queue="checksums", data={"text": "a\nb\nc"}, secrets={"key": "k"})
    worker = await example("worker.py", listens=False)
    await until(api, job, "display_message")
    assert await worker.stop() == 0
    assert (await read(api, job))["result"] == {"sha256": hmac.new(b"k", b"a\nb\nc", hashlib.sha256).hexdigest()}
    failed = await read(api, hopeless)
    assert (failed["error"]["code"], failed["attempt"]) == ("GiveUp", 1)
