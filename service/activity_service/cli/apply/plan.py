"""What must change for a namespace to match the file. The service checks and compares each table, in a dry run."""

import json
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import click

from activity_service.cli.apply.file import KINDS, Item, Wanted, toml_key
from activity_service.cli.display import printable
from activity_service.cli.replacing import replace_record
from activity_service.client import AsyncClient, Conflict, Invalid
from activity_service.client.models import Json, JsonObject
from activity_service.wrapper.expressions import Mistake

_NO_LIMITS = {"max_running": None, "rate": None}
_NEVER_SECRET = ("schedule", "timezone", "on_conflict", "events", "scopes")
_LONGEST_SHOWN = 200
_MOST = {"webhooks": 500, "monitors": 1000, "roles": 1000}


class Change(NamedTuple):
    item: Item
    sign: str
    """+ makes it, ~ changes it, and - removes it."""
    wanted: Wanted | None = None
    lines: tuple[str, ...] = ()


async def plan(service: AsyncClient, file: Mapping[Item, Wanted], prune: bool, show_secrets: bool) -> list[Change]:
    """Raises one `Mistake`, with a line for each table that the service refuses. Removals come last."""
    changes, mistakes = [], []
    for item, wanted in file.items():
        try:
            before, after = await put(service, item, wanted.body, dry=True)
        except (Invalid, Conflict) as refusal:
            mistakes.append(f"[{item}]: {refusal.detail}")
            continue
        for key in ("headers", "url"):
            if _at(wanted.body, ("request", key)) != _at(after, ("request", key)):
                advice = "the service stores no credential there. Put it in request.secrets."
                click.echo(printable(f"Warning: [{item}]: request.{key}: {advice}"), err=True)
        if after["changes"]:
            lines = _lines(before or {}, after, wanted, show_secrets)
            changes.append(Change(item, "~" if before else "+", wanted, tuple(lines)))
    for kind, most in _MOST.items():
        made = sum(each.item.kind == kind and each.sign == "+" for each in changes)
        if made and (total := made + len(await _existing(service, kind))) > most:
            mistakes.append(f"{kind}: there would be {total:,}, and the limit is {most:,}. Remove some first.")
    if mistakes:
        raise Mistake(*mistakes)
    for kind in KINDS if prune else ():
        changes += [Change(item, "-") for item in await _existing(service, kind) if item not in file]
    return changes


async def put(
    service: AsyncClient, item: Item, body: JsonObject, *, dry: bool = False
) -> tuple[JsonObject | None, JsonObject]:
    """A queue's PUT keeps the limits that it doesn't name, so those that the file lacks are sent as null."""
    if item.kind != "queues":
        return await replace_record(service, item.path, lambda _: body, dry=dry)
    before = await service.call("GET", item.path) if dry else None
    return before, await service.call("PUT", item.path, _NO_LIMITS | body, {"dry_run": True} if dry else None)


async def remove(service: AsyncClient, item: Item) -> None:
    """Of a queue, only the limits. Its work and its pause stay."""
    await (put(service, item, {}) if item.kind == "queues" else service.call("DELETE", item.path))


async def _existing(service: AsyncClient, kind: str) -> list[Item]:
    if kind != "queues":
        return [Item(kind, each["name"]) async for each in service.items(f"/v1/{kind}")]
    queues = [await service.queue(name) async for name in service.queues()]
    return [Item(kind, each["name"]) for each in queues if any(map(each.get, _NO_LIMITS))]


def _lines(before: JsonObject, after: JsonObject, wanted: Wanted, show_secrets: bool) -> Iterator[str]:
    for field in after["changes"]:
        differing = list(_differing((field,), before.get(field), after.get(field)))
        for keys, old, new in differing:
            written = _at(wanted.written, keys)
            if new is None:
                told = "removed"
            elif _has_variable(written) and not show_secrets:
                told = f"now {_short(written)}"
            elif old is None:
                told = _short(new)
            elif show_secrets or field in _NEVER_SECRET or isinstance(old, int | float):
                told = f"{_short(old)} -> {_short(new)}"
            else:  # The old text may have come from a variable.
                told = f"now {_short(new)}"
            yield f"{'.'.join(map(toml_key, keys))}: {told}"
        if not differing and ((hidden := _at(wanted.body, tuple(field.split(".")))) is not None or before):
            yield f"{field}: {'removed' if hidden is None else _text(hidden) if show_secrets else 'a new secret'}"


def _differing(keys: tuple[str, ...], old: Json, new: Json) -> Iterator[tuple[tuple[str, ...], Json, Json]]:
    if new and isinstance(new, dict) and isinstance(old, dict | None):
        for name in new | (old or {}):
            yield from _differing((*keys, name), (old or {}).get(name), new.get(name))
    elif _text(old) != _text(new):
        yield keys, old, new


def _at(value: Json, keys: tuple[str, ...]) -> Json:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _has_variable(written: Json) -> bool:
    return "${" in _text(written).replace("$${", "")


def _short(value: Json) -> str:
    text = _text(value)
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}…"


def _text(value: Json) -> str:
    return json.dumps(value, ensure_ascii=False, sort_keys=True)
