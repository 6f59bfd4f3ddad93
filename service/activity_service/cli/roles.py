"""`roles`: what those who come through the company's sign-in may do."""

import json
from collections.abc import Sequence

import click

from activity_service.cli.calling import ListingGroup, as_json, with_client, with_scopes
from activity_service.cli.display import print_table, printable
from activity_service.client import AsyncClient


@click.group(cls=ListingGroup)
def roles() -> None:
    """List, add or remove the roles of the namespace in --url, for people who sign in. These need an admin key."""


@roles.command("list")
@as_json
@with_client
async def list_roles(service: AsyncClient, as_json: bool) -> None:
    """List the roles."""
    found = [role async for role in service.roles()]
    if as_json:
        click.echo(json.dumps(found))
    elif found:
        rows = ((role["name"], role["claim"], role["value"], ", ".join(role["scopes"])) for role in found)
        print_table(("Role", "Claim", "Value", "Scopes"), rows)
    else:
        click.echo("There is no role.", err=True)


@roles.command()
@click.argument("name")
@click.option("--claim", required=True, help="A claim of the issuer's tokens, such as groups.")
@click.option("--value", required=True, help="What the claim must be or, if it is a list, hold.")
@with_scopes
@as_json
@with_client
async def add(service: AsyncClient, name: str, claim: str, value: str, scopes: Sequence[str], as_json: bool) -> None:
    """Add or replace a role."""
    role = await service.put_role(name, claim=claim, value=value, scopes=scopes)
    told = f"{name} gives {', '.join(role['scopes'])} to whoever has {value} in the claim {claim}."
    click.echo(json.dumps(role) if as_json else printable(told))


@roles.command()
@click.argument("name")
@with_client
async def remove(service: AsyncClient, name: str) -> None:
    """Remove a role."""
    await service.role(name)  # A mistyped name must not look like success.
    await service.delete_role(name)
    click.echo(f"Removed {printable(name)}.")
