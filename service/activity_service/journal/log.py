"""The journal: one entry ahead of each swap, in the order of their stamps."""

import asyncio
import zlib
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import msgspec

from activity_service.journal import audit
from activity_service.journal.tables import JOURNAL
from activity_service.jsontext import dumps
from activity_service.runtime import Ending, Runtime
from activity_service.store import Bound, Key, Put, Row
from activity_service.store.namespaced import DEFAULT, qualified, unqualified
from activity_service.times import MINUTE, SECOND

_FORWARD = "forward"
_NO_SHARD = -1
_MINUTES_A_PROBE = 60
_PAGE = 200
_PIECE = 41  # A note is usually under 1 kB, but may have megabytes.
_MOST_BYTES = 1024 * 1024


@dataclass(frozen=True, slots=True)
class Entry:
    shard: int
    stamp: int
    write_id: str
    kind: str
    subject: str
    note: str
    committed: bool = False
    """False only says that it is not known to have been committed."""
    namespace: str = DEFAULT
    audit: str = ""
    """Its `Actions`, as JSON."""

    @property
    def key(self) -> Key:
        return self.shard, self.stamp // MINUTE, self.stamp, self.write_id

    @property
    def meant(self) -> "Entry":
        """The entry that a forward notice stands for. Any other stands for itself."""
        return msgspec.json.decode(self.note, type=Entry) if self.kind == _FORWARD else self


Settler = Callable[[Entry], Awaitable[bool]]
"""Ends an unconfirmed entry's doubt for good, cleans up after it, and says whether it was committed."""


class Journal:
    """All namespaces write to one journal."""

    def __init__(self, runtime: Runtime) -> None:
        self.settlers: dict[tuple[str, str], Settler] = {}
        """By namespace and kind."""
        self._runtime = runtime
        self._store = runtime.whole
        self._marks: list[Put] = []
        self._saving = Ending()
        self._retention = runtime.settings.journal_retention
        self._offset = zlib.crc32(runtime.instance.encode())

    def entry(
        self, stamp: int, write_id: str, kind: str, subject: str, note: str, namespace: str, audit: str = ""
    ) -> Entry:
        """A process writes to one shard at a time, so that concurrent entries share a partition and a statement."""
        shard = (self._offset + stamp // SECOND) % self._store.shards
        return Entry(shard, stamp, write_id, kind, subject, note, namespace=namespace, audit=audit)

    def announcement(self, entry: Entry) -> Put:
        values: Row = {"kind": entry.kind, "subject": qualified(entry.namespace, entry.subject), "note": entry.note}
        values |= {"audit": entry.audit} if entry.audit else {}
        return Put(JOURNAL, entry.key, values, entry.stamp, self._retention)

    def forward_notice(self, entry: Entry, now: int) -> Put:
        """A row that a fast clock has stamped sends its entries far ahead. This tells watchers of one at once."""
        return self.announcement(
            self.entry(now, entry.write_id, _FORWARD, entry.subject, dumps(entry), entry.namespace)
        )

    async def store_audit(self, entry: Entry) -> None:
        """For an entry that was committed."""
        if entry.audit:
            await self._store.write(audit.puts_of(entry.audit, entry.stamp, entry.write_id, self._runtime.clock()))

    def confirm(self, entry: Entry) -> None:
        """Nobody needs the mark before the settle time, so marks are saved up and share a statement."""
        if not self._marks:
            self._runtime.tasks.spawn(self._write_marks())
        self._marks.append(Put(JOURNAL, entry.key, {"committed": True}, entry.stamp, self._retention))

    async def probe(self) -> None:
        """Read, and write as every change does, but to a shard that nobody follows."""
        await self._store.ping()
        put = self.announcement(Entry(_NO_SHARD, 0, "", "probe", "", ""))
        await self._store.write([put._replace(stamp=self._runtime.clock(), ttl=60)])

    def stop_saving(self) -> None:
        self._saving.end("shutdown")

    async def _write_marks(self) -> None:
        await self._saving.wait(patience=self._runtime.settings.settle_time / 20)
        marks, self._marks = self._marks, []
        await self._store.write(marks)

    async def read(self, shard: int, after: int, until: int, limit: int) -> tuple[list[Entry], int]:
        """About `limit` of a shard's next entries, all from one minute, and the stamp up to which they are complete."""
        await self._store.barrier()
        minute = (after + 1) // MINUTE
        through = min(until, (minute + 1) * MINUTE - 1)
        rows: list[Row] = []
        size = 0
        slice_ = self._store.scan_all(
            JOURNAL,
            (shard, minute),
            start=Bound((after,), inclusive=False),
            end=Bound((through,)),
            page=min(limit + 1, _PIECE),
        )
        async for row in slice_:
            if (len(rows) >= limit or size > _MOST_BYTES) and row["stamp"] > rows[-1]["stamp"]:
                through = rows[-1]["stamp"]
                break
            rows.append(row)
            size += len(row["note"] or "")
        if not rows and through < until:
            through = await self._end_of_silence(shard, minute + 1, until)
        return _entries(rows), through

    async def read_across(self, after: int, until: int, *, hasty: bool = False) -> list[Entry]:
        """Every shard's entries in a short span of time. A `hasty` read may miss a transaction that is slow to sync."""
        if not hasty:
            await self._store.barrier()
        minutes, end = range((after + 1) // MINUTE, until // MINUTE + 1), Bound((until,))
        rows = await self._store.scan(
            JOURNAL, (range(self._store.shards), minutes), limit=_PAGE, start=Bound((after,), inclusive=False), end=end
        )
        for last in JOURNAL.cut_off(rows, _PAGE):
            rest = self._store.scan_all(JOURNAL, (last["shard"], last["minute"]), start=JOURNAL.after(last), end=end)
            rows += [row async for row in rest]
        return _entries(rows)

    async def silent_through(self, after: int, until: int) -> int:
        """A stamp up to which no shard has an entry later than `after`."""
        firsts = await asyncio.gather(*(self.read(shard, after, until, 1) for shard in range(self._store.shards)))
        return min(entries[0].stamp - 1 if entries else through for entries, through in firsts)

    async def _end_of_silence(self, shard: int, first: int, until: int) -> int:
        minutes = range(first, min(first + _MINUTES_A_PROBE, until // MINUTE + 1))
        rows = await self._store.scan(JOURNAL, (shard, list(minutes)), limit=1)
        return min(until, min((int(row["stamp"]) for row in rows), default=minutes.stop * MINUTE) - 1)


def _entries(rows: list[Row]) -> list[Entry]:
    """A confirmation outlives its entry by a moment, and is then a row without a kind."""
    return [_entry(row) for row in rows if row["kind"]]


def _entry(row: Row) -> Entry:
    namespace, subject = unqualified(row["subject"])
    place = row["shard"], row["stamp"], row["write_id"]
    return Entry(*place, row["kind"], subject, row["note"], bool(row["committed"]), namespace, row["audit"] or "")
