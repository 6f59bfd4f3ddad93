"""The client's operations. `Client` has the same ones, and runs these."""

import asyncio
import math
import os
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager, nullcontext
from datetime import datetime
from functools import partial
from typing import Literal, Self, Unpack
from uuid import uuid4

from activity_service.client import batches, lines, logs, watching
from activity_service.client.batches import Creation
from activity_service.client.completions import Completions
from activity_service.client.errors import NotFound, is_gone
from activity_service.client.failures import without_details
from activity_service.client.groups import AsyncGroup, filling
from activity_service.client.held import AsyncJob, AsyncTracked, Heartbeat, Hold, fail, hedge_for, limit_in, succeed
from activity_service.client.models import (
    Event,
    Fields,
    Id,
    Json,
    JsonObject,
    LogLine,
    OnConflict,
    Outcome,
    QueueLimits,
    Request,
)
from activity_service.client.signals import stopping_on_signals
from activity_service.client.transport import Parameters, Transport, Tries, query_string, segment
from activity_service.client.worker import Handler, Worker, worker_name

DEFAULT_URL = "http://127.0.0.1:8081"
_REQUESTS = "/v1/requests"
_OPTIONS = ("state", "in_flight", "created_after", "created_before", "limit")
_LONGEST_HOLD = 25.0  # Inside the time-out of most proxies.
_TURN_HOLD = 10.0


class AsyncClient:
    def __init__(
        self,
        url: str | Sequence[str] | None = None,
        key: str | None = None,
        *,
        timeout: float = 30,
        retry_for: float = 30,
    ) -> None:
        """Several URLs are instances of one service. The defaults are `ACTIVITY_URL` and `ACTIVITY_KEY`."""
        url = url or os.environ.get("ACTIVITY_URL") or DEFAULT_URL
        urls = [each.strip() for each in (url.split(",") if isinstance(url, str) else url)]
        self._transport = Transport(urls, key or os.environ.get("ACTIVITY_KEY"), timeout, retry_for)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._transport.close()

    async def call(
        self,
        method: str,
        path: str,
        body: Json = None,
        parameters: Parameters | None = None,
        *,
        headers: Mapping[str, str] | None = None,
    ) -> Json:
        """Any route. A POST is repeated only if it can't have had an effect."""
        return await self._transport.call(
            method, path, body, parameters=parameters, headers=headers, repeatable=method.upper() != "POST"
        )

    async def items(self, path: str, parameters: Parameters | None = None) -> AsyncGenerator[Json]:
        """The items of any list, through all its pages."""
        cursor = (parameters or {}).get("cursor")
        while True:
            page = await self.call("GET", path, parameters={**(parameters or {}), "cursor": cursor})
            for item in page["items"]:
                yield item
            if (cursor := page["next_cursor"]) is None:
                return

    async def create(
        self,
        uuid: Id | None = None,
        *,
        replace: bool = False,
        on_conflict: OnConflict | None = None,
        **fields: Unpack[Fields],
    ) -> Request:
        """If its entity is busy, `on_conflict="wait"` puts it in line, and `replace` cancels the holder."""
        return await self._create(uuid, _choice(replace, on_conflict), fields)

    async def _create(
        self, uuid: Id | None, choice: OnConflict | None, fields: Fields, hedge: float | None = None
    ) -> Request:
        body, parameters = {"uuid": uuid or uuid4(), **fields}, {"on_conflict": choice}
        return await self._request("POST", _REQUESTS, body, parameters=parameters, repeatable=True, hedge=hedge)

    async def create_many(
        self, requests: Iterable[Mapping[str, Json]], *, on_conflict: OnConflict | None = None
    ) -> list[Creation]:
        """Each request has the fields of `create`, and stands or falls alone. So look at each result's `error`."""
        return await batches.create_many(self._transport, requests, on_conflict)

    async def _request(self, method: str, path: str, body: Json = None, **terms: Json) -> Request:
        """A call whose reply is a request."""
        plainer = without_details(body or {})
        request: Request = await self._transport.call(method, path, body, read=Request.of, plainer=plainer, **terms)
        return request

    async def get(self, uuid: Id) -> Request:
        return await self._request("GET", _path(uuid), repeatable=True)

    async def update(self, uuid: Id, *, if_version: int | None = None, **fields: Unpack[Fields]) -> Request:
        """With `if_version` it is not repeated blindly, for the repeat could fail on its own first try."""
        headers = None if if_version is None else {"If-Match": f'"{if_version}"'}
        return await self._request("PUT", _path(uuid), fields, headers=headers, repeatable=not headers)

    async def cancel(self, uuid: Id) -> Request:
        return await self.update(uuid, state=2, outcome="canceled")

    async def retry(self, uuid: Id, *, secrets: JsonObject | None = None) -> Request:
        """The new request that runs failed or canceled work again. A second call returns the same one."""
        return (await retry_once(self, uuid, secrets))[0]

    async def delete(self, uuid: Id) -> None:
        """It is no error if the request is gone already."""
        await self._delete(_path(uuid))

    async def _delete(self, path: str) -> None:
        try:
            await self.call("DELETE", path)
        except NotFound as refusal:
            if not is_gone(refusal):
                raise

    def find(self, query: Parameters | None = None, /, **more: object) -> AsyncGenerator[Request]:
        """As in `find({"entity.name": "db1"}, in_flight=True)`. A list means any of its values."""
        return self._matches(_REQUESTS, {**(query or {}), **more}, _OPTIONS)

    def search(self, query: Parameters | None = None, /, **more: object) -> AsyncGenerator[Request]:
        """As `find`, newest first. With `scan=True` or `text="some words"` it needs no index."""
        return self._matches("/v1/search", {**(query or {}), **more}, (*_OPTIONS, "scan", "text"))

    async def _matches(self, path: str, parameters: Parameters, options: Sequence[str]) -> AsyncGenerator[Request]:
        if unset := [name for name, value in parameters.items() if value is None and name not in options]:
            raise ValueError(f"{unset[0]} is None, which matches nothing. Give it a value, or leave it out.")
        if all(value not in ([], (), set()) for value in parameters.values()):
            async for item in self.items(path, parameters):
                yield Request.of(item)

    async def related(self, uuid: Id) -> AsyncGenerator[Request]:
        async for item in self.items(f"{_path(uuid)}/related"):
            yield Request.of(item)

    async def line(self, uuid: Id) -> AsyncGenerator[Request]:
        """The holders of its entity or of the slots that it waits for, and then those who wait, in order."""
        async for item in self.items(f"{_path(uuid)}/line"):
            yield Request.of(item)

    def history(self, uuid: Id) -> AsyncGenerator[JsonObject]:
        return self.items(f"{_path(uuid)}/history")

    def attempts(self, uuid: Id) -> AsyncGenerator[JsonObject]:
        """The latest attempts at queued work, oldest first."""
        return self.items(f"{_path(uuid)}/attempts")

    def keys(self, uuid: Id) -> AsyncGenerator[JsonObject]:
        return self.items(f"{_path(uuid)}/keys")

    async def write_log(self, uuid: Id, *lines: str, stream: str | None = None) -> None:
        """As `log` of a tracked request or a job, for one that this process doesn't hold."""
        for body in logs.calls_for(line for text in lines for line in logs.lines_of(text, stream=stream)):
            await logs.append(self._transport, _path(uuid), body)

    def read_log(
        self, uuid: Id, *, after: int | None = None, tail: int | None = None, follow: bool = False
    ) -> AsyncGenerator[LogLine]:
        """Its lines: all, those `after` a number, or the last few. With `follow`, it goes on until the request ends."""
        return logs.read(self._transport, _path(uuid), after, tail, follow)

    async def wait(self, uuid: Id, timeout: float | None = None) -> Request:
        """The request once it is complete, whatever its outcome. Raises `TimeoutError` if it isn't in time."""
        give_up = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            hold = round(max(0, min(_LONGEST_HOLD, give_up - time.monotonic())), 3)
            request = await self._request("GET", _path(uuid), parameters={"wait": hold}, repeatable=True, holds=hold)
            if not request.in_flight:
                return request
            if time.monotonic() >= give_up:
                raise TimeoutError(f"Request {uuid} is still in flight after {timeout} s.")

    async def _turn(self, uuid: Id) -> Request:
        """The request once it is no longer blocked. A silent instance must not leave the entity idle for long."""
        parameters = {"wait": _TURN_HOLD, "until": "turn"}
        terms = {"parameters": parameters, "repeatable": True, "holds": _TURN_HOLD, "hedge": _TURN_HOLD + 2}
        while (request := await self._request("GET", _path(uuid), **terms)).status == "blocked":
            pass
        return request

    def watch(self, *topics: str, forever: bool = True) -> AsyncGenerator[Event]:
        """Events without end. Take `snapshot` and `changed` as the item's latest, and `removed` as its going.

        Unless `forever`, it tries to reconnect only for `retry_for` seconds.
        """
        return watching.watch(self._transport, topics, forever)

    async def stats(
        self,
        since: datetime | str | None = None,
        until: datetime | str | None = None,
        step: Literal["minute", "hour", "day"] | None = None,
        queue: str | None = None,
    ) -> JsonObject:
        return dict(
            await self.call("GET", "/v1/stats", None, {"from": since, "to": until, "step": step, "queue": queue})
        )

    @asynccontextmanager
    async def track(
        self,
        uuid: Id | None = None,
        *,
        replace: bool = False,
        heartbeat: float | None = None,
        on_conflict: OnConflict | None = None,
        wait: float | None = None,
        **fields: Unpack[Fields],
    ) -> AsyncIterator[AsyncTracked]:
        """Make a request in state 1, and complete it when the block ends: as failed, if the block raises.

        With `heartbeat`, it fails by itself within that many seconds of this process dying, and a `timeout` or
        `deadline` holds too. With `on_conflict="wait"`, `concurrency` or `parent`, the block begins at its turn, or
        `TimeoutError` is raised after `wait` seconds in line.
        """
        tracked, hold = await begin(self, uuid, replace, heartbeat, fields, on_conflict=on_conflict, wait=wait)
        try:
            async with hold.kept() if hold else nullcontext():
                yield tracked
        except BaseException as exception:
            clean_exit = isinstance(exception, SystemExit) and not exception.code
            await (succeed(tracked) if clean_exit else fail(tracked, exception))
            raise
        await succeed(tracked)

    @asynccontextmanager
    async def group(
        self,
        uuid: Id | None = None,
        *,
        max_running: int | None = None,
        stop_after: int | None = None,
        tolerate: int | None = None,
        seal_within: int | None = None,
        **fields: Unpack[Fields],
    ) -> AsyncIterator[AsyncGroup]:
        """Make a group, to which the block adds members. It is sealed at the end, or canceled if the block raises."""
        given: JsonObject = {
            "max_running": max_running,
            "stop_after": stop_after,
            "tolerate": tolerate,
            "seal_within": seal_within,
        }
        settings: Json = {**fields.get("group", {}), **{name: each for name, each in given.items() if each is not None}}
        async with filling(AsyncGroup(self, await self._create(uuid, None, fields | Fields(group=settings)))) as group:
            yield group

    async def seal(self, group: Id) -> Request:
        """All its members are in, so it ends once they have."""
        return await self.update(group, group={"sealed": True})

    async def limit_group(self, group: Id, *, max_running: int) -> Request:
        """For a group that was made with a `max_running`. 0 holds it."""
        return await self.update(group, group={"max_running": max_running})

    async def members(
        self, group: Id, *, outcome: Outcome | Sequence[Outcome] | None = None, in_flight: bool | None = None
    ) -> AsyncGenerator[Request]:
        """Those that still exist, oldest first. A list means any of its outcomes."""
        if outcome is None or outcome:
            async for item in self.items(f"{_path(group)}/members", {"outcome": outcome, "in_flight": in_flight}):
                yield Request.of(item)

    def queues(self) -> AsyncGenerator[str]:
        """The names of the queues in use."""
        return self.items("/v1/queues")

    async def queue(self, name: str) -> JsonObject:
        """Whether it is `paused`, its limits, and how much is `ready`, `delayed`, `running` and `blocked`."""
        return dict(await self.call("GET", _queue(name)))

    async def pause(self, queue: str) -> JsonObject:
        """No more of its work is claimed. Jobs in hand go on, and new ones are accepted."""
        return dict(await self.call("PUT", _queue(queue), {"paused": True}))

    async def resume(self, queue: str) -> JsonObject:
        return dict(await self.call("PUT", _queue(queue), {"paused": False}))

    async def limit_queue(self, queue: str, **limits: Unpack[QueueLimits]) -> JsonObject:
        """A limit that is not given stays, and None removes it."""
        return dict(await self.call("PUT", _queue(queue), limits))

    async def claim(
        self, queue: str, *, lease: float = 30, wait: float = 0, limit: int = 1, worker: str | None = None
    ) -> list[AsyncJob]:
        """The caller reports on each job before its lease runs out. `work` does that by itself.

        `worker` is the name that the job's attempts show. By default it is HOST:PID.
        """
        terms = {"lease": lease, "wait": wait, "limit": limit}
        jobs: list[AsyncJob] = await self._transport.call(
            "POST",
            f"{_queue(queue)}/claim",
            terms | {"worker": worker or worker_name()},
            repeatable=False,
            holds=wait,
            read=lambda page: [AsyncJob(self._transport, claimed) for claimed in page["items"]],
            plainer=terms,
        )
        return jobs

    async def work(
        self,
        queue: str,
        handler: Handler,
        *,
        lease: float = 30,
        concurrency: int = 1,
        retry_delay: float = 5,
        stop: asyncio.Event | None = None,
        grace: float = 30,
        worker: str | None = None,
        log: bool = False,
    ) -> None:
        """Run `handler` on the queue's jobs until `stop` is set or, without one, until SIGTERM or SIGINT.

        What it returns is the job's result. If it raises, the job is tried again after a delay that doubles; `GiveUp`
        fails it at once. It is cancelled when the job is, and left behind if it has not ended `grace` seconds later.
        Jobs in progress are finished before this returns. With `log`, what it writes through `logging` goes to its job.
        """
        claim = partial(self.claim, queue, lease=lease, wait=_LONGEST_HOLD, worker=worker)
        own = asyncio.Event()
        with nullcontext() if stop else stopping_on_signals(asyncio.get_running_loop(), own):
            loop = Worker(claim, Completions(self._transport), handler, lease, retry_delay, grace, log)
            await loop.run(concurrency, stop or own)

    def webhooks(self) -> AsyncGenerator[JsonObject]:
        return self.items("/v1/webhooks")

    async def webhook(self, name: str) -> JsonObject:
        return dict(await self.call("GET", _webhook(name)))

    async def put_webhook(
        self,
        name: str,
        *,
        url: str | None = None,
        notify: str | None = None,
        events: Sequence[str] | None = None,
        query: str | Parameters = "",
        enabled: bool = True,
        secret: str | None = None,
    ) -> JsonObject:
        """Make or replace it. The reply has the `secret` only if this very call made it."""
        hook = {"url": url, "notify": notify, "events": events, "query": _query(query) or None, "enabled": enabled}
        return dict(await self.call("PUT", _webhook(name), hook | ({"secret": secret} if secret else {})))

    async def delete_webhook(self, name: str) -> None:
        """It is no error if the webhook is gone already."""
        await self._delete(_webhook(name))

    async def rotate_webhook(self, name: str) -> JsonObject:
        """The webhook, with a new `secret`. For a day, both sign."""
        return dict(await self.call("POST", f"{_webhook(name)}/rotate"))

    async def test_webhook(self, name: str) -> JsonObject:
        """Send a `webhook.test`. The reply's `status` and `last_error` say how it went."""
        return dict(await self.call("POST", f"{_webhook(name)}/test"))

    def deliveries(self, webhook: str) -> AsyncGenerator[JsonObject]:
        """Those of the last week, newest first."""
        return self.items(f"{_webhook(webhook)}/deliveries")

    async def delivery_gaps(self, webhook: str) -> list[JsonObject]:
        """The times, `from` and `to`, whose events may be missing."""
        return list((await self.call("GET", f"{_webhook(webhook)}/deliveries", None, {"limit": 1}))["gaps"])

    async def retry_delivery(self, webhook: str, delivery: str) -> JsonObject:
        return dict(await self.call("POST", f"{_webhook(webhook)}/deliveries/{segment(delivery)}/retry"))

    def monitors(self) -> AsyncGenerator[JsonObject]:
        return self.items("/v1/monitors")

    async def monitor(self, name: str) -> JsonObject:
        return dict(await self.call("GET", _monitor(name)))

    async def put_monitor(
        self,
        name: str,
        *,
        query: str | Parameters,
        schedule: str,
        timezone: str | None = None,
        grace: float | None = None,
        enabled: bool = True,
    ) -> JsonObject:
        """Make or replace it."""
        monitor = {"query": _query(query), "schedule": schedule, "timezone": timezone, "grace": grace}
        return dict(await self.call("PUT", _monitor(name), monitor | ({} if enabled else {"enabled": False})))

    async def delete_monitor(self, name: str) -> None:
        """It is no error if the monitor is gone already."""
        await self._delete(_monitor(name))

    def namespaces(self) -> AsyncGenerator[JsonObject]:
        return self.items("/v1/namespaces")

    async def namespace(self, name: str) -> JsonObject:
        return dict(await self.call("GET", _namespace(name)))

    async def put_namespace(self, name: str, *, enabled: bool = True) -> JsonObject:
        """Make, disable or enable it. That needs a root key. To use it, end the client's URL with `/ns/NAME`."""
        return dict(await self.call("PUT", _namespace(name), {"enabled": enabled}))

    def api_keys(self) -> AsyncGenerator[JsonObject]:
        """Those of the URL's namespace, without their secrets."""
        return self.items("/v1/keys")

    async def api_key(self, name: str) -> JsonObject:
        return dict(await self.call("GET", _api_key(name)))

    async def put_api_key(
        self, name: str, *, scopes: Sequence[str], expires: datetime | str | None = None, enabled: bool = True
    ) -> JsonObject:
        """Make or change it. The reply has the `secret` only if this very call made it."""
        return dict(await self.call("PUT", _api_key(name), {"scopes": scopes, "expires": expires, "enabled": enabled}))

    async def delete_api_key(self, name: str) -> None:
        """It is no error if the key is gone already."""
        await self._delete(_api_key(name))

    async def rotate_api_key(self, name: str, *, overlap: float | None = None) -> JsonObject:
        """The key, with a new `secret`. The old one works for `overlap` more seconds: by default, an hour."""
        return dict(await self.call("POST", f"{_api_key(name)}/rotate", {"overlap": overlap}))

    def roles(self) -> AsyncGenerator[JsonObject]:
        return self.items("/v1/roles")

    async def role(self, name: str) -> JsonObject:
        return dict(await self.call("GET", _role(name)))

    async def put_role(self, name: str, *, claim: str, value: str, scopes: Sequence[str]) -> JsonObject:
        """Make or replace it."""
        return dict(await self.call("PUT", _role(name), {"claim": claim, "value": value, "scopes": scopes}))

    async def delete_role(self, name: str) -> None:
        """It is no error if the role is gone already."""
        await self._delete(_role(name))

    def audit(self) -> AsyncGenerator[JsonObject]:
        """Who did what in the URL's namespace, newest first."""
        return self.items("/v1/audit")

    async def me(self) -> JsonObject:
        """The caller's `name`, `scopes` and `namespaces`."""
        return dict(await self.call("GET", "/v1/me"))

    async def create_token(
        self,
        sub: str,
        *,
        topics: Sequence[str] = (),
        set: Sequence[str] = (),
        fields: Sequence[str] | None = None,
        ttl: int | None = None,
    ) -> JsonObject:
        """A `token` for the user `sub` in the URL's namespace, and when it `expires`."""
        terms = {"sub": sub, "topics": topics, "set": set, "fields": fields, "ttl": ttl}
        return dict(await self._transport.call("POST", "/v1/tokens", terms, repeatable=True))


async def retry_once(client: AsyncClient, uuid: Id, secrets: JsonObject | None) -> tuple[Request, bool]:
    """The retry, and whether this call made it. A try whose reply was lost is taken to have made it."""
    body, tries = {} if secrets is None else {"secrets": secrets}, Tries()
    retry = await client._request("POST", f"{_path(uuid)}/retry", body, repeatable=True, tries=tries)
    return retry, tries.status == 201 or tries.in_doubt


async def begin(
    client: AsyncClient,
    uuid: Id | None,
    replace: bool,
    heartbeat: float | None,
    fields: Fields,
    *,
    on_conflict: OnConflict | None = None,
    wait: float | None = None,
) -> tuple[AsyncTracked, Hold | None]:
    """The start of `track`, for a caller that reports the end by itself."""
    choice, fields = _choice(replace, on_conflict), Fields(state=1) | fields
    if wait is not None and not ((choice == "wait" or lines.needs_slot(fields)) and wait >= 0):
        raise ValueError(
            'wait is the most seconds in line. It needs on_conflict="wait", concurrency or parent, '
            "and can't be negative."
        )
    if (choice == "wait" and fields.get("exclusive")) or lines.needs_slot(fields):
        return await _begin_in_line(client, uuid, choice, heartbeat, fields, wait)
    tracked, hold = await _start(client, uuid, choice, heartbeat, fields)
    if hold:
        await hold.confirm()
    return tracked, hold


async def _begin_in_line(
    client: AsyncClient,
    uuid: Id | None,
    choice: OnConflict | None,
    heartbeat: float | None,
    fields: Fields,
    wait: float | None,
) -> tuple[AsyncTracked, Hold | None]:
    if not (heartbeat or fields.get("timeout") or fields.get("deadline")):
        heartbeat = lines.HEARTBEAT
    chosen, tracked = uuid or uuid4(), None
    try:
        tracked, hold = await _start(client, chosen, choice, heartbeat, fields)
        # If the POST had to be repeated, its reply may show that it was canceled in line. It then holds nothing.
        if tracked.request.status in ("blocked", "canceled"):
            await lines.take_turn(tracked, hold, partial(client._turn, chosen), wait)
        elif hold:
            await hold.confirm()
        return tracked, hold
    except BaseException as cause:
        # A POST that was interrupted may have taken effect. But a uuid that the caller gave may be another's.
        if tracked or (uuid is None and isinstance(cause, asyncio.CancelledError)):
            await lines.leave(tracked.update if tracked else partial(client.update, chosen), cause)
        raise


async def _start(
    client: AsyncClient, uuid: Id | None, choice: OnConflict | None, heartbeat: float | None, fields: Fields
) -> tuple[AsyncTracked, Hold | None]:
    if not heartbeat:
        return AsyncTracked(client._transport, await client._create(uuid, choice, fields)), None
    since = asyncio.get_running_loop().time()
    # A second copy that came late could replace a later holder.
    hedge = None if choice == "replace" else hedge_for(heartbeat)
    limit = limit_in(fields)
    request = await client._create(uuid, choice, fields | Fields(timeout=min(heartbeat, limit), deadline=None), hedge)
    tracked = AsyncTracked(client._transport, request)
    return tracked, Heartbeat(tracked, heartbeat, since, limit)


def _choice(replace: bool, on_conflict: OnConflict | None) -> OnConflict | None:
    if replace and on_conflict not in (None, "replace"):
        raise ValueError(f"replace=True contradicts on_conflict={on_conflict!r}. Give one of the two.")
    return "replace" if replace else on_conflict


def _query(query: str | Parameters) -> str:
    if isinstance(query, str):
        return query
    if unset := [name for name, value in query.items() if value is None or value in ([], (), set())]:
        raise ValueError(f"{unset[0]} has no value, so it matches nothing. Give it one, or leave it out.")
    return query_string(query)


def _webhook(name: str) -> str:
    return f"/v1/webhooks/{segment(name)}"


def _monitor(name: str) -> str:
    return f"/v1/monitors/{segment(name)}"


def _namespace(name: str) -> str:
    return f"/v1/namespaces/{segment(name)}"


def _api_key(name: str) -> str:
    return f"/v1/keys/{segment(name)}"


def _role(name: str) -> str:
    return f"/v1/roles/{segment(name)}"


def _queue(name: str) -> str:
    return f"/v1/queues/{segment(name)}"


def _path(uuid: Id) -> str:
    return f"{_REQUESTS}/{segment(uuid)}"
