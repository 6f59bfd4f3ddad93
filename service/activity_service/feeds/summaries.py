"""A post's summary in each format, from the most specific template that works."""

import html

import structlog
from prometheus_client import Counter

from activity_service.feeds.posts import Post
from activity_service.feeds.renderer import Renderer, TemplateFailed
from activity_service.feeds.templates import FORMATS, Sources, is_markup
from activity_service.jsontext import JsonObject
from activity_service.runtime import Runtime
from activity_service.times import format_time
from activity_service.users.users import User
from activity_service.web.endpoints import prefix_of

log = structlog.get_logger()

FAILURES = Counter("activity_template_failures", "Times that a template failed, and the next was tried.")

_LONGEST_PART = 160


class Summaries:
    def __init__(self, runtime: Runtime, renderer: Renderer) -> None:
        settings = runtime.settings
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        self._url = (settings.public_url.rstrip("/") or f"http://{host}:{settings.port}") + prefix_of(runtime.namespace)
        self._renderer = renderer

    async def of(self, post: Post, posted: int, user: User | None, sources: Sources) -> dict[str, str]:
        names = {"first_name": user and user.first_name, "last_name": user and user.last_name}
        name = " ".join(str(part) for part in names.values() if part) or post.user
        context = {
            "data": post.data,
            "user": {"id": post.user, "name": name, **names},
            "site": post.site,
            "app": post.app,
            "type": post.type,
            "date": format_time(posted),
            "url": self._url,
        }
        return {each: await self._first(sources[each], each, context, _generic(post, name)) for each in FORMATS}

    async def _first(self, sources: list[str], summary_format: str, context: JsonObject, generic: str) -> str:
        for source in sources:
            try:
                return await self._renderer.render(source, is_markup(summary_format), context)
            except TemplateFailed as fault:
                FAILURES.inc()
                log.warning("A template failed", type=context["type"], format=summary_format, cause=str(fault))
        return html.escape(generic) if is_markup(summary_format) else generic


def _generic(post: Post, name: str) -> str:
    about = post.data.get("title") or post.data.get("display_message")
    parts = (f"{name[:_LONGEST_PART]}: {post.type}", post.site and f"in {post.site}")
    return " ".join(filter(None, parts)) + (f" ({about[:_LONGEST_PART]})" if isinstance(about, str) else "")
