"""`webhooks`: who is told when work ends."""

import json
import sys
from collections.abc import Sequence
from contextlib import aclosing
from urllib.parse import urlencode

import click
from click.core import ParameterSource

from activity_service.cli import display
from activity_service.cli.calling import FAILED, as_json, pairs_in, warn_unless_indexed, with_client
from activity_service.cli.display import printable
from activity_service.client import AsyncClient
from activity_service.client.models import JsonObject

_EVENTS = ("created", "succeeded", "failed", "canceled")


@click.group()
def webhooks() -> None:
    """Tell a program, or people, when a request is made or ends. These need an admin key."""


@webhooks.command()
@click.argument("name")
@click.argument("conditions", nargs=-1, metavar="[PATH=VALUE]...")
@click.option("--post", metavar="URL", help="Where to POST each event, for a program. - reads it from standard input.")
@click.option(
    "--notify",
    metavar="URL",
    envvar="ACTIVITY_NOTIFY",
    show_envvar=True,
    help="An Apprise URL, for people. It is a secret, so the variable is safer, and so is - for standard input.",
)
@click.option(
    "--event", "events", type=click.Choice(_EVENTS), multiple=True, help="What to tell of. By default, failed."
)
@as_json
@with_client
async def add(
    service: AsyncClient,
    name: str,
    conditions: Sequence[str],
    post: str | None,
    notify: str | None,
    events: Sequence[str],
    as_json: bool,
) -> None:
    """Add or replace a webhook, for all requests or for those that a query finds."""
    query = urlencode(pairs_in(conditions), safe="/:@")
    post, notify = _target(post, notify)
    types = [f"request.{event}" for event in events] or None
    hook = await service.put_webhook(name, url=post, notify=notify, events=types, query=query)
    if as_json:
        click.echo(json.dumps(hook))
    else:
        click.echo(printable(f"{name} tells {_receiver_of(hook)} of {', '.join(hook['events'])}."))
        if post:
            click.echo(_secret_of(hook))
    await warn_unless_indexed(service, query)


def _target(post: str | None, notify: str | None) -> tuple[str | None, str | None]:
    if post and click.get_current_context().get_parameter_source("notify") is ParameterSource.ENVIRONMENT:
        notify = None
    if bool(post) == bool(notify):
        raise click.UsageError("Give either --post URL for a program, or --notify URL for people.")
    return _read(post), _read(notify)


def _read(url: str | None) -> str | None:
    if url != "-":
        return url or None
    typed: str = click.prompt("URL", hide_input=True, err=True) if sys.stdin.isatty() else sys.stdin.readline()
    if not typed.strip():
        raise click.UsageError("The first line of standard input is empty. It must hold the URL.")
    return typed.strip()


def _receiver_of(hook: JsonObject) -> str:
    return str(hook["url"] or f"{hook['channel']}://…")


def _secret_of(hook: JsonObject) -> str:
    if "secret" not in hook:
        return "Its secret is unchanged. If you lack it, `webhooks rotate` shows a new one."
    return f"Its secret, which is shown only now: {printable(hook['secret'])}"


@webhooks.command("list")
@as_json
@with_client
async def list_webhooks(service: AsyncClient, as_json: bool) -> None:
    """List the webhooks, without their secrets."""
    found = [hook async for hook in service.webhooks()]
    if as_json:
        click.echo(json.dumps(found))
    elif found:
        rows = (
            (hook["name"], "on" if hook["enabled"] else "off", _receiver_of(hook), _events_of(hook), hook["query"])
            for hook in found
        )
        display.print_table(("Webhook", "Status", "Tells", "Of", "Query"), rows)
    else:
        click.echo("There is no webhook.", err=True)


def _events_of(hook: JsonObject) -> str:
    return ", ".join(event.removeprefix("request.") for event in hook["events"])


@webhooks.command()
@click.argument("name")
@as_json
@with_client
async def test(service: AsyncClient, name: str, as_json: bool) -> int | None:
    """Send one test, and exit with 1 unless it arrives."""
    delivery = await service.test_webhook(name)
    arrived = delivery["status"] == "delivered"
    told = "The test was delivered." if arrived else f"The test failed. {printable(delivery['last_error'])}"
    click.echo(json.dumps(delivery) if as_json else told)
    return None if arrived else FAILED


@webhooks.command()
@click.argument("name")
@click.option("--limit", type=click.IntRange(1), default=20, show_default=True, help="How many at most.")
@as_json
@with_client
async def deliveries(service: AsyncClient, name: str, limit: int, as_json: bool) -> None:
    """List a webhook's latest deliveries."""
    found: list[JsonObject] = []
    async with aclosing(service.deliveries(name)) as listed:
        while len(found) < limit and (delivery := await anext(listed, None)):
            found.append(delivery)
    if as_json:
        click.echo(json.dumps(found))
    elif found:
        _print_deliveries(found)
    else:
        click.echo("It has had no event in the last week.", err=True)
    for gap in await service.delivery_gaps(name):
        click.echo(f"Events may be missing from {gap['from']} to {gap['to']}.", err=True)


def _print_deliveries(found: list[JsonObject]) -> None:
    """An id is never cut short, so that another command can take it."""
    for each in found:
        tries = f"{each['attempts']} {'try' if each['attempts'] == 1 else 'tries'}"
        again = each["next_attempt"] and f"Next try at {each['next_attempt'][:19]}Z."
        click.echo(printable(f"{each['id']}  {each['status']}, {tries}"))
        click.echo(printable(f"  {each['time'][:19]}Z  {each['type']}  {each['request']}"))
        if each["last_error"]:
            click.echo(printable(f"  {each['last_error']} {again or ''}".rstrip()))


@webhooks.command()
@click.argument("name")
@click.argument("delivery")
@as_json
@with_client
async def retry(service: AsyncClient, name: str, delivery: str, as_json: bool) -> None:
    """Send a delivery again."""
    again = await service.retry_delivery(name, delivery)
    click.echo(json.dumps(again) if as_json else "It will be sent again.")


@webhooks.command()
@click.argument("name")
@as_json
@with_client
async def rotate(service: AsyncClient, name: str, as_json: bool) -> None:
    """Give a webhook a new secret. For a day, both sign."""
    hook = await service.rotate_webhook(name)
    click.echo(json.dumps(hook) if as_json else _secret_of(hook))


@webhooks.command()
@click.argument("name")
@with_client
async def remove(service: AsyncClient, name: str) -> None:
    """Remove a webhook. Its pending deliveries are not sent."""
    await service.webhook(name)  # A mistyped name must not look like success.
    await service.delete_webhook(name)
    click.echo(f"Removed {printable(name)}.")
