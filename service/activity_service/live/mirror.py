"""What one subscriber has been told about some records, and so what it must be told next."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Generic, Protocol, Self, TypeVar

from activity_service.errors import OverLimit
from activity_service.jsontext import JsonObject, encode
from activity_service.ledger.heads import Head
from activity_service.live.outbox import MAX_BYTES
from activity_service.live.topics import Sink
from activity_service.times import SECOND, Clock

MAX_MEMBERS = 25_000
_HEAD_OVERHEAD = 200
_EXPIRED_MEMORY = 60.0


class Item(Protocol):
    @property
    def version(self) -> int: ...

    @property
    def expires(self) -> int | None: ...


T = TypeVar("T", bound=Item)


@dataclass
class Rendering(Generic[T]):
    """How one kind of record is shown. A change goes to all its subscribers in a row, and so is encoded once."""

    id_field: str
    show: Callable[[T], JsonObject]
    phase: Callable[[T], object] = lambda _: None
    """What can change in how one version is shown."""
    _last: tuple[T, object, bytes] | None = field(default=None, init=False)

    def whole(self, item: T) -> bytes:
        phase = self.phase(item)
        if self._last is None or self._last[0] is not item or self._last[1] != phase:
            self._last = item, phase, encode(self.show(item))
        return self._last[2]

    def bare(self, subject: str, version: int) -> bytes:
        return encode({self.id_field: subject, "version": version})


@dataclass(slots=True)
class _Told:
    version: int
    timer: asyncio.TimerHandle | None = None
    expired: bool = False


class Mirror(Generic[T]):
    """Changes that come during the snapshot are kept until it ends. Then only those that are newer count."""

    def __init__(self, sink: Sink, clock: Clock, rendering: Rendering[T]) -> None:
        self._sink = sink
        self._clock = clock
        self._rendering = rendering
        self._told: dict[str, _Told] = {}
        self._early: dict[str, Head[T]] | None = {}
        self._early_bytes = 0

    def selects(self, item: T) -> bool:
        return True

    def reveals(self, item: T) -> bool:
        """May the subscriber see a record that the topic no longer selects?"""
        return True

    def entered(self, subject: str) -> None:
        pass

    def left(self, subject: str) -> None:
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for subject in list(self._told):
            self._forget(subject)

    def snapshot(self, subject: str, item: T) -> None:
        """Call it in the outbox's turn."""
        if self._is_new(subject, item.version) and self._remember(subject, item):
            self._sink.snapshot_in_turn(self._rendering.whole(item))

    def sync(self) -> None:
        early, self._early = self._early or {}, None
        self._sink.synced()
        for subject, head in early.items():
            self.see(subject, head)

    def see(self, subject: str, head: Head[T]) -> None:
        item = head.item
        if item is not None and item.expires is not None and item.expires <= max(self._clock(), head.stamp):
            item = None
        selected = item is not None and self.selects(item)
        if self._early is not None:
            needed = selected or subject in self._told
            self._keep(self._early, subject, head if needed else replace(head, item=None, size=0))
        elif not self._is_new(subject, head.version):
            pass
        elif item is not None and selected:
            if self._remember(subject, item):
                self._sink.changed(subject, self._rendering.whole(item))
        elif subject in self._told and not self._told[subject].expired:
            self._forget(subject)
            if item is not None and self.reveals(item):
                self._sink.removed(subject, self._rendering.whole(item))
            else:
                self._sink.removed(subject, self._rendering.bare(subject, head.version))

    def _keep(self, early: dict[str, Head[T]], subject: str, head: Head[T]) -> None:
        self._early_bytes += head.size - (early[subject].size if subject in early else -_HEAD_OVERHEAD)
        early[subject] = head
        if self._early_bytes > MAX_BYTES:
            early.clear()
            self._sink.outbox.overflow()

    def _is_new(self, subject: str, version: int) -> bool:
        return subject not in self._told or version > self._told[subject].version

    def _remember(self, subject: str, item: T) -> bool:
        if told := self._told.get(subject):
            if told.timer:
                told.timer.cancel()
        elif len(self._told) < MAX_MEMBERS:
            self.entered(subject)
        else:
            self._sink.fail(OverLimit(f"topic: it holds over {MAX_MEMBERS:,} requests. Narrow the query."))
            return False
        self._told[subject] = _Told(item.version)
        if item.expires is not None:
            self._set_timer(subject, item.expires)
        return True

    def _set_timer(self, subject: str, expires: int) -> None:
        """Expiry writes nothing, so nothing else would tell of it."""
        seconds = max(0.01, (expires - self._clock()) / SECOND)
        self._told[subject].timer = asyncio.get_running_loop().call_later(seconds, self._expire, subject, expires)

    def _expire(self, subject: str, expires: int) -> None:
        if self._early is not None or self._clock() < expires:
            self._set_timer(subject, max(expires, self._clock() + SECOND // 10))
            return
        # The version is remembered a while longer, in case an older one is still on its way.
        told = self._told[subject]
        told.expired, told.timer = True, asyncio.get_running_loop().call_later(_EXPIRED_MEMORY, self._forget, subject)
        self._sink.removed(subject, self._rendering.bare(subject, told.version))

    def _forget(self, subject: str) -> None:
        if timer := self._told.pop(subject).timer:
            timer.cancel()
        self.left(subject)
