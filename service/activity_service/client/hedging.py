"""Tries instances in turn, without waiting long for one that is silent."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Sequence
from typing import Any, TypeVar

T = TypeVar("T")

_SPARE_TRIES = 4


async def tries_at(
    urls: Sequence[str], attempt: Callable[[str], Coroutine[Any, Any, T]], hedge: float | None
) -> AsyncGenerator[Awaitable[T]]:
    """Each try, to be awaited. After `hedge` seconds the next begins, and the last stays open, for it may be slow."""
    untried, spare = list(urls), _SPARE_TRIES
    if hedge is None:
        for url in untried:
            yield attempt(url)
        return
    tries: set[asyncio.Task[T]] = set()
    try:
        while untried or tries:
            if untried:
                url = untried.pop(0)
                tries.add(asyncio.create_task(attempt(url)))
            ended, _ = await asyncio.wait(tries, timeout=hedge, return_when=asyncio.FIRST_COMPLETED)
            if not ended and spare:  # Behind a load balancer, another connection may reach another instance.
                untried, spare = [*untried, url], spare - 1
            for each in ended:
                tries.remove(each)
                yield each
    finally:
        for each in tries:
            each.cancel()
        await asyncio.gather(*tries, return_exceptions=True)
