"""An upgrade is unfinished for as long as an older release may run on the store. Until then, nothing new is stored."""

import asyncio
from contextlib import suppress

import structlog
from prometheus_client import Gauge

from activity_service.errors import SetupError, Unavailable
from activity_service.followers.followers import FOLLOWER
from activity_service.followers.leases import LEASE_TIME
from activity_service.followers.tables import MEMBER
from activity_service.runtime import Runtime, cancel, repeat
from activity_service.store import Delete, Put, Store
from activity_service.times import SECOND

log = structlog.get_logger()

UNFINISHED = Gauge("activity_upgrade_unfinished", "1 until `migrate --finish` has run.", multiprocess_mode="livemax")

_INSTANCE = "instance"
_LOOK_EVERY = 2.0
_PUBLISH_EVERY = 10.0
_PUBLISHED_FOR = 30


class Upgrade:
    """An instance's part: it publishes its own format for a later release's `--finish`, and notices that of its own."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._store = runtime.whole
        self._key = _INSTANCE, runtime.instance
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        with suppress(Unavailable):
            await self._publish()
        UNFINISHED.set(not self._store.is_upgraded)
        self._tasks = [self._runtime.tasks.spawn(work) for work in (self._keep_publishing(), self._await_finish())]

    async def stop(self) -> None:
        await cancel(*self._tasks)
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(1):
                await self._store.write([Delete(MEMBER, self._key, self._runtime.clock())])

    async def _publish(self) -> None:
        values = {"until": 0, "format": self._store.latest_format}
        await self._store.write([Put(MEMBER, self._key, values, self._runtime.clock(), _PUBLISHED_FOR)])

    async def _keep_publishing(self) -> None:
        await asyncio.sleep(_PUBLISH_EVERY)
        await repeat("publishing", _PUBLISH_EVERY, self._publish)

    async def _await_finish(self) -> None:
        if self._store.is_upgraded:
            return
        log.warning("The upgrade is unfinished. Once no older instance runs, run `activity-service migrate --finish`")
        while not self._store.is_upgraded:
            await asyncio.sleep(_LOOK_EVERY * self._runtime.tick_scale)
            with suppress(Unavailable):
                self._store.format = await self._store.read_format()
        UNFINISHED.set(0)
        log.info("The upgrade is finished")


async def finish(store: Store) -> None:
    """A follower's row outlives a crash by a minute. So one counts as running only if it is seen to renew that row."""
    first = await _older(store, FOLLOWER)
    running = list(await _older(store, _INSTANCE))
    for _ in range(2 * LEASE_TIME // SECOND if first else 0):
        if running:
            break
        await asyncio.sleep(0.5)
        running = [name for name, until in (await _older(store, FOLLOWER)).items() if until != first.get(name)]
    if running:
        raise SetupError(f"An older release is running on the store ({', '.join(running)}). Upgrade it, and try again.")
    await store.raise_format()


async def _older(store: Store, role: str) -> dict[str, int]:
    rows = store.scan_all(MEMBER, (role,))
    return {row["id"]: row["until"] async for row in rows if (row["format"] or 0) < store.latest_format}
