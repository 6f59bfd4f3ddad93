"""What the commands that call a service share: its address, their exit codes, and the conditions of a query."""

import asyncio
import functools
import os
import re
import sys
from collections.abc import Awaitable, Callable, Iterable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any
from urllib.parse import parse_qs

import click

from activity_service import client
from activity_service.cli.display import UNITS, is_clean, printable
from activity_service.client import AsyncClient
from activity_service.client.errors import is_from_service
from activity_service.settings import SCOPES

FAILED, BAD_INPUT, NOT_FOUND, UNAVAILABLE, BUSY, NOT_ALLOWED = 1, 2, 66, 69, 75, 77  # From sysexits.h, but for two.
_EXIT_CODES = {
    client.Invalid: BAD_INPUT,
    client.NotFound: NOT_FOUND,
    client.Conflict: BUSY,
    client.Unauthorized: NOT_ALLOWED,
    client.Forbidden: NOT_ALLOWED,
}
_SCOPES = {
    "run": "write",
    "progress": "write",
    "cancel": "write",
    "retry": "write",
    "groups": "write",
    "limit": "admin",
    "pause": "admin",
    "resume": "admin",
    "webhooks": "admin",
    "keys": "admin",
    "roles": "admin",
    "audit": "admin",
    "apply": "admin",
    "triggers": "admin",
    "triggers list": "read",
    "triggers runs": "read",
    "triggers run": "write",
    "monitors add": "admin",
    "monitors remove": "admin",
}
_FLAGS = {
    "display_message": "message",
    "timeout": "heartbeat",
    "Host": "url",
    "url": "post",
    "request.queue": "queue",
    "events": "event",
    "concurrency.per": "concurrency",
    "concurrency.max": "max",
    "rate.claims": "rate",
    "rate.per": "rate",
}
_AS_ROOT = "with a root key and no /ns/NAME in --url"
_UNINDEXED = (
    "No request has declared an index for this query yet, and only those that do are seen. "
    "With `run`, name all of its --exclusive and --data values, or just one --data value."
)

as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")
with_scopes = click.option(
    "--scope", "scopes", type=click.Choice(SCOPES), multiple=True, required=True, help="What it allows. Repeat it."
)


class ListingGroup(click.Group):
    """Without a subcommand it runs `list`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        is_bare = not args or (args[0].startswith("-") and args[0] not in ctx.help_option_names)
        return super().parse_args(ctx, ["list", *args] if is_bare else args)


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
            click.echo(f"Error: {explained(error)}", err=True)
            sys.exit(exit_code_of(error))
        except KeyboardInterrupt:
            sys.exit(130)
        except BrokenPipeError:
            os._exit(141)  # As if by SIGPIPE. An orderly exit would try to flush the output again.

    return run


def exit_code_of(error: client.ActivityError) -> int:
    return next((code for kind, code in _EXIT_CODES.items() if isinstance(error, kind)), UNAVAILABLE)


def explained(error: client.ActivityError) -> str:
    """The service's messages speak of headers and fields. These speak of the command's flags."""
    context = click.get_current_context()
    if isinstance(error, client.Unauthorized) and is_from_service(error):
        refused = f"The service does not accept this key: {_cause_of(error)}."
        fault = refused if context.params.get("key") else "The service needs a key."
        return f"{fault} Pass one with --key, or set ACTIVITY_KEY."
    if _group_of(context) == "namespaces" and error.code in ("insufficient_scope", "wrong_namespace"):
        return "This needs a root key: one of the service's ACTIVITY_API_KEYS, with the scope admin. Pass it as --key."
    if isinstance(error, client.WrongNamespace):
        return f"--url names the wrong namespace: {_cause_of(error)}. {_way_to(error.namespace)}"
    if isinstance(error, client.NamespaceDisabled):
        return f"{printable(error.detail)} Use `namespaces enable`, {_AS_ROOT}."
    if isinstance(error, client.NoNamespace):
        return f"{_cause_of(error)}. `namespaces` lists them and `namespaces add` makes one, {_AS_ROOT}."
    if isinstance(error, client.NoRootKey):
        return f"{_cause_of(error)}. Start the service with a root key in ACTIVITY_API_KEYS."
    if isinstance(error, client.UpgradeUnfinished):
        return printable(re.sub(r"^\w+: it ", "This ", error.detail))
    if error.code == "insufficient_scope":
        return f"This key may not do that. Pass one with the scope {_scope_for(context)} as --key."
    if isinstance(error, client.EntityBusy):
        return f"The entity is busy with request {printable(error.holder)}."
    if isinstance(error, client.AlreadyComplete):
        return f"The request is complete already ({printable(error.outcome)})."
    if isinstance(error, client.SecretsErased):
        return "Its secrets were erased when it ended. Pass them again with --secrets FILE."
    field, colon, rest = error.detail.partition(": ")
    flag = "--" + _FLAGS.get(field, field.removeprefix("group.").replace("_", "-"))
    named = colon and any(flag in parameter.opts for parameter in context.command.params)
    detail = f"{flag}: {rest}" if named else error.detail
    detail = detail.replace("PUT it with enabled: true", "Use `triggers enable`")
    detail = detail.replace("POST a request with `group` first.", "`groups start` makes one.")
    return printable(detail.replace("Check the URL.", "Check --url."))


def _cause_of(error: client.ActivityError) -> str:
    """Without the header's name, and without the last sentence, which says how a program mends it."""
    return printable(error.detail.removeprefix("Authorization: ").rsplit(". ", 1)[0].removesuffix("."))


def _way_to(namespace: str | None) -> str:
    if namespace is None:
        return "Ask its admin for one, or change the /ns/NAME at the end of --url."
    return "Leave /ns/NAME out." if namespace == "default" else f"End it with /ns/{printable(namespace)}."


def _group_of(context: click.Context) -> str | None:
    return context.parent.command.name if context.parent else None


def _scope_for(context: click.Context) -> str:
    group, name = _group_of(context), context.command.name
    return next((_SCOPES[each] for each in (f"{group} {name}", group, name) if each in _SCOPES), "read")


async def warn_unless_indexed(service: AsyncClient, query: str) -> None:
    """A webhook or a monitor takes any query, but never sees a request that lacks an index for it."""
    try:
        page = await service.call("GET", "/v1/requests", None, parse_qs(query.removeprefix("?")) | {"limit": [1]})
        indexed = page["items"] or page["indices"] or not page["warnings"]
    except client.NoIndex:
        indexed = False
    except client.ActivityError:  # It is only advice, and the command has done its work.
        return
    if not indexed:
        click.echo(_UNINDEXED, err=True)


async def warn_about(service: AsyncClient, query: Mapping[str, object]) -> None:
    """Say why the query may find less than it should."""
    for warning in (await service.call("GET", "/v1/requests", parameters={**query, "limit": 1}))["warnings"]:
        click.echo(printable(warning), err=True)


def time_in(text: str | None) -> str | None:
    """A day alone stands for its start in UTC, and a span such as `2h` for so long ago."""
    if ago := re.fullmatch(r"(\d{1,4})([mhd])", text or ""):
        return (datetime.now(UTC) - timedelta(seconds=int(ago[1]) * dict(UNITS)[ago[2]])).isoformat()
    return f"{text}T00:00Z" if re.fullmatch(r"\d{4}-\d\d-\d\d", text or "") else text


def query_in(texts: Iterable[str]) -> dict[str, list[str]]:
    query: dict[str, list[str]] = {}
    for path, value in pairs_in(texts):
        query.setdefault(path, []).append(value)
    return query


def pairs_in(texts: Iterable[str]) -> list[tuple[str, str]]:
    pairs = []
    for text in texts:
        path, equals, value = text.partition("=")
        if not (path and equals) or not is_clean(text):
            raise click.UsageError(f"{text!r} is not PATH=VALUE. Write it like host=db1.")
        pairs.append((path, value))
    return pairs
