"""Creates many requests in one call."""

import asyncio
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from functools import partial
from typing import Any

import msgspec
from aiohttp import web
from msgspec import Raw

from activity_service import jsontext
from activity_service.errors import Invalid, OverLimit, Problem, TooLarge, Unavailable
from activity_service.jsontext import JsonObject
from activity_service.memory.budgets import LIGHT_BYTES, Account, Budget
from activity_service.runtime import Runtime, cancel
from activity_service.times import SECOND
from activity_service.tracking.api.shapes import CreateParameters, Request
from activity_service.tracking.index.keys import keying_of, weight_of
from activity_service.tracking.steering import check_post
from activity_service.tracking.tracker import Draft, Tracker
from activity_service.web.access import WRITE, Caller
from activity_service.web.bodies import read_bytes
from activity_service.web.endpoints import Call, Endpoint
from activity_service.web.fields import Object, Shape, Text, Whole, many
from activity_service.web.replies import problem_document, reply

MAX_ITEMS = 1000
MAX_BYTES = 8 * 1024 * 1024
_AT_ONCE = 100
_KEYS_AT_ONCE = 4 * 1024 * 1024  # Bytes. With more in line for the budget, other callers' keys would wait for them all.
_STARTS_WITHIN = 12 * SECOND  # A write may take ten seconds more, and the call must answer for each item.
_REQUEST = Request()


class Batch(Shape):
    items = many(Request, f"Up to {MAX_ITEMS:,} requests, each as a POST would send it.", required=True)


class BatchResult(Shape):
    status = Whole("What a single POST would have answered.", 200, 599, required=True)
    uuid = Text("With 200 or 201.")
    problem = Object("Otherwise.")


class BatchResults(Shape):
    items = many(BatchResult, "One for each request, in order.", required=True)


# Millions of tiny items would take twenty times their bytes as a list. This type refuses the one too many instead.
_Items = msgspec.defstruct(
    "Items", [(f"item{at}", Raw, Raw()) for at in range(MAX_ITEMS)], array_like=True, forbid_unknown_fields=True
)
_read_batch: Callable[[str], Any] = msgspec.json.Decoder(
    msgspec.defstruct("Batch", [("items", _Items)], forbid_unknown_fields=True)
).decode


class BatchRoutes:
    def __init__(self, runtime: Runtime, tracker: Tracker) -> None:
        self._runtime = runtime
        self._budgets = runtime.budgets
        self._tracker = tracker

    @Endpoint(
        "POST", "/v1/batch", (WRITE,), {200: BatchResults}, body=Batch, reads_body=True, parameters=CreateParameters
    )
    async def create(self, call: Call) -> web.Response:
        """Track up to 1,000 requests, in a body of at most 8 MiB.

        Each stands or falls alone, as a single POST does. Those for one entity, or with one uuid, apply in order,
        and once one of them is 503, so are the rest.
        """
        with Account(self._budgets.bodies) as account:
            raw = await read_bytes(call.request, account, MAX_BYTES)
            await call.confirm()
            await self._budgets.pace(len(raw))
            items = _items_in(raw, call.request.charset)
            del raw
            return reply({"items": await self._create_all(items, call.caller, call.parameters.get("on_conflict"))})

    async def _create_all(self, items: list[Raw], caller: Caller, on_conflict: str | None) -> list[JsonObject]:
        """An item is parsed only when it can be started, and takes its part of the budget until it is done."""
        give_up, places = self._runtime.uptime() + _STARTS_WITHIN, Budget(_KEYS_AT_ONCE)
        latest: dict[Hashable, asyncio.Task[JsonObject]] = {}
        results: list[JsonObject | asyncio.Task[JsonObject]] = []

        async def create(draft: Draft, earlier: set[asyncio.Task[JsonObject]]) -> JsonObject:
            if earlier:
                await asyncio.wait(earlier)
            try:
                if any(task.result()["status"] == Unavailable.status for task in earlier):
                    raise Unavailable("An earlier item for its entity or uuid failed. Send both again, in order.")
                self._check_time(give_up)
                record, made = await self._tracker.commit(draft, replace_holder=on_conflict == "replace")
            except Problem as problem:
                return _refused(problem)
            return {"status": 201 if made else 200, "uuid": record.uuid}

        try:
            for item in items:
                with ExitStack() as held:
                    await (place := held.enter_context(Account(places))).take(_KEYS_AT_ONCE // _AT_ONCE)
                    try:
                        self._check_time(give_up)
                        sent = await self._parse(item, held.enter_context(Account(self._budgets.parsed)))
                        check_post(caller, sent)
                        draft = self._tracker.draft(sent, wait=on_conflict == "wait")
                    except Problem as problem:
                        results.append(_refused(problem))
                        continue
                    await place.cover(weight_of(keying_of(draft.record)))
                    names = [name for name in (draft.record.uuid, draft.record.indexing.entity) if name]
                    task = asyncio.create_task(create(draft, {latest[name] for name in names if name in latest}))
                    task.add_done_callback(partial(_let_go, held.pop_all()))
                latest |= dict.fromkeys(names, task)
                results.append(task)
            return [each if isinstance(each, dict) else await each for each in results]
        finally:
            await cancel(*(each for each in results if isinstance(each, asyncio.Task) and not each.done()))

    async def _parse(self, item: Raw, parsed: Account) -> JsonObject:
        if len(item) > jsontext.MAX_BYTES:
            raise TooLarge(f"The item is over the limit of {jsontext.MAX_BYTES:,} bytes. Link to large content.")
        text = bytes(item)
        if (weight := jsontext.weight(text)) > LIGHT_BYTES:
            await parsed.take(weight)
            await self._budgets.pace(weight)
        return _REQUEST.read(jsontext.loads(text.decode(), "The item"), "The item")

    def _check_time(self, give_up: int) -> None:
        if self._runtime.uptime() > give_up:
            raise Unavailable("The batch ran out of time before this item was tried. Send it again.", code="timeout")


def _items_in(raw: bytes, charset: str | None) -> list[Raw]:
    text = jsontext.decode_text(raw, charset)
    try:
        return [item for item in msgspec.structs.astuple(_read_batch(text).items) if len(item)]
    except msgspec.ValidationError as error:
        if "at most" in str(error):
            raise OverLimit(f"items: a batch may have {MAX_ITEMS:,}. Split it.") from None
        raise Invalid(f'The body must be {{"items": [REQUEST, …]}}: {str(error)[:200]}.') from None
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        raise Invalid(f"The body is not valid JSON: {error}.", code="invalid_json") from None


def _refused(problem: Problem) -> JsonObject:
    return {"status": problem.status, "problem": problem_document(problem)}


def _let_go(held: ExitStack, _: object) -> None:
    held.close()
