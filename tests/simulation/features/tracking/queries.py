"""Checks each listing against what its requests must have been while it ran."""

import itertools
import math
from collections import defaultdict

from tests.simulation.features.tracking.operations import Page
from tests.simulation.features.tracking.sightings import COMPLETE, SECOND, is_ours, mark_of, moment, values_at
from tests.simulation.history import Violation

NO_MISS = "no query misses a request"
NO_INVENTION = "no query invents a request"
ONCE_IN_ORDER = "a listing has each request once, in order"

_INDEX_BY_FIRST_PART = {
    "entity.name": "entity.name,tags,state",
    "colour": "colour",
    "size[gte]": "size",
    "task": "task",
}


class Question:
    """A query, as the manual describes it. Clients copy a request's `task_id` to `task` in its data."""

    def __init__(self, pairs):
        named = defaultdict(list)
        for name, value in pairs:
            named["task" if name == "task_id" else name].append(value)
        self.states = {int(state) for state in named.pop("state", "012")}
        for flag in named.pop("in_flight", ()):
            self.states &= {0, 1} if flag == "true" else {COMPLETE}
        self.created_after = max(map(moment, named.pop("created_after", ())), default=-math.inf)
        self.index = _INDEX_BY_FIRST_PART[next(iter(named))] if named else None
        self.parts = [part for part in self.index.split(",") if part != "state"] if named else []
        self.newest_first = list(named) == self.parts
        self._named = named

    def accepts(self, data):
        return (self.index in (None, "task") or self.index in data["indices"]) and all(
            any(value >= int(wanted[0]) for value in values_at(data, name.removesuffix("[gte]")))
            if name.endswith("[gte]")
            else any(value in wanted for value in values_at(data, name))
            for name, wanted in self._named.items()
        )

    def matches(self, record):
        recent = moment(record["created"]) > self.created_after
        return recent and record["state"] in self.states and self.accepts(record["data"])

    def is_moved_by(self, update, data):
        """Would this update change the values by which the query finds a request that has this data?"""
        patch = update.operation.body["data"]
        return any(part in patch and patch[part] != data.get(part) for part in self.parts)


class Listing:
    def __init__(self, pages):
        self.pages = pages
        self.question = Question(pages[0].operation.query)
        self.began, self.ended = pages[0].began, pages[-1].ended
        self.finished = pages[-1].reply["next_cursor"] is None
        self.records = [record for page in pages for record in page.reply["items"] if is_ours(record)]

    def __str__(self):
        first = self.pages[0].operation
        return f"[{self.began}..{self.ended}] listing {first.listing} of {first.query}"


def check(history, stories, figures):
    pages = defaultdict(list)
    for call in history.of(Page):
        if call.acknowledged:
            pages[call.operation.listing].append(call)
    lives = [life for story in stories.values() for life in story.lives.values()]
    replacements = defaultdict(list)
    for story in stories.values():
        for call in story.creates:
            if call.operation.replace:
                replacements[call.operation.body["data"]["entity"]["name"]].append(call)

    for listing in map(Listing, pages.values()):
        yield from _only_matches(listing)
        yield from _once_in_order(listing, stories)
        if not listing.finished:
            continue
        found = {stories[record["uuid"]].life_of(record) for record in listing.records}
        owed = [life for life in lives if _is_owed(life, listing, replacements, history.clock_error)]
        figures.update({"queries checked": 1, "pages checked": len(listing.pages), "results owed": len(owed)})
        figures["results owed by task"] += len(owed) * (listing.question.index == "task")
        for life in owed:
            if life not in found and not history.may_lack_keys(life.first.record["uuid"], listing.began, listing.ended):
                yield Violation(NO_MISS, f"{listing} lacks {_last_before(life, listing)}")


def _only_matches(listing):
    for record in listing.records:
        if not listing.question.matches(record):
            yield Violation(NO_INVENTION, f"{listing} has {record}")


def _once_in_order(listing, stories):
    seen = {}
    for record in listing.records:
        story = stories[record["uuid"]]
        life = story.life_of(record)
        if earlier := seen.get(life):
            marks = record["data"].get("marks", {}).keys() - earlier.get("marks", {}).keys()
            if not any(
                mark_of(each) in marks and listing.question.is_moved_by(each, earlier) for each in story.updates
            ):
                yield Violation(ONCE_IN_ORDER, f"{listing} has {record['uuid']} twice")
        seen[life] = record["data"]
    if listing.question.newest_first:
        for one, other in itertools.pairwise(listing.records):
            if one["created"] < other["created"]:
                yield Violation(ONCE_IN_ORDER, f"{listing} has {one['uuid']} before the newer {other['uuid']}")


def _last_before(life, listing):
    return next(each for each in reversed(life.sightings) if each.call.ended < listing.began)


def _is_owed(life, listing, replacements, skew):
    """Must it have matched from the listing's start to its end, with the same indexed values?"""
    question = listing.question
    if life.known_since > listing.began or life.created <= question.created_after:
        return False
    before = _last_before(life, listing)
    if before.state not in question.states or not question.accepts(before.data):
        return False
    if life.may_be_gone(listing.ended, skew):
        return False
    if before.state == COMPLETE:
        return True
    after = next((each for each in life.sightings if each.call.began > listing.ended), None)
    updates = [
        call
        for call in life.story.updates
        if not call.refused
        and call.began < listing.ended
        and call.over > before.call.began
        and mark_of(call) not in before.marks
        and (after is None or mark_of(call) in after.marks)
    ]
    if any(question.is_moved_by(call, before.data) for call in updates):
        return False
    states = {call.operation.body.get("state", before.state) for call in updates}
    if _may_be_ended(before, updates, replacements, listing.ended, skew):
        states.add(COMPLETE)
    furthest = after.state if after else COMPLETE
    return {state for state in states if before.state < state <= furthest} <= question.states


def _may_be_ended(before, updates, replacements, by, skew):
    """By its deadline, or by a POST that replaces it. Such a POST may cancel the holder and then be refused."""
    timeouts = (call for call in updates if "timeout" in call.operation.body)
    deadlines = [call.began - skew + call.operation.body["timeout"] * SECOND for call in timeouts]
    rivals = replacements[before.data["entity"]["name"]] if before.record["exclusive"] else ()
    return min([moment(before.record["deadline"]), *deadlines]) <= by + skew or any(
        call.began < by and call.over > before.call.began for call in rivals
    )
