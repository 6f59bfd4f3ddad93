"""The statistics' route."""

from aiohttp import web

from activity_service.statistics.counts import RESOLUTIONS
from activity_service.statistics.reports import Reports
from activity_service.web.access import READ
from activity_service.web.endpoints import Call, Endpoint
from activity_service.web.fields import MAX_COUNT, Name, Number, Part, Shape, Text, Time, Whole, many
from activity_service.web.replies import reply


class Span(Shape):
    since = Time("The start.", data_key="from")
    until = Time("The end, which is not part of it.", data_key="to")


class StatisticsParameters(Span):
    step = Text("The length of a bucket.", among=tuple(RESOLUTIONS))
    queue = Name("Count only this queue's requests.")


class Totals(Shape):
    created = Whole("Requests that were posted.", 0, MAX_COUNT, required=True)
    succeeded = Whole("Requests that succeeded.", 0, MAX_COUNT, required=True)
    failed = Whole("Requests that failed.", 0, MAX_COUNT, required=True)
    canceled = Whole("Requests that were canceled.", 0, MAX_COUNT, required=True)
    mean_duration = Number("Seconds from created to finished, over those that completed.", 0, MAX_COUNT)


class Bucket(Totals):
    start = Time("When the bucket begins.", required=True)


class Statistics(StatisticsParameters):
    totals = Part(Totals, "Over all the buckets.", required=True)
    buckets = many(Bucket, "Oldest first, the empty ones too.", required=True)
    gaps = many(Span, "Times whose counts are too low, because no follower read the journal in time.", required=True)


class StatisticsRoutes:
    def __init__(self, reports: Reports) -> None:
        self._reports = reports

    @Endpoint("GET", "/v1/stats", (READ,), {200: Statistics}, parameters=StatisticsParameters)
    async def statistics(self, call: Call) -> web.Response:
        """Count requests and their outcomes.

        By default it covers the last 24 hours, by hour.
        """
        return reply(await self._reports.report(*map(call.parameters.get, ("since", "until", "step", "queue"))))
