"""A feed's opt-outs: of a site, of an app, or of an app on one site."""

import asyncio
from typing import NamedTuple

from activity_service.feeds.marks import mark, marked, next_stamp
from activity_service.feeds.posts import Post
from activity_service.feeds.tables import CONTROL, CONTROL_INDEX
from activity_service.runtime import Runtime


class Control(NamedTuple):
    """Empty text stands for any."""

    site: str
    app: str


Suspects = dict[str, list[Control]]
"""For each feed, the opt-outs that the index says it has."""


class Controls:
    """A post looks up who has opted out of it, and not each reader's opt-outs, so a large audience costs no reads."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._store = runtime.store

    async def set(self, feed: str, control: Control, active: bool) -> None:
        """The index gains a row first and loses it last, so that it never holds too little."""
        stamp = await next_stamp(self._runtime, CONTROL, (feed, *control))
        puts = [mark(CONTROL_INDEX, (*control, feed), active, stamp), mark(CONTROL, (feed, *control), active, stamp)]
        for put in puts if active else reversed(puts):
            await self._store.write([put])

    async def page(self, feed: str, after: Control | None, count: int) -> list[Control]:
        return [Control(row["site"], row["app"]) for row in await marked(self._runtime, CONTROL, (feed,), after, count)]

    async def suspects(self, post: Post) -> Suspects:
        suspects: Suspects = {}
        for control in dict.fromkeys(
            Control(site or "", app or "") for site in (post.site, "") for app in (post.app, "")
        ):
            if any(control):
                async for row in self._store.scan_all(CONTROL_INDEX, control):
                    if row["active"]:
                        suspects.setdefault(row["feed"], []).append(control)
        return suspects

    async def willing(self, feeds: list[str], suspects: Suspects) -> list[str]:
        keys = [(feed, *control) for feed in feeds for control in suspects.get(feed, ())]
        rows = await asyncio.gather(*(self._store.get(CONTROL, key) for key in keys))
        unwilling = {row["feed"] for row in rows if row and row["active"]}
        return [feed for feed in feeds if feed not in unwilling]
