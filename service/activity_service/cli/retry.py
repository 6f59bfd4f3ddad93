"""`retry`."""

import json
from collections.abc import Sequence
from functools import partial
from typing import IO, Any

import click

from activity_service.cli.bulk import Change, Result, apply_change, yes
from activity_service.cli.calling import as_json, with_client
from activity_service.client import AsyncClient, Request
from activity_service.client.asynchronous import retry_once


@click.command()
@click.argument("subjects", nargs=-1, metavar="UUID... | PATH=VALUE...")
@click.option("--failed", is_flag=True, help="With no query, all failed work. A query means failed work by default.")
@click.option("--secrets", type=click.File("rb"), help="A JSON object, for work whose secrets were erased. - is stdin.")
@yes
@as_json
@with_client
async def retry(
    service: AsyncClient, subjects: Sequence[str], failed: bool, secrets: IO[bytes] | None, yes: bool, as_json: bool
) -> int | None:
    """Run failed or canceled queued work, or a group's, again as new requests: by uuid, or all that a query finds."""
    if not (subjects or failed):
        raise click.UsageError("Give a uuid, a query such as queue=emails, or --failed.")
    if failed and any(each.startswith("outcome=") and each != "outcome=failed" for each in subjects):
        raise click.UsageError("--failed means outcome=failed. Leave it out, or the other outcome.")
    given = secrets_in(secrets) if secrets else None
    change = Change("Retry", "Retried", _is_retryable, partial(_retry, service, given))
    return await apply_change(service, change, subjects, {"outcome": ["failed"]}, yes, as_json)


async def _retry(service: AsyncClient, secrets: dict[str, Any] | None, uuid: str) -> Result:
    request, is_new = await retry_once(service, uuid, secrets)
    if is_new:
        return Result(request, True, f"Retried {request.retry_of} as {request.uuid}.")
    return Result(request, False, f"{request.retry_of} was retried before, as {request.uuid} ({request.status}).")


def _is_retryable(request: Request) -> bool:
    return bool(request.queue or request.group) and request.outcome in ("failed", "canceled")


def secrets_in(file: IO[bytes]) -> dict[str, Any]:
    try:
        secrets = json.load(file)
        json.dumps(secrets, allow_nan=False, ensure_ascii=False).encode()
    except (ValueError, RecursionError):
        secrets = None
    if not isinstance(secrets, dict):
        raise click.BadParameter('the file must hold a JSON object, as in {"token": "s3"}.', param_hint="--secrets")
    return secrets
