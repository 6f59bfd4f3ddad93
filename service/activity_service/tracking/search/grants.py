"""Which requests a user token may read."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from activity_service.errors import Invalid, Problem
from activity_service.tracking.ids import read_uuid
from activity_service.tracking.index.definitions import RECORD_FIELDS, path_of
from activity_service.tracking.record import IN_PROGRESS, INITIATED
from activity_service.tracking.search.query import OWN_FIELDS, Query, parse_query
from activity_service.web.endpoints import parse_parameters
from activity_service.web.tokens import Token


def may_read_request(token: Token, uuid: str) -> bool:
    spellings = (pattern.removeprefix("request:") for pattern in token.topics if pattern.startswith("request:"))
    return token.may_read(f"request:{uuid}") or uuid in map(read_uuid, spellings)


def may_query(token: Token, query: Query) -> bool:
    return any(_narrows(query, each) and _filters_by_sight(token, query, each) for each in granted_queries(token))


def as_granted(query: Query, token: Token | None) -> Query:
    """A grant that names one of `OWN_FIELDS` reveals only the requests that declared an index on it."""
    if token is None:
        return query
    covering = (granted for granted in granted_queries(token) if _narrows(query, granted))
    free = any(granted.conditions.keys().isdisjoint(OWN_FIELDS) for granted in covering)
    return query if free else replace(query, declared_only=True)


def granted_queries(token: Token) -> Iterator[Query]:
    """A grant that is no query grants nothing. Within a query, `*` is a value like any other."""
    for pattern in token.topics:
        if pattern in ("*", "query:*"):
            yield Query({})
        elif pattern.startswith("query:"):
            with suppress(Problem):
                pairs = parse_parameters(pattern.removeprefix("query:").removeprefix("?"))
                yield replace(parse_query(pairs), declared_only=True)


@contextmanager
def hiding_indices(token: Token | None) -> Iterator[None]:
    """A query's refusal names the indices that came close, which may be those of others' requests."""
    try:
        yield
    except Invalid as refusal:
        if token and refusal.code == "no_index":
            raise Invalid("No index begins with these properties. Name more of them.", code=refusal.code) from None
        raise


def _narrows(query: Query, granted: Query) -> bool:
    if not set(query.states) <= set(granted.states) or query.first < granted.first or query.last > granted.last:
        return False
    if query.with_members > granted.with_members:
        return False
    return all(
        (asked := query.conditions.get(name)) is not None
        and asked.bounds >= allowed.bounds
        and (not allowed.texts or frozenset() < asked.texts <= allowed.texts)
        for name, allowed in granted.conditions.items()
    )


def _filters_by_sight(token: Token, query: Query, granted: Query) -> bool:
    """Whether the token sees each field by which a query is narrower than its grant. Else it could guess that field."""
    needs = [_showing(name) for name, each in query.conditions.items() if each != granted.conditions.get(name)]
    if query.states != granted.states:
        by_flight = (INITIATED in query.states) == (IN_PROGRESS in query.states)
        needs.append(("state", "status", "outcome") if by_flight else ("state",))
    if (query.first, query.last) != (granted.first, granted.last):
        needs.append(("created",))
    if query.with_members != granted.with_members:
        needs.append(("parent",))
    return all(any(map(token.sees, fields)) for fields in needs)


def _showing(name: str) -> tuple[str, ...]:
    """The fields, any one of which shows a property."""
    return ("outcome", "status") if name == "outcome" else (name if name in RECORD_FIELDS else f"data.{path_of(name)}",)
