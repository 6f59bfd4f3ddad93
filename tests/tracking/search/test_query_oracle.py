"""Queries against a brute-force filter. The filter follows the contract and shares no code with the service."""

import asyncio
import json
import operator
import random
import re
import unicodedata
from datetime import UTC, datetime, timedelta
from uuid import UUID

from tests.tracking.calls import create, find, path, update

DEFINITIONS = ["p", "q", "r", "p,q", "q,p", "p,state,q", "state,q,r", "r,p,state", "p,q,r", "r,q,p,state", "q,r,p"]
VALUES = [7, 7.0, "7", "007", "7.0", 10, "10", -1.5, 0, "", "x", "xy", "X", "\u00e9", "e\u0301"]
TEXTS = ["7", "7", "7.0", "007", "10", "-1.5", "0", "", "x", "xy", "X", "e\u0301"]
COMPARISONS = {"gte": operator.ge, "gt": operator.gt, "lte": operator.le, "lt": operator.lt}
START = datetime(2026, 3, 1, tzinfo=UTC)


def nfc(text):
    return unicodedata.normalize("NFC", text)


def spelled_number(text):
    return json.loads(text) if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text) else None


def meets(value, compare, text):
    if isinstance(value, str):
        return compare(nfc(value), nfc(text))
    return spelled_number(text) is not None and compare(value, spelled_number(text))


def values_of(record, name):
    value = record["data"].get(name)
    return [] if value is None else value if isinstance(value, list) else [value]


def properties_of(definition):
    return [part for part in definition.split(",") if part != "state"]


class Question:
    def __init__(self, draw, records):
        names = properties_of(draw.choice([*DEFINITIONS, "state"]))
        names = names[: draw.choice([1, 1, 2, 2, 3])]
        self.bounded = names.pop() if names and draw.random() < 0.3 else None
        self.bounds = [(draw.choice(pair), draw.choice(TEXTS)) for pair in self._ends(draw)]
        # Values taken from a record make most questions find something.
        model = draw.choice(records)
        self.equal = {name: self._texts(draw, values_of(model, name)) for name in draw.sample(names, len(names))}
        self.options, self.states = draw.choice(
            [([], {0, 1, 2})] * 4
            + [([("in_flight", "true")], {0, 1}), ([("in_flight", "false")], {2})]
            + [([("state", state) for state in states], set(states)) for states in ([0], [1], [2], [0, 2])]
        )
        # Records are made on the hour, so no bound falls on one.
        self.after, self.before = (
            START + timedelta(hours=draw.randrange(*hours), minutes=30) if draw.random() < 0.25 else None
            for hours in ((0, 60), (40, 120))
        )

    def _ends(self, draw):
        return draw.sample([("gt", "gte"), ("lt", "lte")], draw.choice([1, 1, 2])) if self.bounded else []

    def _texts(self, draw, values):
        known = [value if isinstance(value, str) else json.dumps(value) for value in values[:1]]
        return known + draw.sample(TEXTS, draw.choice([0, 1, 3]) if known else 2)

    def params(self):
        times = (("created_after", self.after), ("created_before", self.before))
        return [
            *((name, text) for name, texts in self.equal.items() for text in texts),
            *((f"{self.bounded}[{bound}]", text) for bound, text in self.bounds),
            *((name, time.isoformat()) for name, time in times if time),
            *self.options,
        ]

    def is_served_by(self, definition):
        named = {*self.equal, self.bounded} - {None}
        return set(properties_of(definition)[: len(named)]) == named

    def matches(self, record):
        created = datetime.fromisoformat(record["created"])
        return (
            record["state"] in self.states
            and (not self.after or created > self.after)
            and (not self.before or created < self.before)
            and any(map(self.is_served_by, [*record["data"]["indices"], "state"]))
            and all(
                any(meets(value, operator.eq, text) for value in values_of(record, name) for text in texts)
                for name, texts in self.equal.items()
            )
            and (not self.bounded or any(map(self._is_within_bounds, values_of(record, self.bounded))))
        )

    def _is_within_bounds(self, value):
        return all(meets(value, COMPARISONS[bound], text) for bound, text in self.bounds)

    def gives_every_part(self):
        read = [each for each in DEFINITIONS if self.is_served_by(each)] if self.equal else []
        return not self.bounded and all(len(properties_of(each)) == len(self.equal) for each in read)


def some_data(draw):
    return {
        name: draw.sample(VALUES, draw.randrange(4)) if draw.random() < 0.4 else draw.choice([*VALUES, None])
        for name in "pqr"
    }


async def live_a_life(api, seed):
    """Create a request, then perhaps rekey, advance or delete it. Returns what it should now be."""
    draw = random.Random(seed)
    record = {
        "uuid": str(UUID(int=draw.getrandbits(128))),
        "created": (START + timedelta(hours=draw.randrange(0, 120, 3))).isoformat(),
        "state": draw.choice([0, 0, 1]),
        "data": {"indices": draw.sample(DEFINITIONS, draw.randrange(1, 6))} | some_data(draw),
    }
    await create(api, **record)
    if draw.random() < 0.6:
        patch = some_data(draw) if draw.random() < 0.4 else {}
        record |= {"state": draw.choice([1, 2, 2]), "data": record["data"] | patch}
        await update(api, record, state=record["state"], data=patch)
    if draw.random() < 0.1:
        assert (await api.delete(path(record))).status == 204
        return None
    return record


async def test_any_query_at_any_page_size_equals_a_brute_force_filter(api):
    records = [record for record in await asyncio.gather(*(live_a_life(api, seed) for seed in range(60))) if record]
    created = {record["uuid"]: record["created"] for record in records}
    draw, fruitful = random.Random(1), 0
    for _ in range(60):
        question = Question(draw, records)
        params = question.params()
        expected = sorted(record["uuid"] for record in records if question.matches(record))
        whole = await find(api, params)
        assert sorted(whole) == expected, params
        limit = draw.choice([1, 2, 3, 5]) + len(expected) // 6
        assert await find(api, [*params, ("limit", limit)]) == whole, (params, limit)
        if question.gives_every_part():
            times = [created[uuid] for uuid in whole]
            assert times == sorted(times, reverse=True), params
        fruitful += len(expected) > 1
    assert fruitful > 30
