"""What goes wrong between an instance and the store, how often, and where it is aimed."""

import enum
from collections import Counter
from typing import NamedTuple

from activity_service.store import Delete

LONGEST_DELAY = 12.0


class Fault(enum.Enum):
    READ_FAILED = enum.auto()
    SCAN_TORN = enum.auto()
    WRITE_FAILED_UNAPPLIED = enum.auto()
    WRITE_FAILED_IN_PART = enum.auto()
    WRITE_FAILED_BUT_APPLIED = enum.auto()
    MUTATIONS_REORDERED = enum.auto()
    CALLS_REORDERED = enum.auto()
    LANDED_AFTER_FAILURE = enum.auto()
    LANDED_AFTER_DEATH = enum.auto()
    DELAYED = enum.auto()
    DELAYED_BEYOND_SETTLE_TIME = enum.auto()
    SWAP_UNKNOWN_APPLIED = enum.auto()
    SWAP_UNKNOWN_UNAPPLIED = enum.auto()
    SWAP_UNKNOWN_APPLIED_LATER = enum.auto()
    OUTAGE = enum.auto()
    KILLED_BEFORE_A_CALL = enum.auto()
    KILLED_DURING_A_CALL = enum.auto()
    KILLED_AFTER_A_CALL = enum.auto()
    STALLED_IN_A_WINDOW = enum.auto()
    FROZEN = enum.auto()
    CLOCK_JUMPED_AHEAD = enum.auto()
    CLOCK_JUMPED_BACK = enum.auto()
    KEY_LOST = enum.auto()
    KEY_HIDDEN = enum.auto()
    KEY_CAME_BACK = enum.auto()
    HOURS_SKIPPED = enum.auto()
    DAYS_SKIPPED = enum.auto()


class Window(enum.Enum):
    """The moments at which the service has acted on something that may be about to stop being true."""

    ROW_READ = enum.auto()
    LOCK_TAKEN = enum.auto()
    BEFORE_THE_ENTRY = enum.auto()
    BEFORE_THE_COMMIT = enum.auto()
    BEFORE_A_DELETE = enum.auto()

    @classmethod
    def before(cls, mutations):
        if any(isinstance(mutation, Delete) for mutation in mutations):
            return cls.BEFORE_A_DELETE
        return cls.BEFORE_THE_ENTRY if any("subject" in put.values for put in mutations) else None


BETWEEN_STATES = "between states"
"""A window for ambushes alone: a query has read an index in one state, and is about to read it in the next."""
LATE_ENTRY = "late entry"
"""Another: a journal entry is held back, but not for so long that its writer starts again."""


class Blow(enum.Enum):
    STALL = enum.auto()
    FREEZE = enum.auto()
    OUTAGE = enum.auto()
    KILL = enum.auto()


class Aim(NamedTuple):
    blow: Blow
    chance: float


# A blow that stops a whole instance must be rarer, or nothing would get done.
_AIMS = {Aim(Blow.STALL, 0.06): 6, Aim(Blow.FREEZE, 0.015): 1, Aim(Blow.OUTAGE, 0.02): 1, Aim(Blow.KILL, 0.02): 1}
_RARITY = {Window.LOCK_TAKEN: 4}
_RATES = {
    "stragglers": (0.02, 0.1, 0.15),
    "failures": (0, 0.01, 0.05, 0.12),
    "unknowns": (0, 0.02, 0.1, 0.3),
    "delays": (0, 0.002, 0.01, 0.03),
    "kills": (0, 0.0002, 0.001, 0.003),
    "outages": (0, 0, 0.0005),
}


class Weather:
    """It is clear until it turns. Seeds differ, because some bugs need a storm and others a lull."""

    def __init__(self, random, settle_time, clock_skew):
        self.random = random
        self.met = Counter()
        self.latency = random.choice((0.002, 0.005, 0.02))
        self.lasts_until = 0
        """The loop's time at which all that has been held back so far is over."""
        self.ambushes = {}
        """The window in which each of these records is to be stalled, once."""
        self.fatal_commit = None
        """The record whose next commit kills its writer."""
        self._settle_time = settle_time
        self._clock_skew = clock_skew
        self.clear()

    def turn(self):
        random = self.random
        vars(self).update({name: random.choice(rates) for name, rates in _RATES.items()})
        windows = random.sample(list(Window), random.randint(1, 3))
        self._aims = {window: random.choices(list(_AIMS), _AIMS.values())[0] for window in windows}

    def clear(self):
        vars(self).update(dict.fromkeys(_RATES, 0))
        self._aims = {}

    def strikes(self, chance):
        return chance > 0 and self.random.random() < chance

    def blow_in(self, window):
        aim = self._aims.get(window)
        return aim.blow if aim and self.strikes(aim.chance * _RARITY.get(window, 1)) else None

    def ambush_in(self, window, subject):
        """The seconds of a stall that outlasts a rival's patience, the followers' next checkpoint, or a fast cursor."""
        if self.ambushes.get(subject) is not window:
            return 0
        del self.ambushes[subject]
        self.met[Fault.STALLED_IN_A_WINDOW] += 1
        if window is LATE_ENTRY:
            return 0.8 * (self._settle_time - self._clock_skew)
        return self.random.uniform(3, 5) + (
            0 if window in (Window.LOCK_TAKEN, BETWEEN_STATES) else self._settle_time + 2
        )

    def lag(self):
        """The time for one message to arrive. A straggler is slow enough for a whole write to pass it."""
        if self.strikes(self.delays):
            return self.delay()
        return self.random.random() * self.latency * (30 if self.strikes(self.stragglers) else 1)

    def delay(self):
        seconds = self.random.uniform(0, self.random.choice((0.2, 0.2, 1, 3, LONGEST_DELAY)))
        self.met[Fault.DELAYED_BEYOND_SETTLE_TIME if seconds > self._settle_time else Fault.DELAYED] += 1
        return seconds

    def pause(self):
        """Long enough for another write to pass, or for a rival to lose patience, or for a follower to move on."""
        return self.random.choice((0, 2, self._settle_time + 4)) + self.random.uniform(0.1, 1.5)
