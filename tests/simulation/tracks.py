"""What is known of a request over time: from the replies, and from each commit where the stage can see those."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

from tests.simulation.features.tracking.index import blocked_by

ENTITY, CONCURRENCY, GROUP = _WAITS = ("entity", "concurrency", "group")
_DELETED, _UNKNOWN = "canceled", "unknown"


class Sight(NamedTuple):
    """The request was so at some moment of this span."""

    began: int
    ended: int
    blocked_by: str | None = None
    outcome: str | None = None

    def holds(self, wait):
        return not self.outcome and self.blocked_by not in _WAITS[: _WAITS.index(wait) + 1]


class Track:
    """Its uuid is posted only once, so it has one life at most."""

    def __init__(self, post):
        self.post = post
        self.uuid, self.body = post.operation.uuid, post.operation.body
        self.sights = []
        self.may_be_unseen = not post.refused

    def __str__(self):
        return str(self.post)

    def see(self, call, record):
        self.sights.append(Sight(call.began, call.ended, record["blocked_by"], record["outcome"]))

    def learn(self, call):
        if call.status in (200, 201):
            self.see(call, call.reply)
        elif call.status == 204 or (call.status == 404 and any(each.ended < call.began for each in self.sights)):
            self.sights.append(Sight(call.began, call.ended, outcome=_UNKNOWN))

    def learn_commits(self, commits, now):
        """Each version is seen as it begins and as it ends. One that is deleted in flight counts as canceled."""
        self.may_be_unseen, outcome, last = False, None, 0
        commits = list(itertools.dropwhile(lambda commit: not commit[-1], commits))
        for (began, version, record), (ended, *_) in itertools.pairwise([*commits, (now,)]):
            if record:
                outcome, last = record.get("outcome"), version
            else:  # The swap that deleted it may first have ended it.
                outcome = outcome or (_DELETED if version == last + 1 else _UNKNOWN)
            self.sights += [Sight(time, time, blocked_by(record), outcome) for time in (began, ended)]

    @cached_property
    def outcome(self):
        """None if nobody saw it."""
        return next((each.outcome for each in self.sights if each.outcome not in (None, _UNKNOWN)), None)

    @cached_property
    def ended_by(self):
        return min((each.ended for each in self.sights if each.outcome), default=math.inf)

    @cached_property
    def in_flight_until(self):
        return max((each.began for each in self.sights if not each.outcome), default=-math.inf)

    def held(self, wait):
        return _span([each for each in self.sights if each.holds(wait)])

    def waited(self, wait):
        return _span([each for each in self.sights if each.blocked_by == wait])

    def lacked_until(self, wait):
        return max([self.post.began, *(each.began for each in self.sights if not (each.outcome or each.holds(wait)))])


class Span(NamedTuple):
    """Something was certainly so throughout it."""

    since: float
    until: float

    def has(self, time):
        return self.since <= time < self.until


def _span(sights):
    since = min((each.ended for each in sights), default=math.inf)
    return Span(since, max((each.began for each in sights), default=-math.inf))
