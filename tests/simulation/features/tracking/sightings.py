"""The history, sorted by request: each version that a reply showed, and each write that was tried."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import cached_property

from tests.simulation.features.tracking.operations import Create, Delete, Page, Read, Update
from tests.simulation.history import Call

SECOND = 1_000_000
COMPLETE = 2
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def moment(text):
    return math.inf if text is None else (datetime.fromisoformat(text) - _EPOCH) // timedelta(microseconds=1)


def values_at(data, path):
    value = data
    for name in path.split("."):
        value = (value or {}).get(name)
    return [] if value is None else value if isinstance(value, list) else [value]


def mark_of(update):
    (mark,) = update.operation.body["data"]["marks"]
    return mark


def life_key(record):
    return record["data"]["origin"], record["created"]


def is_ours(record):
    """Other features make requests too, and check them themselves."""
    return "origin" in record["data"]


@dataclass(eq=False)
class Sighting:
    """The request was in this version at some moment of this call."""

    call: Call
    record: dict

    def __post_init__(self):
        self.version, self.state = self.record["version"], self.record["state"]
        self.data = self.record["data"]
        self.marks = self.data.get("marks", {}).keys()

    def __str__(self):
        return f"{self.record['uuid']} version {self.version} in state {self.state}, seen by {self.call}"


@dataclass(eq=False)
class Life:
    """One request, from its POST to its deletion or expiry. A uuid may have several, one after the other."""

    story: "Story"
    sightings: list[Sighting] = field(default_factory=list)
    """In the order of their versions."""

    @property
    def first(self):
        return self.sightings[0]

    @cached_property
    def created(self):
        return moment(self.first.record["created"])

    @cached_property
    def known_since(self):
        return min(each.call.ended for each in self.sightings)

    @cached_property
    def alive_until(self):
        return max(each.call.began for each in self.sightings)

    @cached_property
    def in_flight_until(self):
        return max((each.call.began for each in self.sightings if each.state != COMPLETE), default=-math.inf)

    @cached_property
    def earliest_expiry(self):
        """By the service's clocks."""
        last = self.sightings[-1].record
        if last["state"] == COMPLETE or not last["ttl"]:
            return moment(last["expires"])
        return moment(last["updated"]) + last["ttl"] * SECOND

    def may_be_gone(self, by, skew):
        deleted = self.alive_until < by and any(
            not call.refused
            and call.began < by
            and call.over > self.alive_until
            and (call.operation.if_match or math.inf) >= self.sightings[-1].version
            for call in self.story.deletes
        )
        return deleted or self.earliest_expiry <= by + skew


@dataclass(eq=False)
class Story:
    """All that is known of one uuid."""

    creates: list[Call] = field(default_factory=list)
    updates: list[Call] = field(default_factory=list)
    deletes: list[Call] = field(default_factory=list)
    absences: list[Call] = field(default_factory=list)
    lives: dict[tuple, Life] = field(default_factory=dict)

    @cached_property
    def sightings(self):
        return sorted((each for life in self.lives.values() for each in life.sightings), key=lambda each: each.version)

    def life_of(self, record):
        return self.lives.setdefault(life_key(record), Life(self))


def stories_in(history):
    stories = defaultdict(Story)
    for call in history.of(Create, Read, Update, Delete):
        story = stories[call.operation.uuid]
        {Create: story.creates, Update: story.updates, Delete: story.deletes}.get(type(call.operation), []).append(call)
        if call.status == 404:
            story.absences.append(call)
        elif call.acknowledged and call.reply:
            story.life_of(call.reply).sightings.append(Sighting(call, call.reply))
    for call in history.of(Page):
        for record in filter(is_ours, call.reply["items"] if call.acknowledged else ()):
            stories[record["uuid"]].life_of(record).sightings.append(Sighting(call, record))
    for story in stories.values():
        for life in story.lives.values():
            life.sightings.sort(key=lambda each: each.version)
    return dict(stories)
