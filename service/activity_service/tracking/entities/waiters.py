"""Reads a line: the requests that wait for an entity or for a slot, in the order of their places."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from activity_service.jsontext import encode
from activity_service.ledger.heads import Head
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.rows import ROWS_A_READ
from activity_service.runtime import Runtime
from activity_service.store import Bound, Delete, Row
from activity_service.tracking.index.keys import IndexKey, keying_of, timer_keys, timer_value
from activity_service.tracking.record import INITIATED, Record
from activity_service.tracking.tables import REQUEST_INDEX

Order = tuple[int, int, str]
HOLDING = -1


class Waiters:
    def __init__(self, runtime: Runtime, ledger: Ledger[Record]) -> None:
        self._runtime = runtime
        self._store = runtime.store
        self._ledger = ledger

    async def entries(
        self, line: str, start: Bound | None, step: int
    ) -> AsyncGenerator[tuple[Row, Head[Record], Record | None]]:
        """Each key with its row, and with the request if that is waiting there. Stale keys are removed on the way."""
        while keys := await self._store.scan(REQUEST_INDEX, partition_of(line), limit=step, start=start):
            heads = await self._ledger.heads(list({key["uuid"]: None for key in keys}))
            for key in keys:
                head, place = heads[key["uuid"]], REQUEST_INDEX.key_of(key)
                is_own = place in self.keys_of(head.item, line)
                if not is_own and key["stamp"] <= head.stamp:
                    self._runtime.tasks.spawn(self._store.write([Delete(REQUEST_INDEX, place, head.stamp)]))
                record = await self._ledger.current(key["uuid"], head) if is_own else None
                yield key, head, record if record and record.blocked else None
            if len(keys) < step:
                return
            start, step = REQUEST_INDEX.after(keys[-1]), min(4 * step, ROWS_A_READ)

    async def page(self, line: str, after: Order | None, limit: int, room: int) -> list[Record]:
        """Those after one's `order_of`: a page of them, and two more if there are that many."""
        start = Bound((timer_value(after[0]), *after[1:]), inclusive=False) if after and after[0] > HOLDING else None
        waiting: list[Record] = []
        async with aclosing(self.entries(line, start, 8)) as entries:
            async for _, _, record in entries:
                if record:
                    waiting.append(record)
                    if len(waiting) > limit + 1 or room < 0:
                        break
                    room -= len(encode(record))
        return waiting

    def keys_of(self, record: Record | None, line: str) -> list[IndexKey]:
        keying = keying_of(record)
        timers = timer_keys(record.uuid, keying, self._store.shards) if record and keying else ()
        return [key for key in timers if key.key_name == line]


def order_of(wait: str, record: Record) -> Order:
    if record.blocked and record.blocked.by == wait:
        return record.blocked.place, -record.created, record.uuid
    return HOLDING, record.born, record.uuid


def partition_of(line: str) -> tuple[str, int, int, int]:
    return line, INITIATED, 0, 0
