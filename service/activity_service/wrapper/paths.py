"""Matches a call's path to a route, however it is spelled. A spelling that got past its route would skip the lock."""

import re
import string
from collections.abc import Iterator
from dataclasses import dataclass
from urllib.parse import unquote

_DOTS = (".", "..")
_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)  # Unlike lower(), it keeps the length.


@dataclass(frozen=True)
class Pattern:
    method: str
    segments: tuple[list[str], ...]
    """Of each, its fixed texts with the names between them: `{id}:stop` is `["", "id", ":stop"]`."""
    ignores_case: bool = False

    @property
    def names(self) -> list[str]:
        return [name for pieces in self.segments for name in pieces[1::2]]

    def match(self, method: str, segments: list[str]) -> dict[str, str] | None:
        if method != self.method or len(segments) != len(self.segments):
            return None
        values: dict[str, str] = {}
        for pieces, segment in zip(self.segments, segments, strict=True):
            if (found := _match(pieces, segment, _LOWER if self.ignores_case else {})) is None:
                return None
            values |= found
        return values


def readings_of(raw_path: str, base: str) -> Iterator[list[str]]:
    """The segments that an API may take it to have, the likeliest first. `base` is the upstream's own path.

    Many ignore a doubled slash and resolve dots. Some decode `%2F` first, take `\\` for `/`, or drop `;parameters`.
    """
    written = [unquote(each) for each in raw_path.split("/")]
    decoded = re.split(r"[/\\]", unquote(raw_path))
    splits = [decoded, written] if any(each in _DOTS for each in decoded) else [written, decoded]
    splits += [[each.partition(";")[0] for each in split] for split in splits]
    root = [unquote(each) for each in base.split("/") if each]
    for split in splits:
        for segments in (split[1:], list(filter(None, split))):
            whole = _resolved([*root, *segments])
            if whole[: len(root)] == root:
                yield whole[len(root) :]
    yield list(filter(None, written))


def _resolved(segments: list[str]) -> list[str]:
    kept: list[str] = []
    for segment in segments:
        if segment == "..":
            del kept[-1:]
        elif segment != ".":
            kept.append(segment)
    return list(filter(None, kept))


def _match(pieces: list[str], segment: str, folding: dict[int, int]) -> dict[str, str] | None:
    """An earlier name takes all that it can. A regular expression could spend minutes on a long segment."""
    seen, fixed = segment.translate(folding), [each.translate(folding) for each in pieces]
    if len(pieces) == 1:
        return {} if seen == fixed[0] else None
    if not (seen.startswith(fixed[0]) and seen.endswith(fixed[-1])):
        return None
    start, end, values = len(fixed[0]), len(seen) - len(fixed[-1]), {}
    for at in range(len(pieces) - 2, 1, -2):
        if (cut := seen.rfind(fixed[at - 1], start, max(0, end - 1))) < 0:
            return None
        end, values[pieces[at]] = cut, segment[cut + len(fixed[at - 1]) : end]
    return {pieces[1]: segment[start:end]} | values if end > start else None
