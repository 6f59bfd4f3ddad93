"""The types that the real openapi-typescript makes of the OpenAPI document fit ordinary calls, and the example."""

import asyncio
import json
import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
from playwright.async_api import expect

from tests.client.proxy import proxy
from tests.support.cable import Cable
from tests.support.machine import CHECKOUT, clean_environment, free_port
from tests.support.waiting import eventually
from tests.tracking.calls import answer, create, path, read
from tests.web.marks import on_one_store

__all__ = ["proxy"]

pytestmark = pytest.mark.slow

EXAMPLE = CHECKOUT / "examples/typescript"
NEEDS = json.loads((EXAMPLE / "package.json").read_text())
PACKAGES = [f"{name}@{version}" for name, version in (NEEDS["dependencies"] | NEEDS["devDependencies"]).items()]
KEYS = {"backend": "key-of-the-backend", "worker": "key-of-the-worker"}


def run(folder, *command, env=None):
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, encoding="utf-8", timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="session")
def node_modules(pytestconfig):
    """Installed once, in pytest's cache folder."""
    if not (npm := shutil.which("npm")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("It needs Node.js and npm.")
    cache = pytestconfig.cache.mkdir("npm")
    installed = cache / "+".join(PACKAGES).replace("/", "-")
    if not installed.exists():
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            run(folder, npm, "install", "--prefix", folder, "--ignore-scripts", "--no-audit", "--no-fund", *PACKAGES)
            with suppress(OSError):  # Another run was first.
                Path(folder, "node_modules").rename(installed)
    return installed


@on_one_store
async def test_ordinary_calls_compile_strictly_and_get_what_their_types_say(api, node_modules, tmp_path):
    shutil.copytree(node_modules, tmp_path / "node_modules", symlinks=True)
    shutil.copy(Path(__file__).with_name("calls.ts"), tmp_path)
    (tmp_path / "package.json").write_text('{"type": "module"}')
    (tmp_path / "openapi.json").write_bytes((await api.get("/openapi.json")).body)
    for command in (
        ("node_modules/openapi-typescript/bin/cli.js", "openapi.json", "--output", "api.ts"),
        ("node_modules/typescript/bin/tsc", "--strict", "--target", "es2022", "--module", "nodenext", "calls.ts"),
        ("calls.js", api.url),
    ):
        printed = await asyncio.to_thread(run, tmp_path, "node", *command)
    assert json.loads(printed) == {
        "made": ["waiting", None, "db1", True, True],
        "claimed": [1, "s3", "string", "busy"],
        "found": [["succeeded"], None],
        "others": [[201, "invalid"], "nightly"],
        "types": ["number", "string"],
    }


@pytest.fixture
async def example(api, node_modules, tmp_path, launch):
    """Built as its README says. `await example("worker", url)` starts a program."""
    folder = shutil.copytree(EXAMPLE, tmp_path / "example", ignore=shutil.ignore_patterns("node_modules", "dist"))
    shutil.copytree(node_modules, folder / "node_modules", symlinks=True)
    offline = {"ACTIVITY_URL": api.url, "npm_config_update_notifier": "false"}
    await asyncio.to_thread(run, folder, "npm", "run", "build", env=clean_environment(offline))

    def start(name, url, port=0, **more):
        env = {"ACTIVITY_URL": url, "ACTIVITY_KEY": KEYS[name], "PORT": str(port), **more}
        return launch(["node", folder / "dist" / f"{name}.js"], port, env, ready=False)

    return start


async def test_page_shows_a_reports_progress_through_an_outage(example, serve, page):
    port, keys = free_port(), f"write:{KEYS['backend']},work:{KEYS['worker']}"
    api = await serve(api_keys=keys, allowed_origins=f"http://127.0.0.1:{port}")
    cable = Cable("127.0.0.1", int(api.url.rpartition(":")[2]))
    await cable.plug_in()
    backend = await example("backend", f"http://127.0.0.1:{cable.port}", port)
    await backend.ready(status=400)
    await page.goto(backend.url)
    await page.get_by_label("Pages").fill("1000")
    await page.get_by_role("button").click()
    told, patiently = page.get_by_role("status"), {"timeout": 40_000}
    await expect(told).to_have_text("waiting", **patiently)
    await example("worker", api.url)
    await expect(told).to_contain_text("of 1000", **patiently)

    cable.pull_out()
    await expect(told).to_have_text("Reconnecting…", **patiently)
    [report] = answer(await api.get("/v1/requests?owner=ann", key=KEYS["backend"]))["items"]
    answer(await api.put(path(report), json={"state": 2, "outcome": "canceled"}, key=KEYS["backend"]))
    await cable.plug_in()
    await expect(told).to_have_text("canceled", **patiently)

    await expect(page.locator("form[inert]")).to_have_count(0, **patiently)
    await page.get_by_label("Pages").fill("2")
    await page.get_by_role("button").click()
    await expect(told).to_have_text("succeeded", **patiently)
    assert await page.get_by_role("progressbar").evaluate("bar => bar.value") == 100
    others = answer(await api.post("/v1/requests", json={"data": {"owner": "bob"}}, key=KEYS["backend"]), 201)
    assert (await backend.post(f"/grants?uuid={others['uuid']}")).status == 400
    cable.pull_out()


@on_one_store
async def test_worker_renews_its_lease_gives_up_a_lost_one_and_stops_cleanly(api, example, proxy):
    async def until(job, holds):
        async def standing():
            return holds(found := await read(api, job)) and found

        return await eventually(standing, 60)

    def is_renewed(job):
        expiry = job["lease"] and job["lease"]["expires"]
        return expiry and first_expiries.setdefault(job["attempt"], expiry) < expiry

    first_expiries, long = {}, await create(api, queue="reports", data={"pages": 1000}, max_attempts=100)
    worker = await example("worker", proxy.url, LEASE="3")
    await until(long, is_renewed)
    proxy.down = True
    await eventually(lambda: f"Gave up {long['uuid']}: Error: The lease ran out." in worker.log, 60)
    assert await worker.stop() == 0
    proxy.down = False

    last = (await read(api, long))["attempt"]
    worker = await example("worker", proxy.url, LEASE="300", GRACE="0")
    await until(long, lambda job: job["attempt"] > last and is_renewed(job))
    assert (await worker.stop(), (await read(api, long))["lease"]) == (0, None)
    assert (await api.delete(path(long))).status == 204

    hopeless = await create(api, queue="reports", max_attempts=1)
    short = await create(api, queue="reports", data={"pages": 6})
    worker = await example("worker", proxy.url)
    await until(short, lambda each: each["display_message"])
    assert "at least one page" in (await read(api, hopeless))["last_error"]["message"]
    proxy.answers["PUT"] = [(503, "")] * 2
    assert await worker.stop() == 0
    assert [(await read(api, short))[name] for name in ("result", "attempt")] == [{"pages": 6}, 1]
