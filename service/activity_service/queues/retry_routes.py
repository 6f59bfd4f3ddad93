"""The route that says what became of many failures at once. A request doesn't name its retry."""

from collections.abc import Sequence
from typing import NamedTuple

from aiohttp import web

from activity_service.errors import Invalid, OverLimit, quoted
from activity_service.jsontext import JsonObject
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.rows import ROWS_A_READ
from activity_service.queues.retries import is_retryable, uuid_of_retry
from activity_service.times import format_time
from activity_service.tracking.ids import UUID_FORM, read_uuid
from activity_service.tracking.record import STATUSES, Record
from activity_service.web.access import READ
from activity_service.web.endpoints import Call, Endpoint
from activity_service.web.fields import Shape, Text, Time, Whole
from activity_service.web.paging import page_of
from activity_service.web.replies import reply

MOST_ASKED = 100
MOST_FOLLOWED = 50


class RetryParameters(Shape):
    of = Text(f"The uuids of up to {MOST_ASKED} requests, with commas between.", required=True)


class LatestRetry(Shape):
    of = Text("The request that was asked about.", required=True)
    retries = Whole(f"Its retry, that one's and so on. At most {MOST_FOLLOWED} are followed.", 1, MOST_FOLLOWED)
    uuid = Text("Of the last of those.", required=True)
    status = Text("Of the last of those.", among=STATUSES, required=True)
    created = Time("Of the last of those.", required=True)


class _Link(NamedTuple):
    """All that is kept of a record, which may be large."""

    shown: JsonObject
    successor: str | None


class RetryRoutes:
    def __init__(self, ledger: Ledger[Record]) -> None:
        self._ledger = ledger

    @Endpoint("GET", "/v1/retries", (READ,), {200: page_of(LatestRetry)}, parameters=RetryParameters)
    async def latest(self, call: Call) -> web.Response:
        """Find the latest retry of each of some requests. Those that have none are left out."""
        asked = wanted = _uuids_in(call.parameters["of"])
        links: dict[str, _Link] = {}
        for _ in range(MOST_FOLLOWED + 1):
            found = await self._read(wanted, call.clock())
            links |= found
            wanted = [link.successor for link in found.values() if link.successor and link.successor not in links]
        return reply({"items": [latest for uuid in asked if (latest := _latest(uuid, links))], "next_cursor": None})

    async def _read(self, uuids: Sequence[str], now: int) -> dict[str, _Link]:
        links = {}
        for start in range(0, len(uuids), ROWS_A_READ):
            for uuid, head in (await self._ledger.heads(uuids[start : start + ROWS_A_READ])).items():
                if record := await self._ledger.current(uuid, head):
                    shown = {"uuid": uuid, "status": record.status(now), "created": format_time(record.created)}
                    links[uuid] = _Link(shown, uuid_of_retry(record) if is_retryable(record) else None)
        return links


def _uuids_in(text: str) -> list[str]:
    if (count := text.count(",") + 1) > MOST_ASKED:
        raise OverLimit(f"of: it names {count:,} requests, and the limit is {MOST_ASKED}. Split the call.")
    uuids = []
    for each in text.split(","):
        if (uuid := read_uuid(each)) is None:
            raise Invalid(f"of: {quoted(each)} {UUID_FORM}.")
        uuids.append(uuid)
    return list(dict.fromkeys(uuids))


def _latest(uuid: str, links: dict[str, _Link]) -> JsonObject | None:
    link, retries = links.get(uuid), 0
    while link and link.successor in links and retries < MOST_FOLLOWED:
        link, retries = links[link.successor], retries + 1
    return {"of": uuid, "retries": retries, **link.shown} if link and retries else None
