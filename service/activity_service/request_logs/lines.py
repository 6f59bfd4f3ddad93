"""A log's lines: which a request still takes, and in what form they are stored. Plain functions."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated

from msgspec import Meta, Struct

from activity_service.errors import Conflict, OverLimit
from activity_service.jsontext import Json, JsonObject
from activity_service.times import EARLIEST, LATEST, MINUTE
from activity_service.tracking import work
from activity_service.tracking.record import Record

MAX_LINE_BYTES = 16 * 1024
MASK = "***"
_LEAST_SIZE = 32  # An empty line takes room too.
_MOST_MASKING = 2**28
_SHORTEST_SECRET_NUMBER = 4


class Line(Struct, frozen=True, array_like=True):
    """A storage format."""

    time: Annotated[int, Meta(ge=EARLIEST, le=LATEST)]
    attempt: int | None
    stream: str | None
    text: str

    @property
    def size(self) -> int:
        return max(_LEAST_SIZE, len(self.text.encode()) + 1)


def lines_for(record: Record, sent: Sequence[JsonObject], token: str | None, now: int) -> list[Line]:
    """Only a worker's lines are masked. For anyone else, the mask would confirm a guess at a secret."""
    job = record.work if token is None else work.held(record, token, now)[0]
    if record.finished is not None and ((job and job.had_secrets) or now > record.finished + MINUTE):
        why = "its secrets are gone, and could no longer be masked" if job and job.had_secrets else "over a minute ago"
        raise Conflict(
            f"The request has ended ({why}), so its log takes no more lines.",
            code="already_complete",
            outcome=record.outcome,
        )
    attempt = job.attempt if job else None
    texts = _masked([line["text"] for line in sent], job.secrets if job and token else None)
    return [
        Line(now if line.get("time") is None else line["time"], attempt, line.get("stream"), piece)
        for line, text in zip(sent, texts, strict=True)
        for piece in _pieces(text)
    ]


def _masked(texts: list[str], secrets: JsonObject | None) -> list[str]:
    """The longest go first, so that one which holds another is hidden whole."""
    values = sorted(set(_values([secrets])), key=len, reverse=True)
    if len(values) * sum(len(text) + _LEAST_SIZE for text in texts) > _MOST_MASKING:
        raise OverLimit(f"lines: they are too many to check against {len(values):,} secrets. Send fewer in each call.")
    for value in values:
        texts = [text.replace(value, MASK) for text in texts]
    return texts


def _values(parts: list[Json]) -> Iterator[str]:
    """A secret of several lines, such as a private key, reaches the log a line at a time."""
    for part in parts:
        if isinstance(part, dict | list):
            parts += part.values() if isinstance(part, dict) else part
        elif isinstance(part, str):
            yield from (line for line in map(str.strip, part.splitlines()) if line.strip("*"))
        elif type(part) in (int, float) and len(str(part)) >= _SHORTEST_SECRET_NUMBER:
            yield str(part)


def _pieces(text: str) -> Iterable[str]:
    if len(text) <= MAX_LINE_BYTES // 4:
        return [text]
    raw, pieces, start = text.encode(), [], 0
    while start < len(raw):
        pieces.append(raw[start : start + MAX_LINE_BYTES].decode(errors="ignore"))  # A cut character goes to the next.
        start += len(pieces[-1].encode())
    return pieces
