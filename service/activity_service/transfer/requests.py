"""Reads the requests of a live store in an order that keeps its lines and groups whole.

Each request is read at another moment. So those that can still change a line or a count are held back, and read again
at the end: after their groups, and after the groups' rolls.
"""

from collections.abc import AsyncIterator
from typing import Literal

import msgspec
from msgspec import Struct

from activity_service.features import Features
from activity_service.groups.roll import is_open
from activity_service.groups.tables import MEMBER
from activity_service.service import Service
from activity_service.store import Row
from activity_service.times import MINUTE, CursorTime
from activity_service.tracking.ids import require_uuid
from activity_service.tracking.index.keys import slots_of
from activity_service.tracking.record import CANCELED, ENTITY, OUTCOMES, Record


class Member(Struct, frozen=True, omit_defaults=True):
    """How a member ended. Its request may be gone."""

    group: str
    born: CursorTime
    uuid: str
    outcome: Literal["succeeded", "failed", "canceled"]
    had_secrets: bool = False

    def __post_init__(self) -> None:
        uuid, _, born = self.group.partition(":")
        if (require_uuid(uuid), require_uuid(self.uuid)) != (uuid, self.uuid) or not born.isdecimal():
            raise ValueError("it names no member of a group")


class _HeldBack:
    """The part of one namespace."""

    def __init__(self, features: Features, recent: int) -> None:
        self._features = features
        self._requests = features.tracker.ledger
        self._recent = recent
        self._places: dict[str, int] = {}
        self._unended: dict[tuple[int, str], Row] = {}

    def takes(self, record: Record) -> bool:
        is_in_line = record.in_flight and (record.exclusive or record.concurrency or record.membership)
        if is_in_line or (record.membership and record.born > self._recent):
            self._places[record.uuid] = record.blocked.place if record.blocked and record.blocked.by == ENTITY else -1
        return record.uuid in self._places

    def member_in(self, row: Row) -> Member | None:
        if row["born"] > self._recent:  # The walk of the requests may have missed it.
            self._places.setdefault(row["uuid"], -1)
        if is_open(row):
            self._unended[row["born"], row["uuid"]] = row
        return _member(row, row["status"])

    async def rest(self) -> AsyncIterator[Record | Member]:
        async for record in self._records():
            self._unended.pop((record.born, record.uuid), None)
            yield record
        for row in self._unended.values():
            if member := await self._if_gone(row):
                yield member

    async def _records(self) -> AsyncIterator[Record]:
        """An entity's line is read from its end. If one then holds the entity, those before it have ended."""
        holders = []
        for uuid in sorted(self._places, key=self._places.__getitem__, reverse=True):
            if (record := await self._read(uuid)) and any(slots_of(record).values()):
                holders.append(record)
            elif record:
                yield record
        listed: dict[str, tuple[str, ...]] = {}
        for line in {line for record in holders for line in slots_of(record)}:
            listed[line] = await self._features.tracker.slots.holders(line)
        for record in holders:
            # One that its line no longer lists has ended since, and its slot may be another's in this file.
            is_current = all(record.life in listed[line] for line, holds in slots_of(record).items() if holds)
            if again := record if is_current else await self._read(record.uuid):
                yield again

    async def _read(self, uuid: str) -> Record | None:
        return (await self._requests.head(uuid)).item

    async def _if_gone(self, row: Row) -> Member | None:
        head = await self._requests.head(row["uuid"])
        if head.item and head.item.born == row["born"]:
            return _member(row, head.item.outcome)
        row = await self._features.runtime.store.get(MEMBER, MEMBER.key_of(row)) or row
        if row["status"] is None and row["write_id"] not in head.lineage:
            return None
        return _member(row, (row["ending"] or CANCELED) if is_open(row) else row["status"])


async def in_safe_order(
    service: Service, records: AsyncIterator[tuple[str, Record]], rolls: AsyncIterator[tuple[str, Row]]
) -> AsyncIterator[tuple[str, Record | Member]]:
    held: dict[str, _HeldBack] = {}
    recent = service.runtime.clock() - MINUTE

    def held_in(namespace: str) -> _HeldBack:
        return held.get(namespace) or held.setdefault(namespace, _HeldBack(service.of(namespace), recent))

    async for namespace, record in records:
        if not held_in(namespace).takes(record):
            yield namespace, record
    async for namespace, row in rolls:
        if member := held_in(namespace).member_in(row):
            yield namespace, member
    for namespace, part in held.items():
        async for item in part.rest():
            yield namespace, item


def _member(row: Row, status: str | None) -> Member | None:
    if status not in OUTCOMES:
        return None
    return msgspec.convert(
        row | {"group": row["life"], "outcome": status, "had_secrets": bool(row["had_secrets"])}, Member
    )
