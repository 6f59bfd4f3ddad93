"""Keeps one namespace from taking all that a process has, for as long as another wants some."""

import asyncio

_REMEMBERED = 60.0


class Fairness:
    def __init__(self) -> None:
        self._latest: tuple[str, float] | None = None
        self._other_asked = -_REMEMBERED
        """When the latest namespace but one last asked."""

    def share_of(self, namespace: str, total: int) -> int:
        """The most that a namespace which asks now may have: half, if another has asked within the last minute."""
        now = asyncio.get_running_loop().time()
        if self._latest and self._latest[0] != namespace:
            self._other_asked = self._latest[1]
        self._latest = namespace, now
        return max(1, total // 2) if now - self._other_asked < _REMEMBERED else total
