"""What the commands that call a service share: its address, their exit codes, and the conditions of a query."""

import asyncio
import functools
import os
import sys
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

import click

from activity_service import client
from activity_service.cli.display import printable
from activity_service.client import AsyncClient

FAILED, BAD_INPUT, NOT_FOUND, UNAVAILABLE, BUSY, NOT_ALLOWED = 1, 2, 66, 69, 75, 77  # From sysexits.h, but for two.
_EXIT_CODES = {
    client.Invalid: BAD_INPUT,
    client.NotFound: NOT_FOUND,
    client.Conflict: BUSY,
    client.Unauthorized: NOT_ALLOWED,
    client.Forbidden: NOT_ALLOWED,
}

as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")


def with_client(command: Callable[..., Awaitable[int | None]]) -> Callable[..., None]:
    """The command is a coroutine that takes a client first, and may return an exit code."""

    @click.option("--url", envvar="ACTIVITY_URL", show_envvar=True, help="The service, or several with commas between.")
    @click.option("--key", envvar="ACTIVITY_KEY", show_envvar=True, help="Its key. The variable is safer.")
    @click.option("--retry-for", default=5.0, show_default=True, help="Seconds to keep trying a service that is away.")
    @functools.wraps(command)
    def run(url: str | None, key: str | None, retry_for: float, **arguments: Any) -> None:
        try:
            service = AsyncClient(url, key, retry_for=retry_for)
        except ValueError as error:
            raise click.UsageError(str(error)) from None

        async def main() -> int | None:
            async with service:
                return await command(service, **arguments)

        try:
            sys.exit(asyncio.run(main()))
        except client.ActivityError as error:
            click.echo(f"Error: {printable(error.detail)}", err=True)
            sys.exit(next((code for kind, code in _EXIT_CODES.items() if isinstance(error, kind)), UNAVAILABLE))
        except KeyboardInterrupt:
            sys.exit(130)
        except BrokenPipeError:
            os._exit(141)  # As if by SIGPIPE. An orderly exit would try to flush the output again.

    return run


def pairs_in(texts: Iterable[str]) -> list[tuple[str, str]]:
    pairs = []
    for text in texts:
        path, equals, value = text.partition("=")
        if not (path and equals) or printable(text) != text:
            raise click.UsageError(f"{text!r} is not PATH=VALUE. Write it like host=db1.")
        pairs.append((path, value))
    return pairs
