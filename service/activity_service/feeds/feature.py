"""The parts of the feeds, joined."""

from functools import partial

from activity_service.feeds.audiences import Audiences, site_feed, user_feed
from activity_service.feeds.controls import Controls
from activity_service.feeds.directory import Directory, HttpDirectory, OwnDirectory
from activity_service.feeds.entries import Entries
from activity_service.feeds.fanout import FanOut
from activity_service.feeds.posts import Posts
from activity_service.feeds.renderer import Renderer
from activity_service.feeds.request_posts import RequestPosts
from activity_service.feeds.summaries import Summaries
from activity_service.feeds.templates import Templates
from activity_service.feeds.topics import FeedTopic, LiveFeeds
from activity_service.journal.log import Journal
from activity_service.runtime import Runtime
from activity_service.store.namespaced import DEFAULT
from activity_service.tracking.tracker import Tracker
from activity_service.users.users import Users
from activity_service.watch.tail import Tail


class Feeds:
    def __init__(self, runtime: Runtime, journal: Journal, tail: Tail, tracker: Tracker, users: Users) -> None:
        self._renderer = runtime.shared(_renderer)
        self.posts = Posts(runtime, self._is_barred)
        self.audiences = Audiences(runtime, journal)
        self.controls = Controls(runtime)
        self.templates = Templates(runtime, journal, self._renderer)
        self.entries = Entries(runtime, journal)
        own = OwnDirectory(self.audiences, tracker, self.templates)
        self.has_own_directory = not runtime.settings.directory_url or runtime.namespace != DEFAULT
        self._directory: Directory = own if self.has_own_directory else HttpDirectory(runtime)

        summaries = Summaries(runtime, self._renderer)
        self.fan_out = FanOut(self.posts, users, self._directory, self.controls, summaries, self.entries)
        self.consume = RequestPosts(runtime, tracker, self.posts).consume
        live = LiveFeeds(runtime, tail, self.entries)
        self.topics = {f"feed:{feed_of('')}": partial(FeedTopic, live, feed_of) for feed_of in (user_feed, site_feed)}

    async def _is_barred(self, site_id: str, user: str) -> bool:
        site = await self.audiences.sites.read(site_id)
        return site is not None and site.members_only and not await self._directory.is_member(site_id, user)

    async def close(self) -> None:
        await self._directory.close()
        await self._renderer.close()


def _renderer(_: Runtime) -> Renderer:
    return Renderer()
