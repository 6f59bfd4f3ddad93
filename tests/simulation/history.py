"""What the clients saw. With a dump of the tables, it is all that a check may know."""

import hashlib
import json
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

NO_ANSWER = 0
DEFAULT = "default"


def stored_as(namespace, text):
    return text if namespace == DEFAULT else f"\0{namespace}\0{text}"


def owner_of(stored):
    """The namespace and the text."""
    return tuple(stored[1:].split("\0", 1)) if stored.startswith("\0") else (DEFAULT, stored)


def owner_of_row(row):
    """The namespace, and the row without its prefix, whichever column has that."""
    for column, value in row.items():
        if isinstance(value, str) and value.startswith("\0") and column != "key_value":
            namespace, text = owner_of(value)
            return namespace, row | {column: text}
    return DEFAULT, row


@dataclass(eq=False)
class Call:
    """Times are microseconds on the clients' one clock, which never gives the same time twice."""

    namespace: str
    operation: Any
    began: int
    ended: int = 0
    status: int = NO_ANSWER
    reply: Any = None

    @property
    def acknowledged(self):
        return 200 <= self.status < 300

    @property
    def refused(self):
        return 400 <= self.status < 500

    @property
    def over(self):
        """When it can no longer take effect. A call that got a 503 or no answer always can."""
        return self.ended if self.acknowledged or self.refused else math.inf

    def __str__(self):
        return f"[{self.began}..{self.ended}] {self.namespace}: {self.operation} -> {self.status or 'no answer'}"


@dataclass
class History:
    skew: int
    """The most by which a sound clock differs from the clients'."""
    calls: list[Call] = field(default_factory=list)
    clock_error: int = 0
    """The most by which any instance's clock has differed."""
    mistimed: set[str] = field(default_factory=set)
    """The records that a wrong clock stamped, or passed unnoticed. Followers may see those writes late, or never."""
    keys_lost: dict[str, int] = field(default_factory=dict)
    """When each request first lost a key."""
    calmed: float = math.inf
    """When the last actor stopped."""
    repaired: float = math.inf
    steady_since: float = 0
    """From then on, every instance that lives can reach the store. Only then do promises about time hold."""

    def __post_init__(self):
        self.clock_error = max(self.clock_error, self.skew)

    def within(self, namespace, calls):
        """As it stands now, for the checks of one namespace."""
        mistimed = {text for owner, text in map(owner_of, self.mistimed) if owner == namespace}
        lost = {owner_of(uuid)[1]: when for uuid, when in self.keys_lost.items() if owner_of(uuid)[0] == namespace}
        return replace(self, calls=calls, mistimed=mistimed, keys_lost=lost)

    @property
    def had_wrong_clock(self):
        return self.clock_error > self.skew

    def is_postdated(self, stamp):
        """A key that a fast clock stamped can't be judged before that time comes."""
        return self.had_wrong_clock and stamp > self.calmed

    def may_lack_keys(self, uuid, began, ended):
        return self.keys_lost.get(uuid, math.inf) <= ended and began < self.repaired

    def of(self, *operations):
        """The calls of exactly these types, so that a feature can keep its own apart by subclassing."""
        return [call for call in self.calls if type(call.operation) in operations]

    def lines(self):
        return [f"{call} {call.reply}" for call in self.calls]

    def digest(self):
        return hashlib.sha256("\n".join(self.lines()).encode()).hexdigest()


class Dump(NamedTuple):
    """Every row, by the name of its table."""

    rows: dict[str, list[dict]]
    shards: int
    began: int
    ended: int

    def within(self, namespace):
        owned = {name: map(owner_of_row, rows) for name, rows in self.rows.items()}
        return self._replace(
            rows={name: [row for owner, row in rows if owner == namespace] for name, rows in owned.items()}
        )

    def requests(self):
        return {row["uuid"]: json.loads(row["document"]) for row in self.rows["request"] if row["document"]}


class Violation(NamedTuple):
    rule: str
    detail: str

    def __str__(self):
        return f"{self.rule}: {self.detail}"
