"""The file that `apply` reads: a table for each trigger, monitor, webhook, queue and role."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from activity_service.client.models import Json, JsonObject
from activity_service.client.transport import segment
from activity_service.wrapper.expressions import Mistake
from activity_service.wrapper.toml_file import Table, place, read_toml

KINDS = ("queues", "webhooks", "triggers", "monitors", "roles")
"""In the order in which they are put: limits and listeners are in place before a trigger makes work."""
_DEEPEST = 100


class Item(NamedTuple):
    kind: str
    name: str

    @property
    def path(self) -> str:
        return f"/v1/{self.kind}/{segment(self.name)}"

    def __str__(self) -> str:
        return f"{self.kind}.{toml_key(self.name)}"


class Wanted(NamedTuple):
    written: JsonObject
    """As the file has it, with the names of variables in place of their values."""
    body: JsonObject


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)


def read_file(file: Path, environment: Mapping[str, str]) -> dict[Item, Wanted]:
    top, wanted = Table(read_toml(file), KINDS, environment), {}
    for kind in KINDS:
        if not isinstance(tables := top.values.get(kind, {}), dict):
            raise top.mistake(kind, f"it must have a table for each name, as in [{kind}.nightly].")
        for name, written in tables.items():
            item = Item(kind, name)
            if not isinstance(written, dict):
                raise Mistake(f"{item}: it must be a table. Put its keys under a line such as [{kind}.nightly].")
            with place(f"[{item}]"):
                if name in ("", ".", ".."):
                    raise Mistake("that is no name. Choose another.")
                wanted[item] = Wanted(written, _as_json(written, (), top))
    return wanted


def _as_json(value: Json, keys: tuple[str, ...], top: Table) -> Json:
    """`$${` stands for a plain `${`."""
    if len(keys) > _DEEPEST:
        raise top.mistake(keys[0], f"it is nested more than {_DEEPEST} deep. Flatten it.")
    if isinstance(value, dict):
        return {name: _as_json(each, (*keys, toml_key(name)), top) for name, each in value.items()}
    if isinstance(value, list):
        return [_as_json(each, (*keys, str(at)), top) for at, each in enumerate(value)]
    if isinstance(value, str):
        parts = value.split("$${")
        for name in re.findall(r"\$\{(\w+)\}", " ".join(parts)):
            if top.environment.get(name) == "":  # CI systems pass a secret that is missing like this.
                raise top.mistake(".".join(keys), f"the variable {name} is empty. Set it, or write ${{{name}:-}}.")
        text = "${".join(top.expanded(".".join(keys), part) for part in parts)
        if re.search("[\ud800-\udfff]", text):
            raise top.mistake(".".join(keys), "a variable in it is not UTF-8. Set it again.")
        return text
    if not (isinstance(value, int) or (isinstance(value, float) and math.isfinite(value))):
        raise top.mistake(".".join(keys), f"JSON has no value such as {value}. Put it in quotes.")
    return value
