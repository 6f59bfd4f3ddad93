"""Conditional calls: `If-Match` and `If-None-Match`.

A weak tag counts too, because a proxy that compresses weakens the ones that it passes on.
"""

import re
from dataclasses import dataclass

from aiohttp import web

from activity_service.errors import PreconditionFailed
from activity_service.ledger.preconditions import Precondition

_VERSION = re.compile(r"\d{1,18}", re.ASCII)
_OF_THE_BODY = ("content-type", "content-length")


class Outdated(web.Response):
    """A reply that shows what time has changed since its version was written. No 304 may take its place."""


@dataclass(frozen=True, slots=True)
class _Conditions(Precondition):
    excluded: frozenset[int] = frozenset()

    def check(self, version: int | None) -> None:
        Precondition.check(self, version)
        if version in self.excluded:
            raise PreconditionFailed(
                f"If-None-Match: the version is {version}. Leave the header out to go ahead.", version=version
            )


def precondition_of(request: web.Request) -> Precondition:
    wanted, known = _tags(request, "If-Match"), _tags(request, "If-None-Match")
    versions = _versions(wanted) if wanted and "*" not in wanted else None
    return _Conditions(versions, must_exist=bool(wanted), must_be_new="*" in known, excluded=_versions(known))


def unless_known(request: web.Request) -> Precondition:
    """`If-None-Match` alone."""
    known = _tags(request, "If-None-Match")
    return _Conditions(must_be_new="*" in known, excluded=_versions(known))


def not_modified(request: web.Request, response: web.StreamResponse) -> web.Response | None:
    """The 304 that takes the place of this reply to a GET, if the caller has it already."""
    tag = response.headers.get("ETag")
    if tag is None or isinstance(response, Outdated):
        return None
    if not any(known == "*" or _bare(known) == _bare(tag) for known in _tags(request, "If-None-Match")):
        return None
    headers = [(name, value) for name, value in response.headers.items() if name.lower() not in _OF_THE_BODY]
    return web.Response(status=304, headers=headers)


def _tags(request: web.Request, header: str) -> list[str]:
    return [tag.strip() for line in request.headers.getall(header, ()) for tag in line.split(",")]


def _bare(tag: str) -> str:
    return tag.removeprefix("W/").removeprefix('"').removesuffix('"')


def _versions(tags: list[str]) -> frozenset[int]:
    return frozenset(int(text) for text in map(_bare, tags) if _VERSION.fullmatch(text))
