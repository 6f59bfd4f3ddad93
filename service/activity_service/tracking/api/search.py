"""The route for people who look for something."""

from functools import partial

from aiohttp import web

from activity_service.times import format_time
from activity_service.tracking.api.routes import query_in
from activity_service.tracking.api.shapes import QueryParameters, RequestList
from activity_service.tracking.api.views import show_to
from activity_service.tracking.index.definitions import is_reserved
from activity_service.tracking.search import filters
from activity_service.tracking.search.newest import Searcher
from activity_service.tracking.search.plan import Position
from activity_service.web.access import READ
from activity_service.web.endpoints import Call, Endpoint
from activity_service.web.fields import Text, Time
from activity_service.web.paging import Paging
from activity_service.web.replies import reply


class SearchParameters(QueryParameters):
    scan = Text("Look at every request of the period, so that no index is needed.", among=("true", "false"))
    text = Text("Words that must all be in the message, the error, the URL or the values of `data`.", most=1024)


class SearchResults(RequestList):
    searched_to = Time("With `next_cursor`: the time of creation that the search has come back to.")


class SearchRoutes:
    def __init__(self, searcher: Searcher) -> None:
        self._searcher = searcher

    @Endpoint("GET", "/v1/search", (READ,), {200: SearchResults}, parameters=SearchParameters, free_parameters=True)
    async def search(self, call: Call) -> web.Response:
        """Find requests, newest first, with or without an index.

        It takes the parameters of `GET /v1/requests`. A call works for about 2 seconds at most. It may then give few
        items or none, and still a `next_cursor`.
        """
        query, text = query_in(call, options=("scan", "text")), call.parameters.get("text")
        words = [] if text is None else filters.words_in(text)
        paging = Paging(call.parameters, ["search", query.described(), words])
        if words or call.parameters.get("scan") == "true":
            keep = partial(filters.matches, query, words)
            found = await self._searcher.by_scan(query, keep, paging.limit, paging.after(Position))
        else:
            found = await self._searcher.by_index(query, paging.limit, paging.after(Position))
        plan = found.plan
        about = {
            "searched_to": found.next and format_time(-found.next.recency),
            "indices": [each.name for each in plan.definitions if not is_reserved(each.name)] if plan else [],
            "warnings": [*(plan.warnings if plan else ()), *found.warnings],
        }
        return reply(paging.page([show_to(call, record) for record in found.records], found.next) | about)
