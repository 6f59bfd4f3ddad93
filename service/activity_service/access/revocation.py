"""Ends the streams and waits of a caller whose key, role or namespace has been taken back."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress

from activity_service.errors import Problem, Unavailable
from activity_service.runtime import Ending, Runtime, next_tick
from activity_service.web.access import Caller, Credential

REVOKED = "revoked"

_LOOK_EVERY = 1.0
_GOOD_FOR = 6.0
"""Seconds for which a check holds. What it saw may be `TRUSTED_FOR` old, and both together stay under 10."""


class Revocations:
    """An instance that can't reach the store can't tell what was revoked, so it ends them all."""

    def __init__(self, runtime: Runtime, check: Callable[[Credential], Awaitable[Caller]]) -> None:
        self._runtime = runtime
        self._check = check
        self._watched: dict[Credential, tuple[dict[Ending, frozenset[str]], asyncio.Task[None]]] = {}

    @contextmanager
    def watching(self, caller: Caller, ending: Ending) -> Iterator[None]:
        if (credential := caller.credential) is None:
            yield
            return
        if credential not in self._watched:
            self._watched[credential] = {}, self._runtime.tasks.spawn(self._watch(credential))
        endings, task = self._watched[credential]
        endings[ending] = caller.scopes
        try:
            yield
        finally:
            del endings[ending]
            if not endings:
                del self._watched[credential]
                task.cancel()

    async def _watch(self, credential: Credential) -> None:
        loop, endings = asyncio.get_running_loop(), self._watched[credential][0]
        checked = loop.time() - _LOOK_EVERY  # The call was let in a moment ago.
        while True:
            scopes, reason = None, Unavailable.code
            with suppress(TimeoutError):
                async with asyncio.timeout_at(checked + _GOOD_FOR):
                    checked, scopes = await self._next_answer(credential)
                    reason = REVOKED
            for ending, needed in list(endings.items()):
                if scopes is None or not needed <= scopes:
                    ending.end(reason)
            if reason != REVOKED:
                checked = loop.time() - _LOOK_EVERY

    async def _next_answer(self, credential: Credential) -> tuple[float, frozenset[str] | None]:
        """When the store was asked, and the scopes that it gave. None if it refused."""
        while True:
            await next_tick(_LOOK_EVERY)
            asked = asyncio.get_running_loop().time()
            try:
                return asked, (await self._check(credential)).scopes
            except Unavailable:
                continue
            except Problem:
                return asked, None
