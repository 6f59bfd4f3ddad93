"""Posts by users and by tracked requests, to an audience that is set up first and then stays as it is."""

import asyncio
import itertools
import json
from collections import Counter
from dataclasses import dataclass

from activity_service.feeds.posts import Post, posted_at
from activity_service.tracking.api.shapes import Request
from tests.simulation.history import Violation
from tests.simulation.stage import Feature, Operation, exchange, new_uuid, shown

EACH_POST_ONCE = "each reader gets each post once"

_USERS = ("ann", "bob", "cat")
_FOLLOWERS = {"ann": ("bob", "cat"), "bob": ("cat",), "cat": ()}
_SITE, _MEMBERS = "acme", ("ann", "bob")


@dataclass(frozen=True)
class AddReader(Operation):
    kind: str
    source: str
    reader: str

    async def direct(self, service):
        return 204, await service.feeds.audiences.set_reader(f"{self.kind}:{self.source}", self.reader, True)

    async def over_http(self, session):
        readers = "followers" if self.kind == "user" else "members"
        return await exchange(session, "PUT", f"/v1/{self.kind}s/{self.source}/{readers}/{self.reader}")


@dataclass(frozen=True)
class Announce(Operation):
    user: str
    site: str | None
    type: str
    """Its own, so that an entry tells which call it came from."""
    writes = True

    async def direct(self, service):
        return 202, {"id": (await service.feeds.posts.add(Post(**vars(self)))).id}

    async def over_http(self, session):
        return await exchange(session, "POST", "/v1/activities", json=vars(self))


@dataclass(frozen=True)
class TrackAloud(Operation):
    """A request that is complete from the start, and so makes two posts."""

    user: str
    site: str | None
    uuid: str
    writes = True

    @property
    def body(self):
        return {"uuid": self.uuid, "state": 2, "activity": {"user": self.user, "site": self.site, "app": self.uuid}}

    async def direct(self, service):
        record, _ = await service.tracker.create(Request().read(self.body))
        return 201, shown(service, record)

    async def over_http(self, session):
        return await exchange(session, "POST", "/v1/requests", json=self.body)


class Feeds(Feature):
    def __init__(self, stage):
        super().__init__(stage)
        self._numbers = itertools.count()

    def actors(self):
        return [self._post()]

    async def _post(self):
        pairs = [("user", user, reader) for user in _USERS for reader in _FOLLOWERS[user]]
        for pair in (*pairs, *(("site", _SITE, member) for member in _MEMBERS)):
            while self.stage.playing and not (await self.stage.call(AddReader(*pair), 2)).acknowledged:
                await asyncio.sleep(0.05)
        random = self.stage.random("poster")
        for number in itertools.takewhile(lambda _: self.stage.playing, self._numbers):
            origin = random.choice(_USERS), random.choice((_SITE, None))
            uuid = new_uuid(random)
            await self.stage.call(Announce(*origin, f"n{number}") if number % 3 else TrackAloud(*origin, uuid), 1)
            await asyncio.sleep(random.uniform(0, 2 * self.stage.rest))

    def check_tables(self, dump):
        """A post whose call was not acknowledged reaches all its readers, or none."""
        entries = [(row["feed"], json.loads(row["document"])) for row in dump.rows["feed_entry"]]
        got = Counter((feed, entry.get("app"), entry["type"]) for feed, entry in entries)
        stored, seen = {row["uuid"] for row in dump.rows["request"] if row["document"]}, {key[2] for key in got}
        owed, late = Counter(), set(self.stage.history.mistimed)
        for call in self.stage.history.of(Announce):
            if call.acknowledged and self.stage.history.is_postdated(posted_at(call.reply["id"])):
                late.add(call.operation.type)
            if call.acknowledged or call.operation.type in seen:
                owed.update((feed, None, call.operation.type) for feed in _readers(call.operation))
        for call in self.stage.history.of(TrackAloud):
            for event in ("created", "succeeded") if call.operation.uuid in stored else ():
                owed.update((feed, call.operation.uuid, f"request.{event}") for feed in _readers(call.operation))
        self.figures["entries checked"] = owed.total()
        missing = (key for key in owed - got if late.isdisjoint(key))
        yield from (Violation(EACH_POST_ONCE, f"{key} is missing") for key in missing)
        yield from (Violation(EACH_POST_ONCE, f"{key} is one too many") for key in got - owed)


def _readers(post):
    users = [f"user:{user}" for user in (_MEMBERS if post.site else _FOLLOWERS[post.user]) if user != post.user]
    return [*users, f"site:{post.site}"] if post.site else users


FEATURE = Feeds
