"""Each preset, and each example, in front of the kind of server that it is for."""

import asyncio
import base64
import json
import os
import sys
from functools import partial

import pytest
from aiohttp import web
from azure.core import PipelineClient
from azure.core.exceptions import HttpResponseError
from azure.core.polling import LROPoller
from azure.core.polling.base_polling import LROBasePolling
from azure.core.rest import HttpRequest

from tests.support.machine import CHECKOUT, free_port
from tests.support.waiting import eventually
from tests.wrapper import programs
from tests.wrapper.servers import cancel, ended, file_for, one_store, until, uuid_of

pytestmark = one_store

LOGIN = base64.b64encode(b"ann:secret").decode()


def preset(name, match, upstream, **changes):
    return file_for(
        upstream, {"match": f'"{match}"', "preset": f'"{name}"', "poll": "{ every = 0.1 }"}, lease=6, **changes
    )


class Rclone:
    def __init__(self, launch, folder):
        self._launch, self._folder, self._port = launch, folder, free_port()
        self._program = [programs.rclone(), "--config", folder / "rclone.conf"]
        self.url = f"http://127.0.0.1:{self._port}"
        for name, size in (("small", 10), ("large", 40_000_000)):
            (folder / name).mkdir()
            (folder / name / "file").write_bytes(os.urandom(size))

    async def start(self):
        flags = ["--rc-addr", f"127.0.0.1:{self._port}", "--rc-user", "ann", "--rc-pass", "secret", "--bwlimit", "1M"]
        self.process = await self._launch([*self._program, "rcd", *flags], self._port, ready=False)
        await self.process.ready(401)

    async def call(self, url, *arguments):
        """With rclone's own client."""
        command = [*self._program, "rc", "--url", url, "--user", "ann", "--pass", "secret", *arguments]
        client = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
        return json.loads((await client.communicate())[0])

    def copy(self, url, source, target):
        folders = f"srcFs={self._folder / source}", f"dstFs={self._folder / target}"
        return self.call(url, "sync/copy", *folders, "_async=true")

    async def request_for(self, api, target):
        return (await api.get("/v1/requests", params={"target": str(self._folder / target)})).json["items"][0]["uuid"]


@pytest.fixture
async def rclone(launch, tmp_path):
    await (server := Rclone(launch, tmp_path)).start()
    return server


@pytest.fixture
def wrap_rclone(wrap, rclone):
    example = (CHECKOUT / "examples/rclone.toml").read_text().replace("every = 1", "every = 0.1")
    return partial(
        wrap, "lease = 4\n" + example.replace("http://127.0.0.1:5572", rclone.url), env={"RCLONE_LOGIN": LOGIN}
    )


@pytest.mark.xdist_group("rclone")
async def test_rclones_copies_show_progress_succeed_fail_and_are_canceled(api, rclone, wrap_rclone, tmp_path):
    url = (await wrap_rclone()).url
    await rclone.copy(url, "small", "done")
    await rclone.copy(url, "absent", "failed")
    assert (await ended(api, await rclone.request_for(api, "done")))["outcome"] == "succeeded"
    assert (tmp_path / "done/file").read_bytes() == (tmp_path / "small/file").read_bytes()
    assert "directory not found" in (await ended(api, await rclone.request_for(api, "failed")))["error"]["message"]

    job = await rclone.copy(url, "large", "slow")
    uuid = await rclone.request_for(api, "slow")
    assert 0 < (await until(api, uuid, lambda record: record["progress"]))["progress"] < 100
    assert "entity_busy" in str(await rclone.copy(url, "small", "slow"))
    await cancel(api, uuid)

    async def error_of_the_job():
        return (await rclone.call(url, "job/status", f"jobid={job['jobid']}"))["error"]

    assert "context canceled" in await eventually(error_of_the_job, every=0.3)


@pytest.mark.xdist_group("rclone")
async def test_a_job_that_takes_the_id_of_one_from_before_rclone_was_killed_is_left_alone(api, rclone, wrap_rclone):
    wrapper = await wrap_rclone()
    lost = [await rclone.copy(wrapper.url, "large", target) for target in ("a", "b")]
    await wrapper.stop()
    await rclone.process.kill()
    await rclone.start()
    while (await rclone.copy(rclone.url, "large", os.urandom(4).hex()))["jobid"] < lost[1]["jobid"]:
        pass
    await cancel(api, await rclone.request_for(api, "b"))

    wrapper = await wrap_rclone()
    assert "job not found" in (await ended(api, await rclone.request_for(api, "a")))["error"]["message"]
    await eventually(lambda: wrapper.metric('cancels_total{result="needless"}'))
    namesake = await rclone.call(rclone.url, "job/status", f"jobid={lost[1]['jobid']}")
    assert (namesake["error"], namesake["executeId"] == lost[1]["executeId"]) == ("", False)


@pytest.mark.xdist_group("rclone")
async def test_a_connection_strings_password_stays_out_of_the_record(api, rclone, wrap_rclone, tmp_path):
    wrapper, login = await wrap_rclone(), {"Authorization": f"Basic {LOGIN}"}
    for target in (f":local,pass=s3cret:{tmp_path}/a", ":absent,user=ann,secret_access_key='s3cret:,s3cret':b"):
        terms = {"srcFs": str(tmp_path / "small"), "dstFs": target, "_async": "true"}
        for sent in ({"json": terms}, {"params": terms}):
            record = await ended(api, uuid_of(await wrapper.post("/sync/copy", headers=login, **sent)))
            assert ("s3cret" in json.dumps(record), "=REDACTED:" in record["data"]["target"]) == (False, True)
            assert record["outcome"] == ("failed" if "absent" in target else "succeeded")


@pytest.fixture
async def pygeoapi(launch, tmp_path):
    python, port = await asyncio.to_thread(programs.python_with_pygeoapi), free_port()
    manager = {"name": "TinyDB", "connection": str(tmp_path / "jobs.db"), "output_dir": str(tmp_path)}
    settings = {
        "server": {"url": f"http://127.0.0.1:{port}", "languages": ["en-US"], "encoding": "utf-8", "manager": manager},
        "logging": {"level": "ERROR"},
        "metadata": {},
        "resources": {"echo": {"type": "process", "processor": {"name": "pygeoapi.process.echo.EchoProcessor"}}},
    }
    (tmp_path / "pygeoapi.yml").write_text(json.dumps(settings))
    (tmp_path / "openapi.json").write_text("{}")
    env = {"PYGEOAPI_CONFIG": str(tmp_path / "pygeoapi.yml"), "PYGEOAPI_OPENAPI": str(tmp_path / "openapi.json")}
    command = [python, "-m", "flask", "--app", "pygeoapi.flask_app:APP", "run", "--port", str(port)]
    server = await launch(command, port, env, ready=False)
    await server.ready(404)
    return server


async def test_pygeoapis_jobs_succeed_fail_and_are_dismissed(api, wrap, pygeoapi):
    wrapper = await wrap(preset("ogc", "POST /processes/{process}/execution", pygeoapi.url))

    async def execute(prefer="respond-async", **inputs):
        return await wrapper.post("/processes/echo/execution", json={"inputs": inputs}, headers={"Prefer": prefer})

    reply = await execute(echoInput="a", pause=0.3)
    done = await ended(api, uuid_of(reply))
    assert (reply.status, done["outcome"], done["task_id"]) == (201, "succeeded", reply.headers["Location"])
    assert "/results" in done["result"]["links"][0]["href"]
    assert "without echo value" in (await ended(api, uuid_of(await execute(pause=0.1))))["error"]["message"]
    at_once = await ended(api, uuid_of(await execute("wait", echoInput="a")))
    assert (at_once["outcome"], at_once["task_id"]) == ("succeeded", None)

    slow = await execute(echoInput="a", pause=100.0)
    await until(api, uuid_of(slow), lambda record: record["progress"])
    await cancel(api, uuid_of(slow))
    await eventually(lambda: wrapper.metric('cancels_total{result="accepted"}'))
    assert (await pygeoapi.get(slow.headers["Location"])).status == 404


def poll_as_azure_does(url):
    with PipelineClient(url) as client:
        first = client.send_request(HttpRequest("POST", f"{url}/widgets/w1:repair"), _return_pipeline_response=True)
        poller = LROPoller(client, first, lambda reply: reply.http_response.json(), LROBasePolling(timeout=0.05))
        try:
            return poller.result()["status"]
        except HttpResponseError:
            return poller.status()


@pytest.mark.parametrize("status", ["Succeeded", "Failed", "Canceled"])
async def test_azures_poller_and_the_wrapper_see_the_same_end(api, wrap, upstream, status):
    monitor = {"id": "1", "status": "Running", "percentComplete": 30}
    started = {"Operation-Location": f"{upstream.url}/operations/1?api-version=1"}
    upstream.answer = lambda call: web.json_response(
        monitor, **({"status": 202, "headers": started} if call.method == "POST" else {})
    )
    wrapper = await wrap(preset("azure", "POST /widgets/{name}:repair", upstream.url))
    polling = asyncio.create_task(asyncio.to_thread(poll_as_azure_does, wrapper.url))
    try:
        await eventually(lambda: upstream.calls)
        uuid = (await api.get("/v1/requests")).json["items"][0]["uuid"]
        await until(api, uuid, lambda record: record["progress"] == 30)
    finally:
        monitor.update(status=status, result={"n": 1}, error={"code": "Broken", "message": "It broke."})
    record = await ended(api, uuid)
    assert (await polling, record["outcome"]) == (status, status.lower())
    assert record["result"] == (monitor["result"] if status == "Succeeded" else None)
    assert record["error"] == (monitor["error"] if status == "Failed" else None)


@pytest.mark.parametrize("name", ["location", "azure"])
async def test_a_location_is_polled_until_it_stops_answering_202(api, wrap, upstream, name):
    wrapper = await wrap(preset(name, "POST /reports", upstream.url, patience=0))
    for last, outcome in ((200, "succeeded"), (303, "succeeded"), (404, "failed")):
        statuses = [202, 202, 429, last]
        upstream.answer = lambda _, left=statuses: web.Response(status=left.pop(0), headers={"Location": "queue/1"})
        assert (await ended(api, uuid_of(await wrapper.post("/reports"))))["outcome"] == outcome
        assert (statuses, upstream.calls[-1].path) == ([], "/queue/1")


async def test_the_maintenance_example_fails_a_task_that_its_killed_api_has_forgotten(api, wrap, launch):
    port = free_port()

    async def start_the_api(seconds):
        command = [sys.executable, CHECKOUT / "examples/maintenance_api.py", "--port", str(port), "--seconds", seconds]
        await (server := await launch(command, port, ready=False)).ready(404)
        return server

    server = await start_the_api("100")
    example = (CHECKOUT / "examples/maintenance.toml").read_text().replace("every = 1", "every = 0.05")
    wrapper = await wrap(example.replace("http://127.0.0.1:8090", server.url))
    uuid = uuid_of(await wrapper.post("/servers/db1/tasks", json={"job": "backup"}))
    await server.kill()
    await until(api, uuid, lambda record: "did not answer" in (record["display_message"] or ""))
    await start_the_api("0.1")
    assert "forgotten" in (await ended(api, uuid))["error"]["message"]
    uuid = uuid_of(await wrapper.post("/servers/db1/tasks", json={"job": "backup"}))
    assert (await ended(api, uuid))["outcome"] == "succeeded"
