"""Fixtures for every suite. A test that uses `store_url`, directly or not, runs once on each store."""

import asyncio
import gc
import signal
import sys
from contextlib import AsyncExitStack

import pytest

from activity_service.app import create_app
from activity_service.server import make_runner
from activity_service.settings import Settings
from activity_service.store.opening import migrate, open_store
from activity_service.tables import TABLES
from activity_service.times import system_clock
from tests.support.api import ServedApi, SpawnedApi
from tests.support.faults import FaultyStore
from tests.support.keyspaces import SharedKeyspace, scratch_keyspace
from tests.support.machine import clean_environment, free_port, in_ci

pytest_plugins = [f"tests.support.{name}" for name in ("alone", "browser", "cassandra", "selection")]

TICK_SCALE = 0.25
"""For instances in the tests' own process. Those in a process of their own keep the real ticks."""


def pytest_configure():
    """A shell's background job ignores Ctrl-C, and would pass that on to the programs that tests interrupt."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """The garbage collector would otherwise spend a sixth of each test on the tools that were imported."""
    gc.freeze()


def _fail_a_skip_in_ci(report):
    if report.skipped and in_ci() and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"No test may be skipped in CI. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    report = yield
    # xdist can't send a lone surrogate, and some tests make the product log one.
    report.sections = [(title, text.encode(errors="backslashreplace").decode()) for title, text in report.sections]
    return _fail_a_skip_in_ci(report)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_a_skip_in_ci((yield))


@pytest.fixture(scope="session")
async def shared_keyspace(cassandra_contact):
    async with scratch_keyspace(cassandra_contact) as url:
        await migrate(url, TABLES, wait=60)
        keyspace = SharedKeyspace(url, await open_store(url, TABLES, wait=60))
        yield keyspace
        await keyspace.session.close()


@pytest.fixture
async def cassandra_store(shared_keyspace):
    await shared_keyspace.empty()
    return shared_keyspace


@pytest.fixture
def cassandra_url(cassandra_store):
    return cassandra_store.url


@pytest.fixture
async def sqlite_url(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('store') / 'activity.db'}"
    await migrate(url, TABLES, wait=60)
    return url


@pytest.fixture
async def sqlite_store(sqlite_url):
    store = await open_store(sqlite_url, TABLES)
    yield store
    await store.close()


@pytest.fixture(params=["sqlite", "cassandra"])
def store_url(request):
    """An empty, migrated store. To run on one alone: `parametrize("store_url", ["sqlite"], indirect=True)`."""
    return request.getfixturevalue(f"{request.param}_url")


@pytest.fixture
def store(request, store_url):
    return request.getfixturevalue(f"{store_url.partition(':')[0]}_store")


@pytest.fixture
async def serve(store_url, store):
    """`await serve(store=None, clock=None, tick_scale=TICK_SCALE, **settings)` starts an instance in this process."""
    default_store = store
    started = []

    async def start(store=None, clock=None, tick_scale=TICK_SCALE, **settings):
        store = store or default_store
        chosen = Settings(store=store_url, **settings)
        app = create_app(chosen, store=store, clock=clock or system_clock, tick_scale=tick_scale)
        api = await ServedApi.start(make_runner(app))
        started.append((api, store))
        return api

    yield start
    # A call or a stream that a test left open would keep its instance from stopping.
    for api, used in started:
        if isinstance(used, FaultyStore):
            used.heal()
        await api.session.close()
    await asyncio.gather(*(api.stop() for api, _ in started))


@pytest.fixture
async def api(serve):
    return await serve()


@pytest.fixture
async def launch(tmp_path_factory):
    """`await launch(command, port)` runs any command that starts the service, in a folder of `files`."""
    async with AsyncExitStack() as cleanup:

        async def start(command, port, env=None, ready=True, files=None):
            folder = tmp_path_factory.mktemp("process")
            for name, content in (files or {}).items():
                (folder / name).write_bytes(content)
            api = SpawnedApi(command, port, folder / "log", clean_environment(env))
            cleanup.callback(lambda: print(api.log))
            cleanup.push_async_callback(api.kill)
            cleanup.push_async_callback(api.session.close)
            if ready:
                await api.ready()
            return api

        yield start


@pytest.fixture
def spawn(store_url, launch):
    """`await spawn(*flags)` starts an instance in a process of its own, and waits for /readyz if `ready`."""

    async def start(*flags, env=None, command="serve", ready=True):
        port = free_port()
        program = [sys.executable, "-m", "activity_service", command]
        return await launch([*program, "--store", store_url, "--port", str(port), *map(str, flags)], port, env, ready)

    return start
