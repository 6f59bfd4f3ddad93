"""The wrapper of 1.1 works against this service, and this wrapper takes over its tasks. Both read one file."""

import sys

import pytest

from tests.support.machine import free_port
from tests.support.release import CURRENT
from tests.support.waiting import eventually
from tests.wrapper.conftest import listen, upstream
from tests.wrapper.servers import cancel, ended, until, uuid_of

__all__ = ["listen", "upstream"]

pytestmark = pytest.mark.parametrize("release", ["1.1"], indirect=True)

FILE = """
name = "jobs"
upstream = "UPSTREAM"
lease = 3
headers = { Authorization = "Bearer own" }

[[route]]
match = "POST /servers/{server}/tasks"
data = { server = "call.path.server" }
indices = ["server"]
exclusive = "server"
task_id = "start.body.id"
poll = { url = "/tasks/{task_id}", every = 0.1 }
succeeded = "poll.body.status == 'done'"
canceled = "poll.body.status == 'stopped'"
failed = "poll.body.status == 'error'"
progress = "poll.body.percent"
cancel = { method = "DELETE", url = "/tasks/{task_id}" }
"""


@pytest.fixture
async def api(serve):
    """The wrapper's key is the least that 1.1 asked for."""
    api = await serve(api_keys="admin:tests,write:wrapper,work:wrapper")
    api.session.headers["Authorization"] = "Bearer tests"
    return api


@pytest.fixture
def wrapper_of(api, upstream, launch, tmp_path):
    (file := tmp_path / "wrapper.toml").write_text(FILE.replace("UPSTREAM", upstream.url))

    async def start(installation):
        port, probes = free_port(), free_port()
        flags = ["--url", api.url, "--port", str(port), "--metrics-port", str(probes)]
        command = [sys.executable, "-P", "-m", "activity_service", "wrap", file, *flags]
        wrapper = await launch(command, probes, installation.environment | {"ACTIVITY_KEY": "wrapper"})
        wrapper.start_task = lambda server: wrapper.post(f"http://127.0.0.1:{port}/servers/{server}/tasks")
        return wrapper

    return start


async def start_three(api, wrapper, upstream):
    uuids = [uuid_of(await wrapper.start_task(server)) for server in ("db0", "db1", "db2")]
    for task, uuid in zip(upstream.tasks, uuids, strict=True):
        task["percent"] = 10
        await until(api, uuid, lambda record: record["progress"] == 10)
    return uuids


async def follow_to_their_ends(api, wrapper, upstream, uuids):
    assert (await wrapper.start_task("db0")).status == 409
    for task, uuid in zip(upstream.tasks, uuids, strict=True):
        task["percent"] = 60
        await until(api, uuid, lambda record: record["progress"] == 60)
    upstream.tasks[0]["status"], upstream.tasks[1]["status"] = "done", "error"
    await cancel(api, uuids[2])
    assert [(await ended(api, uuid))["outcome"] for uuid in uuids] == ["succeeded", "failed", "canceled"]
    await eventually(lambda: upstream.tasks[2]["status"] == "stopped", timeout=30)
    assert upstream.count("POST") == 3
    assert (await wrapper.start_task("db0")).status == 202


async def test_released_wrapper_works(release, api, upstream, wrapper_of):
    wrapper = await wrapper_of(release)
    await follow_to_their_ends(api, wrapper, upstream, await start_three(api, wrapper, upstream))


@pytest.mark.parametrize("leaving", ["stop", "kill"])
async def test_tasks_that_it_was_following_are_followed_to_their_ends(release, api, upstream, wrapper_of, leaving):
    old = await wrapper_of(release)
    uuids = await start_three(api, old, upstream)
    await getattr(old, leaving)()
    await follow_to_their_ends(api, await wrapper_of(CURRENT), upstream, uuids)
