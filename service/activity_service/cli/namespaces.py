"""`namespaces`: the teams that share a service."""

import json

import click

from activity_service.cli.calling import ListingGroup, as_json, with_client
from activity_service.cli.display import print_table, printable, to_the_second
from activity_service.client import AsyncClient, NoNamespace
from activity_service.client.models import JsonObject


@click.group(cls=ListingGroup)
def namespaces() -> None:
    """List, add, disable or enable namespaces. These need a root key with the scope admin."""


@namespaces.command("list")
@as_json
@with_client
async def list_namespaces(service: AsyncClient, as_json: bool) -> None:
    """List the namespaces."""
    found = [each async for each in service.namespaces()]
    if as_json:
        click.echo(json.dumps(found))
    else:
        rows = ((each["name"], _status_of(each), to_the_second(each["created"])) for each in found)
        print_table(("Namespace", "Status", "Created"), rows)


@namespaces.command()
@click.argument("name")
@as_json
@with_client
async def add(service: AsyncClient, name: str, as_json: bool) -> None:
    """Add a namespace. One that is there already stays as it is."""
    try:
        namespace = await service.namespace(name)
    except NoNamespace:
        namespace = await service.put_namespace(name)
    told = f"{name} is {_status_of(namespace)}. To use it, end --url with /ns/{name}."
    click.echo(json.dumps(namespace) if as_json else printable(told))


@namespaces.command()
@click.argument("name")
@as_json
@with_client
async def disable(service: AsyncClient, name: str, as_json: bool) -> None:
    """Refuse a namespace's calls, and hold its schedules, monitors and deliveries. Its data stays."""
    await _switch(service, name, as_json, enabled=False)


@namespaces.command()
@click.argument("name")
@as_json
@with_client
async def enable(service: AsyncClient, name: str, as_json: bool) -> None:
    """Let a disabled namespace work again."""
    await _switch(service, name, as_json, enabled=True)


async def _switch(service: AsyncClient, name: str, as_json: bool, *, enabled: bool) -> None:
    await service.namespace(name)  # A mistyped name would make a namespace, and none can be removed.
    namespace = await service.put_namespace(name, enabled=enabled)
    click.echo(json.dumps(namespace) if as_json else printable(f"{name} is {_status_of(namespace)}."))


def _status_of(namespace: JsonObject) -> str:
    return "enabled" if namespace["enabled"] else "disabled"
