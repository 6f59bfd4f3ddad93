"""Who in this process is watching what."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, TypeVar

W = TypeVar("W", bound=Hashable)


class Roster(Generic[W]):
    """Watchers under labels, in the order in which they came. A label is kept only while it has a watcher."""

    def __init__(self) -> None:
        self._watchers: dict[Hashable, dict[W, None]] = {}

    def __bool__(self) -> bool:
        return bool(self._watchers)

    def __contains__(self, label: Hashable) -> bool:
        return label in self._watchers

    def under(self, label: Hashable) -> Iterable[W]:
        return self._watchers.get(label, ())

    def add(self, label: Hashable, watcher: W) -> None:
        self._watchers.setdefault(label, {})[watcher] = None

    def remove(self, label: Hashable, watcher: W) -> None:
        del self._watchers[label][watcher]
        if not self._watchers[label]:
            del self._watchers[label]

    @contextmanager
    def listing(self, labels: Sequence[Hashable], watcher: W) -> Iterator[None]:
        for label in labels:
            self.add(label, watcher)
        try:
            yield
        finally:
            for label in labels:
                self.remove(label, watcher)
