"""Stores a request's log apart from its record, so that writing it changes no version.

A log is a record of its own, with the latest lines in it. So the swap that appends a line also gives it its number.
The next append first writes those lines out as *chunks*. A chunk therefore holds only what was committed, and whoever
writes it writes the same.
"""

import asyncio
import hashlib
import itertools
from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import suppress
from weakref import WeakValueDictionary

import msgspec
from msgspec.structs import replace

from activity_service.errors import Unavailable
from activity_service.journal.log import Journal
from activity_service.jsontext import dumps
from activity_service.ledger.kinds import Effects, Step
from activity_service.ledger.ledger import Ledger, Overtaken
from activity_service.ledger.plain import Plain, PlainKind
from activity_service.memory.budgets import MIB
from activity_service.request_logs.lines import Line
from activity_service.request_logs.tables import CALL, CHUNK, CHUNK_SIZES, LOG
from activity_service.runtime import Runtime
from activity_service.store import Bound, Delete, Put, Row, Table
from activity_service.times import DAY, SECOND
from activity_service.tracking.record import Record, uuid_of

FRONT_BYTES = 2 * MIB
_SMALLEST_CHUNK, _LARGEST_CHUNK = 4096, 32 * 1024
_TRIM_BYTES = 256 * 1024
_CHUNKS_A_READ = 32
_PATIENCE = 10 * SECOND

read_lines = msgspec.json.Decoder(list[Line]).decode


class Log(Plain, frozen=True, kw_only=True):
    life: str
    count: int = 0
    size: int = 0
    """Of the lines after `gap_end`."""
    latest: tuple[Line, ...] = ()
    calls: tuple[str, ...] = ()
    """The digests of the ids with which `latest` came."""
    gap_start: int = 0
    gap_end: int = 0
    """The lines after the one number, up to the other, are dropped."""

    @property
    def in_chunks(self) -> int:
        return self.count - len(self.latest)

    @property
    def dropped(self) -> int:
        return self.gap_end - self.gap_start


class _Logs(PlainKind[Log]):
    name = "log"
    table = LOG
    item_type = Log

    def worth_keeping(self, item: Log) -> bool:
        return False

    def effects(self, subject: str, steps: Sequence[Step[Log]], stamp: int) -> Effects:
        before, after = steps[0].before, steps[-1].after
        return _WriteOut(before, stamp) if before and after and after.in_chunks > before.in_chunks else Effects()


class _WriteOut(Effects):
    def __init__(self, log: Log, stamp: int) -> None:
        self._log = log
        self._stamp = stamp

    def puts(self, entry: Put) -> list[Put]:
        log = self._log
        calls = (Put(CALL, (log.life, call), {}, self._stamp, DAY // SECOND) for call in log.calls)
        return [entry, *calls, *chunk_puts(log.life, log.in_chunks, log.latest)]


def chunk_puts(life: str, before: int, lines: Sequence[Line]) -> Iterator[Put]:
    """For the lines after number `before`. The stamp is the lowest, so that a late writer undoes no delete."""
    start = size = 0
    for end, line in enumerate(lines, 1):
        if (size := size + line.size) >= _LARGEST_CHUNK or end == len(lines):
            yield Put(CHUNK, (life, before + end), {"size": size, "document": dumps(lines[start:end])}, 1)
            start, size = end, 0


class Logs:
    def __init__(self, runtime: Runtime, journal: Journal, requests: Ledger[Record]) -> None:
        self.ledger = Ledger(runtime, journal, _Logs())
        self._runtime = runtime
        self._store = runtime.store
        self._requests = requests
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def read(self, life: str) -> Log:
        return await self.ledger.read(life) or Log(life=life)

    async def append(self, life: str, lines: Sequence[Line], call_id: str | None) -> Log:
        """Appends in one process go one by one, since a fold of several could be too large for a row."""
        call = None if call_id is None else hashlib.sha256(call_id.encode()).hexdigest()[:16]
        is_overdue = self._runtime.countdown(_PATIENCE)
        async with self._turns.setdefault(life, asyncio.Lock()):
            for attempt in itertools.count():
                if is_overdue():
                    break
                with suppress(Overtaken):
                    return await self._try(life, lines, call)
                await self._runtime.pause(attempt)
        raise Unavailable("Too many are writing to this log at once. Try again.")

    async def lines(self, log: Log, after: int) -> AsyncGenerator[tuple[int, Line]]:
        """Those that are kept, with their numbers."""
        for first, last in ((after, log.gap_start), (max(after, log.gap_end), log.in_chunks)):
            start, end, step = Bound((first,), inclusive=False), Bound((last,)), 2
            while first < last and (
                rows := await self._store.scan(CHUNK, (log.life,), limit=step, start=start, end=end)
            ):
                for row in rows:
                    lines = read_lines(row["document"])
                    for number, line in enumerate(lines, row["last"] - len(lines) + 1):
                        if number > first:
                            yield number, line
                first, start, step = rows[-1]["last"], CHUNK.after(rows[-1]), min(4 * step, _CHUNKS_A_READ)
        for number, line in enumerate(log.latest, log.in_chunks + 1):
            if number > after:
                yield number, line

    async def sweep(self, table: Table, rows: list[Row]) -> None:
        """Remove what belongs to requests that are gone. An expired one's row, and so its log, stays about a day."""
        lives = list(dict.fromkeys(row["life"] for row in rows))
        heads, now = await self._requests.heads(list(map(uuid_of, lives))), self._runtime.clock()
        present = {head.item.life for head in heads.values() if head.item}
        gone = [row for row in rows if row["life"] not in present]
        if table is CHUNK_SIZES:
            await self._store.write([Delete(CHUNK, CHUNK.key_of(row), now) for row in gone])
        else:
            await asyncio.gather(*(self.ledger.change(row["life"], lambda *_: None) for row in gone))

    async def _try(self, life: str, lines: Sequence[Line], call: str | None) -> Log:
        head = await self.ledger.head(life)
        log = head.item or Log(life=life)
        if not lines or call in log.calls or (call and await self._store.get(CALL, (life, call))):
            return log
        new, dropped = await self._trimmed(_appended(log, lines, call))
        await self.ledger.change(life, lambda *_: new, head=head, tied=True)
        with suppress(Unavailable):  # No reader looks at them, and they go with the rest of the log.
            await self._store.write([Delete(CHUNK, (life, last), self._runtime.clock()) for last in dropped])
        return new

    async def _trimmed(self, log: Log) -> tuple[Log, list[int]]:
        """Without the chunks that are neither in its front nor among its latest; and their keys."""
        kept, front = self._runtime.settings.request_log_size * MIB, 0 if log.gap_end else FRONT_BYTES
        if log.size < front + kept + _TRIM_BYTES:
            return log, []
        original, dropped = log, []
        async for row in self._store.scan_all(CHUNK_SIZES, (log.life,), start=Bound((log.gap_end + 1,)), page=100):
            if log.size - row["size"] < kept:
                break
            log = replace(log, size=log.size - row["size"], gap_end=row["last"])
            if front > 0:
                log, front = replace(log, gap_start=row["last"]), front - row["size"]
            else:
                dropped.append(row["last"])
        return (log, dropped) if front <= 0 else (original, [])


def _appended(log: Log, lines: Sequence[Line], call: str | None) -> Log:
    if sum(line.size for line in log.latest) >= _SMALLEST_CHUNK:
        log = replace(log, latest=(), calls=())
    size, calls = log.size + sum(line.size for line in lines), (*log.calls, call) if call else log.calls
    return replace(log, count=log.count + len(lines), size=size, latest=(*log.latest, *lines), calls=calls)
