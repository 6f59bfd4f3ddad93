"""The roll of a group: a row for each member, which outlives the member.

A member writes its row, then reads the group, and then commits. Whoever ends a group sees it closed, and then reads the
rows. So one of the two sees the other. A row gets its `status` only after the commit, at once and again from the
journal. Until then it is in doubt, and the member's own record decides.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable, Sequence

from activity_service.groups.tables import MEMBER
from activity_service.journal.checkpoints import read_through
from activity_service.ledger.heads import Head
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.rows import ROWS_A_READ
from activity_service.runtime import Runtime
from activity_service.store import Bound, Key, Put, Row
from activity_service.tracking import grouping
from activity_service.tracking.notes import MemberEvent
from activity_service.tracking.record import CANCELED, OUTCOMES, Record, life, uuid_of

MAX_MEMBERS = 500_000
REFUSED, JOINED = "refused", "joined"
_RANKS = {REFUSED: 1, JOINED: 2, **dict.fromkeys(OUTCOMES, 3)}
PAGE = 1000


def status_put(group: str, born: int, uuid: str, status: str, had_secrets: bool = False) -> Put:
    """Its stamp is the status's rank, so a member ends once, and a late writer can't bring it back."""
    return Put(MEMBER, (group, born, uuid), {"status": status, "had_secrets": had_secrets}, born + _RANKS[status])


def is_open(row: Row) -> bool:
    """It may be of a member in flight."""
    return row["status"] in (None, JOINED)


class Roll:
    def __init__(self, runtime: Runtime, requests: Ledger[Record]) -> None:
        self._runtime = runtime
        self._store = runtime.store
        self._requests = requests

    async def read(self, group: str) -> Record | None:
        record = await self._requests.read(uuid_of(group))
        return record if record and record.life == group else None

    async def open_to(self, parent: str) -> Record:
        record, group = grouping.check_open(parent, await self._requests.read(parent))
        if group.members.total >= MAX_MEMBERS:
            raise grouping.GroupClosed(
                f"parent: the group has {MAX_MEMBERS:,} members, which is the limit. Start another."
            )
        return record

    def puts_ahead(self, uuid: str, event: MemberEvent, write_id: str, stamp: int) -> list[Put]:
        """`ending` is only a hint. With it, a list of failures finds a member whose `status` is still to come."""
        values = ({"write_id": write_id} if event.joins else {}) | ({"ending": event.outcome} if event.outcome else {})
        return [Put(MEMBER, (event.group, event.born, uuid), values, stamp)]

    async def confirm_open(self, group: str) -> None:
        grouping.check_open(uuid_of(group), await self.read(group))

    async def adopt(self, record: Record) -> None:
        """Enter a request that came from an export."""
        if record.membership:
            status, had_secrets = record.outcome or JOINED, bool(record.work and record.work.had_secrets)
            await self._store.write(
                [status_put(record.membership.group, record.born, record.uuid, status, had_secrets)]
            )

    async def outcome_of(self, group: str, member: str) -> str | None:
        uuid, _, born = member.partition(":")
        row = await self._store.get(MEMBER, (group, int(born), uuid))
        status = (await self.settled([row]))[0][0] if row else CANCELED
        return None if status == JOINED else status

    async def stop(self, group: str, cause: str) -> None:
        await self._requests.change(
            uuid_of(group), lambda found, _: grouping.stop(found, cause) if found and found.life == group else found
        )

    async def pages(self, group: str, start: Bound | None = None, size: int = PAGE) -> AsyncIterator[list[Row]]:
        while rows := await self._store.scan(MEMBER, (group,), limit=size, start=start):
            yield rows
            if len(rows) < size:
                return
            start = MEMBER.after(rows[-1])

    async def records(self, rows: Sequence[Row]) -> list[Record | None]:
        """For a few rows."""
        heads = await self._requests.heads([row["uuid"] for row in rows])
        return [await self._member(row, heads[row["uuid"]]) for row in rows]

    async def settled(self, rows: Sequence[Row]) -> list[tuple[str, Record | None]]:
        """Each row's true status, which is stored too, and its member if that was read. A member in doubt is fenced."""
        found: dict[Key, tuple[str, Record | None]] = {MEMBER.key_of(row): (row["status"], None) for row in rows}
        unsure = list(filter(is_open, rows))
        for start in range(0, len(unsure), ROWS_A_READ):
            some = unsure[start : start + ROWS_A_READ]
            heads = await self._requests.heads([row["uuid"] for row in some])
            answers = await asyncio.gather(*(self._settle(row, heads[row["uuid"]]) for row in some))
            found |= zip(map(MEMBER.key_of, some), answers, strict=True)
            await self._store.write(list(_news(some, answers)))
        return list(found.values())

    async def _member(self, row: Row, head: Head[Record]) -> Record | None:
        record = await self._requests.current(row["uuid"], head)
        is_own = record and record.born == row["born"] and record.membership and record.membership.group == row["life"]
        return record if is_own else None

    async def _settle(self, row: Row, head: Head[Record]) -> tuple[str, Record | None]:
        if row["status"] is None:
            head = await self._requests.fence(row["uuid"], row["born"], head)
        if record := await self._member(row, head):
            return record.outcome or JOINED, record
        if head.item and head.item.life == life(row["uuid"], row["born"]) and head.item.outcome:
            return head.item.outcome, None  # It has expired, but its row is still there.
        if row["status"] is None and row["write_id"] not in head.lineage:
            return REFUSED, None
        # It is gone, and the journal will tell how it ended. If that part of the journal was lost, the hint must do.
        if await read_through(self._store) < head.stamp:
            return JOINED, None
        again = await self._store.get(MEMBER, MEMBER.key_of(row)) or row
        return (again["ending"] or CANCELED) if is_open(again) else again["status"], None


def _news(rows: Iterable[Row], answers: Iterable[tuple[str, Record | None]]) -> Iterable[Put]:
    for row, (status, record) in zip(rows, answers, strict=True):
        if status != row["status"]:
            had_secrets = bool(record and record.work and record.work.had_secrets)
            yield status_put(row["life"], row["born"], row["uuid"], status, had_secrets)
