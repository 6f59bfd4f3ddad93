"""Running instances of the service, and a client for each."""

import asyncio
import json
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partialmethod

import aiohttp
import psutil
import pytest
from aiohttp import web
from yarl import URL

from activity_service.app import SERVICE
from tests.support.waiting import eventually

_ABSENT = object()


def _refuse_constant(name):
    raise ValueError(f"{name} is not JSON")


def _without_duplicates(pairs):
    members = dict(pairs)
    if len(members) < len(pairs):
        raise ValueError(f"an object repeats a name: {[name for name, _ in pairs]}")
    return members


@dataclass(frozen=True)
class Reply:
    status: int
    headers: Mapping[str, str]
    body: bytes

    @property
    def text(self):
        return self.body.decode()

    @cached_property
    def json(self):
        """Only UTF-8, with no byte-order mark, NaN, infinity or repeated name."""
        return json.loads(self.text, parse_constant=_refuse_constant, object_pairs_hook=_without_duplicates)

    def __repr__(self):
        return f"<Reply {self.status} {self.body[:600]!r}>"


def _encoded(document):
    return aiohttp.BytesPayload(json.dumps(document).encode(), content_type="application/json")


class Api:
    def __init__(self, url):
        self.url = url
        self.session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0), timeout=aiohttp.ClientTimeout(total=90)
        )

    async def request(self, method, path, *, json=_ABSENT, headers=None, key=None, **options):
        """`path` may be a whole URL, and a `yarl.URL` is sent as it is. `key` is sent as a bearer token."""
        url = path if isinstance(path, URL) or not path.startswith("/") else self.url + path
        headers = {**({"Authorization": f"Bearer {key}"} if key else {}), **(headers or {})}
        if json is not _ABSENT:
            options["data"] = _encoded(json)
        options.setdefault("allow_redirects", False)
        async with self.session.request(method, url, headers=headers, **options) as response:
            return Reply(response.status, response.headers, await response.read())

    def _send(self, method, path, **options):
        return self.request(method, path, **options)

    get = partialmethod(_send, "GET")
    head = partialmethod(_send, "HEAD")
    post = partialmethod(_send, "POST")
    put = partialmethod(_send, "PUT")
    patch = partialmethod(_send, "PATCH")
    delete = partialmethod(_send, "DELETE")


class ServedApi(Api):
    """An instance in the tests' own process."""

    def __init__(self, runner):
        super().__init__(f"http://127.0.0.1:{runner.addresses[0][1]}")
        self.app = runner.app
        self.service = runner.app.get(SERVICE)
        self._runner = runner

    @classmethod
    async def start(cls, runner):
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        return cls(runner)

    async def stop(self):
        """Calls in progress finish first, as they do on SIGTERM."""
        runner, self._runner = self._runner, None
        try:
            if runner:
                await runner.cleanup()
        finally:
            await self.session.close()


class SpawnedApi(Api):
    """An instance in a process of its own. `process` is a `subprocess.Popen`."""

    def __init__(self, command, port, log_file, env):
        super().__init__(f"http://127.0.0.1:{port}")
        self._log_file = log_file
        with log_file.open("wb") as log:
            self.process = subprocess.Popen(
                command,
                cwd=log_file.parent,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    @property
    def log(self):
        return self._log_file.read_text("utf-8", errors="replace")

    async def ready(self, status=200):
        await eventually(lambda: self._is_ready(status), timeout=60, every=0.05)

    async def _is_ready(self, status):
        if self.process.poll() is not None:
            pytest.fail(f"The service exited with {self.process.returncode}:\n{self.log}")
        try:
            return (await self.get("/readyz")).status == status
        except aiohttp.ClientError:
            return False

    async def exited(self, timeout=45):
        """Wait for the process to end, and return its exit code."""
        return await asyncio.to_thread(self.process.wait, timeout)

    async def stop(self):
        self.process.terminate()
        return await self.exited()

    async def kill(self):
        """Crash the process and its workers."""
        if self.process.poll() is None:
            workers = psutil.Process(self.process.pid).children(recursive=True)
            self.process.kill()
            for worker in workers:
                if worker.is_running():
                    worker.kill()
        return await self.exited()
