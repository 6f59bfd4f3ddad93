"""Runs the failed members of a group again, in a new group that the service fills."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

from msgspec.structs import replace

from activity_service.errors import Conflict, Invalid, OverLimit, TooLarge
from activity_service.groups.roll import JOINED, Roll, is_open
from activity_service.jsontext import JsonObject
from activity_service.ledger.rows import ROWS_A_READ
from activity_service.queues.retries import SecretsErased, is_retryable, terms_of, uuid_of_retry
from activity_service.store import Row
from activity_service.tracking import rules
from activity_service.tracking.record import CANCELED, FAILED, Group, Record, uuid_of
from activity_service.tracking.tracker import Tracker

_SETTINGS = ("max_running", "stop_after", "tolerate", "seal_within")


class GroupRetries:
    def __init__(self, tracker: Tracker, roll: Roll) -> None:
        self._tracker = tracker
        self._roll = roll

    async def terms(self, original: Record, secrets: JsonObject | None) -> JsonObject:
        """The body of the new group's POST."""
        async for rows in self._roll.pages(original.life):
            for some in _few_at_a_time([row for row in rows if is_open(row) or row["had_secrets"]]):
                if any(status == JOINED for status, _ in await self._roll.settled(some)):
                    raise Conflict("A member of the group is still in flight. Try again soon.", code="not_retryable")
                if secrets is None and any(each.work and each.work.had_secrets for each in await self._due(some)):
                    raise SecretsErased
        settings = {name: getattr(original.group, name) for name in _SETTINGS}
        return terms_of(original) | {"group": settings | {"source": original.life, "secrets": secrets}}

    async def add(self, retry: Record, group: Group, rows: Sequence[Row]) -> None:
        """Add the retries of these rows of its source. Those for one entity keep their order."""
        secrets = {} if group.secrets is None else {"secrets": group.secrets}

        async def add_in_turn(members: list[Record]) -> None:
            for member in members:
                own = {"uuid": uuid_of_retry(member), "retry_of": member.uuid, "parent": retry.uuid}
                try:
                    await self._tracker.commit(self._tracker.draft(terms_of(member) | own | secrets, wait=True))
                except Conflict as conflict:
                    if conflict.code != "uuid_in_use":  # Which says that someone has retried it meanwhile.
                        raise
                except (Invalid, OverLimit, TooLarge) as refusal:
                    error = {"code": refusal.code, "message": f"{member.uuid} can't be retried. {refusal.detail}"}
                    await self._change(retry.life, partial(_failed, error))

        for some in _few_at_a_time([row for row in rows if row["status"] in (FAILED, CANCELED)]):
            lanes: dict[object, list[Record]] = defaultdict(list)
            for member in await self._due(some):
                lanes[member.indexing.entity or member.uuid].append(member)
            await asyncio.gather(*map(add_in_turn, lanes.values()))

    async def seal(self, retry: str) -> None:
        await self._change(retry, _sealed)

    async def _change(self, retry: str, rule: Callable[[Record, Group, int], Record]) -> None:
        def while_filling(found: Record | None, now: int) -> Record | None:
            group = found.group if found and found.life == retry else None
            return rule(found, group, now) if found and group and group.source else found

        await self._tracker.ledger.change(uuid_of(retry), while_filling)

    async def _due(self, rows: Sequence[Row]) -> list[Record]:
        """The members that can be retried, and have not been."""
        members = {uuid_of_retry(each): each for each in await self._roll.records(rows) if each and is_retryable(each)}
        heads = await self._tracker.ledger.heads(list(members))
        return [member for successor, member in members.items() if heads[successor].item is None]


def _sealed(record: Record, group: Group, now: int) -> Record:
    return replace(record, group=replace(group, sealed=True, source=None, secrets=None))


def _failed(error: JsonObject, record: Record, group: Group, now: int) -> Record:
    return rules.finish(record, now, FAILED, error=error)


def _few_at_a_time(rows: list[Row]) -> list[list[Row]]:
    return [rows[start : start + ROWS_A_READ] for start in range(0, len(rows), ROWS_A_READ)]
