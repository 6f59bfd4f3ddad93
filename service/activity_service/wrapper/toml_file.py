"""A TOML file's tables, read so that a mistake names its place and its fix."""

import codecs
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path as File

from activity_service.client.models import Json, JsonObject
from activity_service.wrapper.expressions import Mistake, advice

_KINDS = {str: "text in quotes", bool: "true or false", list: "a list", dict: "a table"}


def read_toml(file: File) -> JsonObject:
    """Windows saves text with a byte-order mark, and PowerShell in UTF-16."""
    try:
        raw = file.read_bytes()
        is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(raw.decode("utf-16" if is_wide else "utf-8-sig"))
    except OSError as error:
        raise Mistake(f"it can't be read ({error.strerror}).") from None
    except (ValueError, RecursionError) as error:
        raise Mistake(f"it is not TOML in UTF-8: {error}.") from None


@contextmanager
def place(name: str) -> Iterator[None]:
    try:
        yield
    except Mistake as mistake:
        raise Mistake(f"{name}: {mistake}") from None


class Table:
    def __init__(
        self, values: JsonObject, keys: Collection[str] | None, environment: Mapping[str, str], prefix: str = ""
    ) -> None:
        self.values, self.environment, self.prefix = values, environment, prefix
        for key in values:
            if keys is not None and key not in keys:
                raise self.mistake(key, f"there is no such key. {advice(key, keys)}")

    def mistake(self, key: str, text: str) -> Mistake:
        return Mistake(f"{self.prefix}{key}: {text}")

    def get(self, key: str, kind: type, default: Json = None) -> Json:
        value = self.values.get(key)
        if value is None:
            return default
        if not isinstance(value, kind):
            raise self.mistake(key, f"it must be {_KINDS[kind]}.")
        return self.expanded(key, value) if isinstance(value, str) else value

    def require(self, key: str, example: str, kind: type = str) -> Json:
        if not (value := self.get(key, kind)):
            raise self.mistake(key, f"it is missing. Add one like {key} = {example}.")
        return value

    def table(self, key: str, keys: Collection[str] | None = None) -> "Table":
        return Table(self.get(key, dict, {}), keys, self.environment, f"{self.prefix}{key}.")

    def texts(self, key: str) -> list[str]:
        texts: list[str] = self.get(key, list, [])
        if not all(isinstance(each, str) for each in texts):
            raise self.mistake(key, "it must be a list of texts in quotes.")
        return texts

    def seconds(self, key: str, least: float, most: float) -> float | None:
        value: float | None = self.values.get(key)
        if value is not None and (type(value) not in (int, float) or not least <= value <= most):
            raise self.mistake(key, f"it must be a number of seconds from {least:,} to {most:,}.")
        return value

    def expanded(self, key: str, text: str) -> str:
        def value_of(found: re.Match[str]) -> str:
            if found[2] is not None:
                return self.environment.get(found[1]) or found[2]
            if found[1] not in self.environment:
                raise self.mistake(key, f"the variable {found[1]} is not set. Set it in the environment.")
            return self.environment[found[1]]

        return re.sub(r"\$\{(\w+)(?::-([^}]*))?\}", value_of, text)
