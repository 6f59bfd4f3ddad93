"""`search`."""

import json
from collections.abc import Sequence
from contextlib import suppress
from uuid import UUID

import click

from activity_service.cli import display
from activity_service.cli.calling import as_json, query_in, time_in, with_client
from activity_service.client import AsyncClient, NoIndex, NotFound, Request
from activity_service.client.models import JsonObject

_PAGE = 500


@click.command()
@click.argument("terms", nargs=-1, metavar="[UUID | TASK_ID | PATH=VALUE... WORD...]")
@click.option("--from", "since", metavar="TIME", help="Created since: a time, a day, or a span such as 2h or 7d.")
@click.option("--to", "until", metavar="TIME", help="Created before.")
@click.option("--scan", is_flag=True, help="Look at every request of the period, even if an index finds some.")
@click.option("--limit", type=click.IntRange(1), default=20, show_default=True, help="How many at most.")
@as_json
@with_client
async def search(
    service: AsyncClient,
    terms: Sequence[str],
    since: str | None,
    until: str | None,
    scan: bool,
    limit: int,
    as_json: bool,
) -> None:
    """Find requests, newest first. What no index finds is looked for in every request of the period."""
    terms = [term.strip() for term in terms if term.strip()]
    words = " ".join(term for term in terms if "=" not in term)
    period = {"created_after": time_in(since), "created_before": time_in(until)}
    query: JsonObject = {**query_in(term for term in terms if "=" in term), **period}
    found = await _by_uuid(service, words) if len(terms) == 1 and not scan else []
    if len(terms) == 1 and not (found or scan) and len(terms[0].encode()) <= 256:
        found = await _newest(service, {"task_id": terms[0], **period}, limit)
    if not (found or scan or words):
        with suppress(NoIndex):
            found = await _newest(service, query, limit)
        if found and terms:
            click.echo("These were found by an index. --scan also looks at requests that have none.", err=True)
    found = found or await _newest(service, query | {"scan": True, "text": words or None}, limit)
    if len(found) > limit:
        click.echo(f"There are more than {limit}. Raise --limit, or narrow the period.", err=True)
    if as_json:
        click.echo(json.dumps([request.document for request in found[:limit]]))
    elif found:
        console = display.console()
        console.print(display.listing(found[:limit], console.width))
    else:
        click.echo(
            f"No request{' of the period' if since or until else ''} matches. All were looked at, but not their logs.",
            err=True,
        )


async def _by_uuid(service: AsyncClient, text: str) -> list[Request]:
    with suppress(ValueError, NotFound):
        return [await service.get(UUID(text))]
    return []


async def _newest(service: AsyncClient, query: JsonObject, limit: int) -> list[Request]:
    """With one more than the limit, if there is one."""
    found, cursor = list[Request](), None
    while True:
        paging = {"limit": min(_PAGE, limit + 1), "cursor": cursor}
        page = await service.call("GET", "/v1/search", None, query | paging)
        found += map(Request.of, page["items"])
        if len(found) > limit or (cursor := page["next_cursor"]) is None:
            return found
        click.echo(f"Found {len(found):,}, back to {display.to_the_second(page['searched_to'])}…", err=True)
