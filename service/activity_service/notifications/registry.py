"""All webhooks or all monitors, and which of them an event concerns."""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from activity_service.notifications.events import Matcher
from activity_service.tracking.search.query import Query

T = TypeVar("T")


class Snapshot(Generic[T]):
    def __init__(self, wants: Callable[[T], Iterable[tuple[Iterable[str], Query]]], items: list[T]) -> None:
        self.items = items
        self.matcher = Matcher((types, query, item) for item in items for types, query in wants(item))
