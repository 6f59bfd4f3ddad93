"""The tracker's calls."""

from dataclasses import dataclass

from activity_service.ledger.preconditions import ANY_VERSION, Precondition
from activity_service.tracking.api.shapes import Request
from activity_service.tracking.search.plan import Position
from activity_service.tracking.search.query import parse_query
from tests.simulation.stage import Operation, exchange, shown

_ALL = "/v1/requests"
_load = Request().read


@dataclass(frozen=True)
class Create(Operation):
    uuid: str
    body: dict
    replace: bool = False
    writes = True

    async def direct(self, service):
        record, made = await service.tracker.create(
            _load({"uuid": self.uuid, **self.body}), replace_holder=self.replace
        )
        return 201 if made else 200, shown(service, record)

    async def over_http(self, session):
        parameters = {"on_conflict": "replace"} if self.replace else {}
        return await exchange(session, "POST", _ALL, json={"uuid": self.uuid, **self.body}, params=parameters)


@dataclass(frozen=True)
class Read(Operation):
    uuid: str

    async def direct(self, service):
        return 200, shown(service, await service.tracker.read(self.uuid))

    async def over_http(self, session):
        return await exchange(session, "GET", f"{_ALL}/{self.uuid}")


@dataclass(frozen=True)
class Update(Operation):
    uuid: str
    body: dict
    if_match: int | None = None
    writes = True

    async def direct(self, service):
        edit = await service.tracker.edit(
            self.uuid, _load(self.body), _precondition(self.if_match), None, work_key=False
        )
        return 200, shown(service, edit.record)

    async def over_http(self, session):
        return await exchange(session, "PUT", f"{_ALL}/{self.uuid}", json=self.body, headers=_headers(self.if_match))


@dataclass(frozen=True)
class Delete(Operation):
    uuid: str
    if_match: int | None = None
    writes = True

    async def direct(self, service):
        return 204, await service.tracker.delete(self.uuid, _precondition(self.if_match))

    async def over_http(self, session):
        return await exchange(session, "DELETE", f"{_ALL}/{self.uuid}", headers=_headers(self.if_match))


@dataclass(frozen=True)
class Page(Operation):
    listing: int
    """The pages of one listing share this number."""
    query: tuple[tuple[str, str], ...]
    limit: int
    cursor: object = None

    async def direct(self, service):
        after = None
        if self.cursor:
            name, values, recency, uuid = self.cursor
            after = Position(name, tuple(values), recency, uuid)
        page = await service.finder.page(parse_query(self.query), self.limit, after)
        return 200, {"items": [shown(service, record) for record in page.records], "next_cursor": page.next}

    async def over_http(self, session):
        cursor = [("cursor", self.cursor)] if self.cursor else []
        return await exchange(session, "GET", _ALL, params=[*self.query, ("limit", self.limit), *cursor])


def _precondition(version):
    return ANY_VERSION if version is None else Precondition(frozenset([version]), must_exist=True)


def _headers(version):
    return {} if version is None else {"If-Match": f'"{version}"'}
