"""`keys`: a namespace's API keys."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime

import click

from activity_service.cli.calling import ListingGroup, as_json, time_in, with_client, with_scopes
from activity_service.cli.display import print_table, printable, to_the_second
from activity_service.client import AsyncClient, NotFound
from activity_service.client.models import JsonObject


@click.group(cls=ListingGroup)
def keys() -> None:
    """List, add, rotate or revoke the API keys of the namespace in --url. These need an admin key."""


@keys.command("list")
@as_json
@with_client
async def list_keys(service: AsyncClient, as_json: bool) -> None:
    """List the keys, without their secrets."""
    found = [key async for key in service.api_keys()]
    if as_json:
        click.echo(json.dumps(found))
    elif found:
        print_table(("Key", "Status", "Scopes", "Made by", "Last used", "Expires"), map(_row, found))
    else:
        click.echo("There is no key.", err=True)


def _row(key: JsonObject) -> Sequence[object]:
    times = (to_the_second(key[name]) for name in ("last_used", "expires"))
    return key["name"], _status_of(key), ", ".join(key["scopes"]), key["created_by"], *times


def _status_of(key: JsonObject) -> str:
    if key["expires"] and datetime.fromisoformat(key["expires"]) <= datetime.now(UTC):
        return "expired"
    return "enabled" if key["enabled"] else "disabled"


@keys.command()
@click.argument("name")
@with_scopes
@click.option("--expires", metavar="TIME", help="A day in UTC, or ISO 8601 with an offset. By default, never.")
@as_json
@with_client
async def add(service: AsyncClient, name: str, scopes: Sequence[str], expires: str | None, as_json: bool) -> None:
    """Add a key, and print its secret. For a key that is there already, replace its scopes and its expiry."""
    try:
        enabled = (await service.api_key(name))["enabled"]
    except NotFound:
        enabled = True
    _tell(await service.put_api_key(name, scopes=scopes, expires=time_in(expires), enabled=enabled), as_json)


@keys.command()
@click.argument("name")
@click.option(
    "--overlap",
    type=click.IntRange(0),
    metavar="SECONDS",
    help="How long the old secret still works. By default, an hour. Give 0 for one that has leaked.",
)
@as_json
@with_client
async def rotate(service: AsyncClient, name: str, overlap: int | None, as_json: bool) -> None:
    """Give a key a new secret, and print it."""
    _tell(await service.rotate_api_key(name, overlap=overlap), as_json)


def _tell(key: JsonObject, as_json: bool) -> None:
    """Standard output gets the secret alone, so that a script can capture it."""
    if as_json:
        click.echo(json.dumps(key))
        return
    secret = "is shown only now" if "secret" in key else "is unchanged. If you lack it, `keys rotate` shows a new one"
    told = f"{key['name']} is {_status_of(key)}, with {', '.join(key['scopes'])}. Its secret {secret}."
    click.echo(printable(told), err=True)
    if "secret" in key:
        click.echo(printable(key["secret"]))


@keys.command()
@click.argument("name")
@as_json
@with_client
async def disable(service: AsyncClient, name: str, as_json: bool) -> None:
    """Refuse a key until it is enabled again."""
    await _switch(service, name, as_json, enabled=False)


@keys.command()
@click.argument("name")
@as_json
@with_client
async def enable(service: AsyncClient, name: str, as_json: bool) -> None:
    """Accept a disabled key again, with the secret that it had."""
    await _switch(service, name, as_json, enabled=True)


async def _switch(service: AsyncClient, name: str, as_json: bool, *, enabled: bool) -> None:
    found = await service.api_key(name)
    key = await service.put_api_key(name, scopes=found["scopes"], expires=found["expires"], enabled=enabled)
    click.echo(json.dumps(key) if as_json else printable(f"{name} is {_status_of(key)}."))


@keys.command()
@click.argument("name")
@with_client
async def remove(service: AsyncClient, name: str) -> None:
    """Remove a key. Within 10 seconds every instance refuses it."""
    await service.api_key(name)  # A mistyped name must not look like success.
    await service.delete_api_key(name)
    click.echo(f"Removed {printable(name)}.")
