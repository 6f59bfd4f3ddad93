"""What a benchmark runs on: one Cassandra node, keyspaces, and processes on loopback."""

import asyncio
import os
import secrets
import socket
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import aiohttp
import msgspec
import psutil

from activity_service.store import Store
from activity_service.store.opening import migrate, open_store
from activity_service.tables import TABLES
from benchmarks import release
from benchmarks.keyspaces import drop_keyspace

ROOT = Path(__file__).parent.parent


class Refused(Exception):
    pass


@dataclass(frozen=True)
class Instance:
    url: str
    process: psutil.Process
    http: aiohttp.ClientSession
    key: str | None = None

    def within(self, namespace: str, key: str | None = None) -> "Instance":
        return replace(self, url=f"{self.url}/ns/{namespace}", key=key or self.key)

    async def call(self, method: str, path: str, body: object = None, headers: dict[str, str] | None = None) -> Any:
        """Any answer but a success ends the benchmark."""
        data = None if body is None else msgspec.json.encode(body)
        if self.key:
            headers = {"Authorization": f"Bearer {self.key}", **(headers or {})}
        async with self.http.request(method, self.url + path, data=data, headers=headers) as response:
            answer = await response.read()
        if response.status >= 300:
            raise Refused(f"{method} {path}: {response.status} {answer[:300]!r}")
        return msgspec.json.decode(answer) if answer else None

    async def stop(self) -> None:
        self.process.terminate()
        while self.process.status() != psutil.STATUS_ZOMBIE:
            await asyncio.sleep(0.1)

    @property
    def megabytes(self) -> float:
        return float(self.process.memory_info().rss) / 1e6

    @property
    def cpu_seconds(self) -> float:
        return float(sum(self.process.cpu_times()[:2]))


class Rig:
    """One measure's keyspaces and processes. `scale` shrinks every size and duration, for a quick look."""

    def __init__(self, contact: str, scale: float, http: aiohttp.ClientSession, cleanup: AsyncExitStack) -> None:
        self.scale = scale
        self.http = http
        self._contact = contact
        self._cleanup = cleanup
        self._releases: dict[str, Path] = {}

    def size(self, full: int) -> int:
        return max(1, round(full * self.scale))

    def node_process(self) -> psutil.Process:
        port = int(self._contact.rpartition(":")[2])
        for each in psutil.net_connections("tcp"):
            if each.pid and each.status == psutil.CONN_LISTEN and each.laddr and each.laddr.port == port:
                return psutil.Process(each.pid)
        raise Refused(f"No process of this user listens on port {port}, so the node's CPU can't be measured.")

    async def keyspace(self) -> str:
        url = self.new_url()
        await migrate(url, TABLES, wait=60)
        return url

    async def upgrade(self, url: str) -> None:
        await migrate(url, TABLES, wait=60)
        async with self.opened(url) as store:
            await store.raise_format()

    def new_folder(self) -> Path:
        return Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()))

    def new_file(self) -> str:
        return f"sqlite:///{self.new_folder()}/activity.db"

    def new_url(self) -> str:
        url = f"cassandra://{self._contact}/benchmark_{secrets.token_hex(4)}?replication=1"
        self._cleanup.push_async_callback(drop_keyspace, url, timeout=120)
        return url

    @asynccontextmanager
    async def opened(self, url: str) -> AsyncIterator[Store]:
        store = await open_store(url, TABLES)
        try:
            yield store
        finally:
            await store.close()

    async def service(self, store: str | None = None, *flags: str, root_key: str | None = None) -> Instance:
        port = free_port()
        options = ("--store", store or await self.keyspace(), "--port", str(port), "--log-level", "warning")
        return await self._start(port, "activity_service", "serve", *options, *flags, root_key=root_key)

    async def released(self, version: str, store: str, *flags: str) -> Instance:
        """It makes the store, with its own schema."""
        if (package := self._releases.get(version)) is None:
            package = self._releases[version] = self.new_folder() / "release"
            await asyncio.to_thread(release.install, package, version)
        port, options = free_port(), ("--store", store, "--log-level", "warning")
        migration = [sys.executable, "-m", "activity_service", "migrate", *options]
        await asyncio.to_thread(subprocess.check_output, migration, env=_environment(package))
        arguments = ("activity_service", "serve", *options, "--port", str(port), *flags)
        return await self._start(port, *arguments, package=package)

    async def output_of(self, *arguments: str, release: str = "") -> str:
        """The last line that a module prints."""
        command, environment = [sys.executable, "-m", *arguments], _environment(self._releases.get(release))
        output = await asyncio.to_thread(subprocess.check_output, command, cwd=ROOT, env=environment, text=True)
        return output.splitlines()[-1]

    async def baseline(self) -> Instance:
        port = free_port()
        return await self._start(port, "benchmarks.baseline", await self.keyspace(), str(port))

    async def _start(
        self, port: int, *arguments: str, package: Path | None = None, root_key: str | None = None
    ) -> Instance:
        environment = _environment(package) | ({"ACTIVITY_API_KEYS": f"admin:{root_key}"} if root_key else {})
        process = subprocess.Popen([sys.executable, "-m", *arguments], cwd=ROOT, env=environment)
        self._cleanup.push_async_callback(asyncio.to_thread, process.wait)
        self._cleanup.callback(process.terminate)
        instance = Instance(f"http://127.0.0.1:{port}", psutil.Process(process.pid), self.http, root_key)
        while process.poll() is None:
            with suppress(aiohttp.ClientError, Refused):
                await instance.call("GET", "/readyz")
                return instance
            await asyncio.sleep(0.1)
        raise Refused(f"{arguments[0]} exited with {process.returncode}")


def _environment(package: Path | None) -> dict[str, str]:
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("ACTIVITY_")}
    return inherited | ({"PYTHONPATH": str(package)} if package else {})


@asynccontextmanager
async def rig(contact: str, scale: float) -> AsyncIterator[Rig]:
    connector, patient = aiohttp.TCPConnector(limit=0), aiohttp.ClientTimeout()
    async with AsyncExitStack() as cleanup, aiohttp.ClientSession(connector=connector, timeout=patient) as http:
        yield Rig(contact, scale, http, cleanup)


@contextmanager
def cassandra_node() -> Iterator[str]:
    """With the commit log synced periodically, as on a node of a stock cluster."""
    with tempfile.TemporaryDirectory(prefix="activity-benchmark-") as folder:
        launcher = [sys.executable, str(ROOT / "scripts" / "cassandra")]
        up = [*launcher, "up", "--dir", folder, "--port", "9342", "--commitlog", "periodic"]
        try:
            yield subprocess.run(up, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()
        finally:
            subprocess.run([*launcher, "down", "--dir", folder], check=False)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])
