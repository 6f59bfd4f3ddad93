"""Queries against a brute-force filter. The filter follows the contract and shares no code with the service."""

import asyncio
import json
import operator
import random
import re
import unicodedata
from collections import Counter
from datetime import UTC, datetime, timedelta
from uuid import UUID

import pytest

from activity_service.tracking.tables import INDEX_DAY
from tests.tracking.calls import answer, create, find, path, update, uuids

DEFINITIONS = ["p", "q", "r", "p,q", "q,p", "p,state,q", "state,q,r", "r,p,state", "p,q,r", "r,q,p,state", "q,r,p"]
VALUES = [7, 7.0, "7", "007", "7.0", 10, "10", -1.5, 0, "", "x", "xy", "X", "\u00e9", "e\u0301"]
TEXTS = ["7", "7", "7.0", "007", "10", "-1.5", "0", "", "x", "xy", "X", "e\u0301"]
TASKS = ["7", "07", "x", "X", "\u00e9", "e\u0301", "#7", "x" * 300, "x" * 301]
COMPARISONS = {"gte": operator.ge, "gt": operator.gt, "lte": operator.le, "lt": operator.lt}
START = datetime(2026, 3, 1, tzinfo=UTC)


@pytest.fixture(params=["days", "mixed periods"])
async def api(request, serve, store):
    """With tiny partitions, the first requests of each day and hour are kept by that, and later ones by less."""
    yield await serve(partition_size=48 if request.param == "days" else 0.0001)
    signs = {row["day"] > 0 async for row in store.walk_all(INDEX_DAY)}
    assert signs == ({True} if request.param == "days" else {True, False})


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
        self.tasks = []

    def ask_for_tasks(self, draw):
        """They need no index, and no index has them as a part, so they take the place of the values in `data`."""
        self.tasks, self.equal, self.bounded, self.bounds = draw.sample(TASKS, draw.choice([1, 2, 4])), {}, None, []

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
            *(("task_id", task) for task in self.tasks),
            *self.options,
        ]

    def is_served_by(self, definition):
        named = {*self.equal, self.bounded} - {None}
        return set(properties_of(definition)[: len(named)]) == named

    def matches(self, record):
        return any(map(self.is_served_by, [*record["data"]["indices"], "state"])) and self.matches_in_a_scan(record)

    def matches_in_a_scan(self, record):
        created = datetime.fromisoformat(record["created"])
        return (
            record["state"] in self.states
            and (not self.after or created > self.after)
            and (not self.before or created < self.before)
            and (not self.tasks or nfc(record.get("task_id", "")) in map(nfc, self.tasks))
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


def some_task(draw, chance):
    return {"task_id": draw.choice(TASKS)} if draw.random() < chance else {}


async def live_a_life(api, seed):
    """Create a request, then perhaps rekey, advance or delete it. Returns what it should now be."""
    draw = random.Random(seed)
    record = {
        "uuid": str(UUID(int=draw.getrandbits(128))),
        "created": (START + timedelta(hours=draw.randrange(0, 120, 3))).isoformat(),
        "state": draw.choice([0, 0, 1]),
        "data": {"indices": draw.sample(DEFINITIONS, draw.randrange(1, 6))} | some_data(draw),
    }
    tasks = random.Random(f"{seed}/task")
    record |= some_task(tasks, 0.85)
    await create(api, **record)
    if draw.random() < 0.6:
        patch = some_data(draw) if draw.random() < 0.4 else {}
        record |= {"state": draw.choice([1, 2, 2]), "data": record["data"] | patch}
        record |= (task := some_task(tasks, 0.3))
        await update(api, record, state=record["state"], data=patch, **task)
    if draw.random() < 0.1:
        assert (await api.delete(path(record))).status == 204
        return None
    return record


async def some_records(api):
    records = []
    for first in range(0, 60, 4):
        records += await asyncio.gather(*(live_a_life(api, seed) for seed in range(first, first + 4)))
    return list(filter(None, records))


def newest_first(records):
    return uuids(sorted(sorted(records, key=lambda each: each["uuid"]), key=lambda each: each["created"], reverse=True))


async def search(api, params):
    """A page of a search may be empty, and still have a cursor."""
    found, cursor = [], []
    while True:
        page = answer(await api.get("/v1/search", params=params + cursor))
        found += uuids(page["items"])
        if page["next_cursor"] is None:
            return found
        cursor = [("cursor", page["next_cursor"])]


async def test_any_query_at_any_page_size_equals_a_brute_force_filter(api):
    records = await some_records(api)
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


async def test_search_and_task_id_equal_a_brute_force_filter_newest_first(api):
    records = await some_records(api)
    draw, fruitful = random.Random(2), Counter()
    for _ in range(50):
        question = Question(draw, records)
        if draw.random() < 0.35:
            question.ask_for_tasks(draw)
        indexed, scanned = (
            newest_first(filter(rule, records)) for rule in (question.matches, question.matches_in_a_scan)
        )
        params = [*question.params(), ("limit", draw.choice([1, 2, 3, 5]) + len(scanned) // 6)]
        assert await search(api, params) == indexed, params
        assert await search(api, [*params, ("scan", "true")]) == scanned, params
        if question.tasks:
            assert await find(api, params) == indexed, params
        fruitful.update({"task_id" if question.tasks else "index": len(indexed) > 1, "scan": scanned != indexed})
    assert len(fruitful) == 3 and min(fruitful.values()) > 8, fruitful
