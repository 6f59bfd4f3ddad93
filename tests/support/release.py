"""The releases, installed beside the checkout and run in processes of its own.

A suite gets the fixtures by importing them into its conftest.py.
"""

import asyncio
import subprocess
import sys
import tempfile
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from benchmarks.release import FIRST, install
from tests.support.api import SpawnedApi
from tests.support.keyspaces import scratch_keyspace
from tests.support.machine import clean_environment, free_port

_WHERE = """
from importlib import resources
import activity_service
print(activity_service.__file__, resources.files("activity_service.schema"), sep="\\n")
"""


@dataclass(frozen=True)
class Installation:
    """One version of the package: that in `folder`, or else the checkout's."""

    folder: Path | None = None
    version: str | None = None

    @property
    def environment(self):
        """PYTHONPATH comes before site-packages, and before the finder of an editable install."""
        return {"PYTHONPATH": str(self.folder)} if self.folder else {}

    async def python(self, *arguments, env=None, exit_code=0):
        """What it printed."""
        done = await asyncio.to_thread(
            subprocess.run,
            [sys.executable, "-P", *map(str, arguments)],
            env=clean_environment((env or {}) | self.environment),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=180,
        )
        assert done.returncode == exit_code, done.stdout + done.stderr
        return done.stdout

    async def command(self, *arguments, **options):
        return await self.python("-m", "activity_service", *arguments, **options)

    @asynccontextmanager
    async def serving(self, store_url, *flags, env=None):
        """An instance that is ready. It is killed at the end, unless it has been stopped."""
        port = free_port()
        command = [sys.executable, "-P", "-m", "activity_service", "serve", "--store", store_url, "--port", port]
        with tempfile.TemporaryDirectory() as folder:
            environment = clean_environment((env or {}) | self.environment)
            api = SpawnedApi(list(map(str, (*command, *flags))), port, Path(folder, "log"), environment)
            try:
                await api.ready()
                yield api
            finally:
                await api.session.close()
                await api.kill()
                print(api.log)


CURRENT = Installation()


@pytest.fixture(scope="session")
async def release(request, tmp_path_factory, pytestconfig):
    """The first release's `Installation`, which xdist's workers share.

    For another: `parametrize("release", ["1.1"], indirect=True)`.
    """
    import fcntl  # Windows has none, and can still collect the tests.

    base, version = tmp_path_factory.getbasetemp(), getattr(request, "param", FIRST)
    folder = (base.parent if hasattr(pytestconfig, "workerinput") else base) / f"release-{version}"
    with folder.with_name(f"{folder.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            install(folder, version)
    installation, package = Installation(folder, version), folder / "activity_service"
    loaded = (await installation.python("-c", _WHERE)).splitlines()
    assert loaded == [str(package / "__init__.py"), str(package / "schema")]
    return installation


@pytest.fixture(scope="module", params=["sqlite", "cassandra"])
async def released_store_url(request, release, tmp_path_factory):
    """A store with the release's schema, which a module's tests share. It starts empty."""
    async with AsyncExitStack() as cleanup:
        if request.param == "sqlite":
            url = f"sqlite:///{tmp_path_factory.mktemp('released') / 'activity.db'}"
        else:
            url = await cleanup.enter_async_context(scratch_keyspace(request.getfixturevalue("cassandra_contact")))
        await release.command("migrate", "--store", url)
        yield url


def losses(old, new, at=""):
    """Where the JSON `new` lacks or changes a part of `old`. An object may gain members; a list keeps its length."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [
            loss
            for name, value in old.items()
            for loss in (losses(value, new[name], f"{at}/{name}") if name in new else [f"{at}/{name} is gone"])
        ]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [loss for index, value in enumerate(old) for loss in losses(value, new[index], f"{at}/{index}")]
    return [] if type(old) is type(new) and old == new else [f"{at} was {old!r}, and is {new!r}"]
