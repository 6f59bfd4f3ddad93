"""The route that lists a group's members."""

from functools import partial

from aiohttp import web
from msgspec import Raw

from activity_service.errors import Invalid
from activity_service.groups.roll import JOINED, PAGE, Roll, is_open
from activity_service.jsontext import encode
from activity_service.ledger.rows import ROWS_A_READ
from activity_service.runtime import Runtime
from activity_service.store import Bound, Row
from activity_service.times import CursorTime
from activity_service.tracking.api.routes import ONE, uuid_in
from activity_service.tracking.api.shapes import Request
from activity_service.tracking.api.views import show_to
from activity_service.tracking.deadlines import Deadlines
from activity_service.tracking.record import OUTCOMES
from activity_service.tracking.tracker import Tracker
from activity_service.web.access import READ
from activity_service.web.endpoints import Call, Endpoint
from activity_service.web.fields import Shape, Text, many
from activity_service.web.paging import PAGE_BYTES, PageParameters, Paging
from activity_service.web.replies import reply


class MemberList(Shape):
    items = many(Request, "This page's members.", required=True)
    next_cursor = Text("Pass it as `cursor` for the next page. Null on the last.")


class MemberParameters(PageParameters):
    outcome = many(Text("An outcome.", among=OUTCOMES, required=True), "Only members that ended so.")
    in_flight = Text("Only those that have not ended, or only those that have.", among=("true", "false"))
    brief = Text("Only `uuid` and `outcome`, which is quick. It lists all that are counted.", among=("true", "false"))


class GroupRoutes:
    def __init__(self, runtime: Runtime, tracker: Tracker, roll: Roll, deadlines: Deadlines) -> None:
        self._budgets = runtime.budgets
        self._tracker = tracker
        self._roll = roll
        self._deadlines = deadlines

    @Endpoint("GET", f"{ONE}/members", (READ,), {200: MemberList}, parameters=MemberParameters)
    async def members(self, call: Call) -> web.Response:
        """List a group's members, oldest first. Those that were deleted or have expired are only counted."""
        group = await self._tracker.read(uuid_in(call))
        if group.group is None:
            raise Invalid(f"uuid: {group.uuid} is no group, so it has no members.")
        wanted: set[str | None] = set(call.parameters.get("outcome") or (None, *OUTCOMES))
        if in_flight := call.parameters.get("in_flight"):
            wanted &= {None} if in_flight == "true" else set(OUTCOMES)
        if None not in wanted:
            await self._deadlines.catch_up()
        paging = Paging(call.parameters, ["members", group.uuid])
        find = self._find_brief if call.parameters.get("brief") == "true" else partial(self._find, call)
        async with self._budgets.replies.reserve(PAGE_BYTES):
            found = await find(group.life, wanted, paging.after(tuple[CursorTime, str]), paging.limit)
            return reply(paging.first(found, lambda each: each[0], lambda each: each[1]))

    async def _find_brief(
        self, group: str, wanted: set[str | None], after: tuple[int, str] | None, limit: int
    ) -> list[tuple[tuple[int, str], Raw]]:
        """As `_find`, but from the roll alone, so it is as far behind as the counts."""
        outcomes = {outcome or JOINED: outcome for outcome in wanted}
        found = list[tuple[tuple[int, str], Raw]]()
        async for rows in self._roll.pages(group, after and Bound(after, inclusive=False), PAGE + 1):
            for row in rows:
                if row["status"] in outcomes:
                    shown = {"uuid": row["uuid"], "outcome": outcomes[row["status"]]}
                    found.append(((row["born"], row["uuid"]), Raw(encode(shown))))
                    if len(found) > limit:
                        return found
        return found

    async def _find(
        self, call: Call, group: str, wanted: set[str | None], after: tuple[int, str] | None, limit: int
    ) -> list[tuple[tuple[int, str], Raw]]:
        """A page, and one more if there is one. `wanted` are outcomes, with None for those in flight."""
        found, size = list[tuple[tuple[int, str], Raw]](), 0
        async for rows in self._roll.pages(group, after and Bound(after, inclusive=False)):
            rows = [row for row in rows if _may_match(row, wanted)]
            for start in range(0, len(rows), ROWS_A_READ):
                for record in await self._roll.records(rows[start : start + ROWS_A_READ]):
                    if record and record.outcome in wanted:
                        found.append(((record.born, record.uuid), Raw(encode(show_to(call, record)))))
                        if len(found) > limit or size >= PAGE_BYTES:
                            return found
                        size += len(found[-1][1])
        return found


def _may_match(row: Row, wanted: set[str | None]) -> bool:
    return (None in wanted or row["ending"] is not None) if is_open(row) else row["status"] in wanted
