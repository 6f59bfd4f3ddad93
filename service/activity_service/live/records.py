"""The topics that follow one record: `request:UUID` and `value:NAME`."""

from collections.abc import Callable
from functools import partial
from typing import Generic

from cachetools import LRUCache

from activity_service.jsontext import JsonObject
from activity_service.live.mirror import Mirror, Rendering, T
from activity_service.live.topics import Sink, Topic, persistently
from activity_service.live.values import Value, show_value
from activity_service.names import require_name
from activity_service.runtime import Runtime
from activity_service.tracking.api.shapes import show
from activity_service.tracking.api.views import for_token
from activity_service.tracking.ids import require_uuid
from activity_service.tracking.record import Record
from activity_service.tracking.search.grants import may_read_request
from activity_service.tracking.steering import check_value_read
from activity_service.watch.changes import Changes
from activity_service.web.access import NOBODY
from activity_service.web.tokens import Token

VALUES = Rendering("name", show_value)


def rendering_of(runtime: Runtime, token: Token | None) -> Rendering[Record]:
    """Subscribers who see the same fields share one."""
    renderings, fields = runtime.shared(_renderings), token.fields if token else None

    def shown(record: Record) -> JsonObject:
        whole = show(record, runtime.clock(), upgraded=runtime.whole.is_upgraded)
        return for_token(whole, fields) if token else whole

    made = Rendering("uuid", shown, lambda each: each.status(runtime.clock()))
    return renderings.setdefault((token is None, fields), made)


def _renderings(_: Runtime) -> LRUCache[object, Rendering[Record]]:
    return LRUCache(16)


class _RecordTopic(Topic, Generic[T]):
    def __init__(
        self, runtime: Runtime, changes: Changes[T], rendering: Callable[[Token | None], Rendering[T]], subject: str
    ) -> None:
        self.key = f"{changes.ledger.kind.name}:{subject}"
        self._runtime = runtime
        self._changes = changes
        self._rendering = rendering
        self._subject = subject

    async def serve(self, sink: Sink) -> None:
        rendering = self._rendering(sink.token)
        with Mirror(sink, self._runtime.clock, rendering) as mirror, self._changes.of(self._subject, mirror.see):
            await persistently(self._runtime, lambda: self._snapshot(sink, mirror))
            mirror.sync()
            await sink.ending.wait()

    async def _snapshot(self, sink: Sink, mirror: Mirror[T]) -> None:
        await self._changes.tail.place()
        async with sink.outbox.turn():
            if item := await self._changes.ledger.read(self._subject):
                mirror.snapshot(self._subject, item)


class RequestTopic(_RecordTopic[Record]):
    def __init__(self, runtime: Runtime, changes: Changes[Record], text: str) -> None:
        super().__init__(runtime, changes, partial(rendering_of, runtime), require_uuid(text))

    def is_granted(self, token: Token) -> bool:
        return may_read_request(token, self._subject)


class ValueTopic(_RecordTopic[Value]):
    def __init__(self, runtime: Runtime, changes: Changes[Value], text: str) -> None:
        super().__init__(runtime, changes, lambda _: VALUES, require_name(text, "topic"))
        check_value_read(NOBODY, self._subject)  # A topic doesn't know its subscriber's scopes.
