"""From rows to keys: writes again whatever an index lacks of the keys that its records have."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

import structlog
from prometheus_client import Counter

from activity_service.followers.followers import skipping
from activity_service.ledger.heads import Head
from activity_service.ledger.ledger import Ledger
from activity_service.runtime import Runtime
from activity_service.store import Delete, Put, Row

T = TypeVar("T")

log = structlog.get_logger()

RESTORED = Counter("activity_index_restored", "Keys that were missing, and were written again.")

PAGE = 20
"""How many rows to take at a time. Each may hold 1 MiB."""
_READ_AT_ONCE = 50


class Rebuild(Generic[T]):
    """A key is written at its row's stamp, so the delete of any later version still wins."""

    def __init__(
        self,
        runtime: Runtime,
        ledger: Ledger[T],
        puts_of: Callable[[T, int], list[Put]],
        announce: Callable[[list[Put]], Awaitable[None]] | None = None,
        checked: Callable[[Put], bool] = lambda _: True,
        weight_of: Callable[[T], int] = lambda _: 0,
    ) -> None:
        """`puts_of` gives an item's keys at a stamp. `announce` is told of keys once they are in the index.

        Keys that are not `checked` are taken to be there. `weight_of` gives the bytes that an item's keys take.
        """
        self._checked = checked
        self._weight_of = weight_of
        self._budgets = runtime.budgets
        self.table = ledger.kind.table
        self._runtime = runtime
        self._store = runtime.store
        self._ledger = ledger
        self._puts_of = puts_of
        self._announce = announce

    async def mend(self, rows: Sequence[Row]) -> int:
        """Returns how many keys were missing."""
        restored = sum(await asyncio.gather(*map(self._mend, rows)))
        if restored:
            RESTORED.inc(restored)
            log.info("Restored missing keys", table=self.table.name, keys=restored)
        return restored

    async def _mend(self, row: Row) -> int:
        subject = row[self.table.key[0]]
        with skipping("sweep", subject):
            head = self._ledger.parse(row)
            await self._budgets.pace(head.size)
            async with self._budgets.keys.cover(2 * self._weight_of(head.item) if head.item else 0):
                puts = self._puts(head)
                missing = await self._missing(list(filter(self._checked, puts)))
                restored = await self._restore(subject, head, missing) if missing else 0
                if self._announce:
                    await self._announce(puts)
                return restored
        return 0

    async def _restore(self, subject: str, head: Head[T], missing: list[Put]) -> int:
        await self._store.write(missing)
        hidden = {put.key for put in await self._missing(missing)}
        latest = await self._ledger.head(subject)
        if latest.stamp > head.stamp:  # It has moved on, and a transaction's deletes leave nothing to stop these puts.
            own = {put.key for put in self._puts_of(latest.item, latest.stamp)} if latest.item else set()
            outdated = [Delete(put.table, put.key, latest.stamp) for put in missing if put.key not in own]
            await self._store.write(outdated)
            hidden.update(each.key for each in outdated)
        if hidden.isdisjoint(put.key for put in self._puts(latest)):
            return len(missing) - len(hidden)
        # A delete that it never asked for hides the keys. A new stamp beats that.
        latest = await self._ledger.fence(subject, max(self._runtime.clock(), latest.stamp + 1), latest)
        again = [put for put in self._puts(latest) if put.key in hidden]
        await self._store.write(again)
        return len(missing) - len(hidden) + len(again)

    def _puts(self, head: Head[T]) -> list[Put]:
        item = self._ledger.visible(head, self._runtime.clock())
        return [] if item is None else self._puts_of(item, head.stamp)

    async def _missing(self, puts: list[Put]) -> list[Put]:
        missing: list[Put] = []
        for start in range(0, len(puts), _READ_AT_ONCE):
            group = puts[start : start + _READ_AT_ONCE]
            rows = await asyncio.gather(*(self._store.get(put.table, put.key) for put in group))
            missing += (put for put, row in zip(group, rows, strict=True) if row is None)
        return missing
