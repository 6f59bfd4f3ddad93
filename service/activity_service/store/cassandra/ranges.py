"""Cuts a range of keys into narrower ones, knowing nothing of the keys that it holds."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

from activity_service.store.base import Bound, Key, Value

_PIECES = 16
_LEAST_INT, _PAST_INTS = -(2**63), 2**63
_PAST_ASCII = 0x80
_SURROGATES = range(0xD800, 0xE000)
_PAST_CHARACTERS = 0x110000 - len(_SURROGATES)


class Tokens(NamedTuple):
    """The partitions whose token is above `low`, up to and including `high`."""

    low: int
    high: int

    def split(self) -> list["Tokens"]:
        """In order. Empty if it is one token."""
        cuts = _spread(self.low, self.high)
        return [Tokens(*ends) for ends in itertools.pairwise([self.low, *cuts, self.high])] if cuts else []

    def point(self) -> "Tokens":
        return Tokens(self.low, self.low + 1)


class Slice(NamedTuple):
    """Some rows of a partition whose clustering columns have these `kinds`."""

    kinds: Sequence[type]
    start: Bound | None = None
    end: Bound | None = None

    def split(self) -> list[Self]:
        """In order. Empty if it can hold only one row."""
        low, high = self._low(), self._high()
        if low is None or (high is not None and low >= high):
            return []
        cuts = self._cuts(low, high)
        starts = [self.start, *map(Bound, cuts)]
        ends = [*(Bound(cut, inclusive=False) for cut in cuts), self.end]
        return [self._replace(start=start, end=end) for start, end in zip(starts, ends, strict=True)] if cuts else []

    def point(self) -> Self:
        """A slice of one row at most, near the start of this one."""
        bound = Bound(self._padded(self.start.key if self.start else ()))
        return self._replace(start=bound, end=bound)

    def _low(self) -> Key | None:
        """The least key inside, if there is one."""
        start = self.start or Bound(())
        key = start.key if start.inclusive else _after(start.key)
        return None if key is None else self._padded(key)

    def _high(self) -> Key | None:
        """The least key beyond, if there is one."""
        key = self.end and (_after(self.end.key) if self.end.inclusive else self.end.key)
        return None if key is None else self._padded(key)

    def _padded(self, key: Key) -> Key:
        return (*key, *("" if kind is str else _LEAST_INT for kind in self.kinds[len(key) :]))

    def _cuts(self, low: Key, high: Key | None) -> list[Key]:
        """Cuts the first column that has more than one value in the slice."""
        for column, value in enumerate(low):
            limit = None if high is None else high[column]
            if limit == value:
                continue
            cuts = [(*low[:column], each) for each in _between(value, limit)]
            if high is not None and self._padded(high[: column + 1]) < high:
                cuts.append(high[: column + 1])
            if cuts:
                return cuts
            high = None
        return []


def _after(key: Key) -> Key | None:
    """The least key that is greater than all that begin with this one."""
    if not key:
        return None
    last = key[-1]
    if isinstance(last, str):
        return (*key[:-1], last + "\0")
    return (*key[:-1], last + 1) if last + 1 < _PAST_INTS else _after(key[:-1])


def _between(low: Value, high: Value | None) -> Sequence[Value]:
    """Values strictly between, in order. The first is the next after `low`, since many rows often share `low`."""
    if isinstance(low, int):
        past = _PAST_INTS if high is None else int(high)
        return sorted({low + 1, *_spread(low, past)} - {past})
    limit = None if high is None else str(high)
    return [] if limit == low + "\0" else sorted({low + "\0", *_texts_between(low, limit)})


def _texts_between(low: str, high: str | None) -> list[str]:
    """Cuts at the first character that has a choice."""
    at = 0
    while high is not None and at < len(low) and low[at] == high[at]:
        at += 1
    while True:
        first = _rank(low[at]) if at < len(low) else -1
        past = _PAST_CHARACTERS if high is None else _rank(high[at])
        ranks = [*_spread(first, _PAST_ASCII), _PAST_ASCII] if first < _PAST_ASCII < past else _spread(first, past)
        cuts = [low[:at] + _character(rank) for rank in ranks]
        if high is not None and len(high) > at + 1:
            cuts.append(high[: at + 1])
        if cuts:
            return cuts
        at, high = at + 1, None


def _spread(low: int, high: int) -> list[int]:
    return sorted({low + (high - low) * step // _PIECES for step in range(1, _PIECES)} - {low, high})


def _rank(character: str) -> int:
    """Its place among the characters that UTF-8 can hold."""
    code = ord(character)
    return code if code < _SURROGATES.start else code - len(_SURROGATES)


def _character(rank: int) -> str:
    return chr(rank if rank < _SURROGATES.start else rank + len(_SURROGATES))
