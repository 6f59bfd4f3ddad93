"""What a seed plays: which features, for how long, and what befalls the machines meanwhile."""

import enum
from dataclasses import dataclass
from random import Random

from tests.simulation.features import all_features
from tests.simulation.features.audit import Audit
from tests.simulation.features.deliveries import Deliveries
from tests.simulation.features.failures import Failures
from tests.simulation.features.feeds import Feeds
from tests.simulation.features.groups import Groups
from tests.simulation.features.limits import Limits
from tests.simulation.features.lines import Lines
from tests.simulation.features.live import Live
from tests.simulation.features.logs import Logs
from tests.simulation.features.monitors import Monitors
from tests.simulation.features.names import Names
from tests.simulation.features.queues import Queues
from tests.simulation.features.slots import Slots
from tests.simulation.features.tracking import Tracking
from tests.simulation.features.triggers import Triggers
from tests.simulation.features.webhooks import Webhooks
from tests.simulation.history import DEFAULT

USUAL_SEEDS = range(63)
"""Those that CI runs."""

_CASTS = 6 * (
    (Tracking,),
    (Queues, Deliveries),
    (Tracking, Live),
    (Feeds, Names, Triggers),
    (Tracking, Triggers),
    (Queues, Feeds),
    (Deliveries, Names),
) + 3 * ((Failures,), (Lines,), (Monitors,), (Webhooks,))
_CASTS += ((Groups,), (Slots, Limits), (Groups, Slots, Limits), (Groups,), (Slots, Limits))
_CASTS += 4 * ((Logs,),)
_ALL_PLAY_EVERY = 20
QUICK_SEED = _ALL_PLAY_EVERY - 1
"""The first in which all features play. The quick tests run only this one."""
_PAIRS = ((DEFAULT, "blue"), ("blue", "green"))
_PAIRED_EVERY = 3


class Upset(enum.Enum):
    FREEZE = enum.auto()
    WRONG_CLOCK = enum.auto()
    LOST_KEYS = enum.auto()
    RETURNING_KEYS = enum.auto()
    HOURS_PASS = enum.auto()


@dataclass(frozen=True)
class Plot:
    features: tuple
    namespaces: tuple[str, ...]
    """The features play in all of them at once."""
    upsets: tuple[Upset, ...]
    acts: int
    """Days pass between them."""
    seconds: float
    """Of each act."""
    has_small_partitions: bool
    has_transactions: bool


def plot_of(seed):
    random = Random(f"{seed}/plot")
    features = (*_CASTS[seed % len(_CASTS)], Audit) if (seed + 1) % _ALL_PLAY_EVERY else tuple(all_features())
    # A value that has been gone for a day starts again at version 1, which Live would take for a step back.
    acts = 1 if Live in features else random.choice((1, 1, 2))
    upsets = tuple(upset for upset in Upset if random.random() < 0.3)
    namespaces = (DEFAULT,) if (seed + 1) % _PAIRED_EVERY else _PAIRS[seed // _PAIRED_EVERY % len(_PAIRS)]
    seconds = (14 if Tracking in features else 24) * (1 if len(namespaces) == 1 else 0.6)
    return Plot(features, namespaces, upsets, acts, seconds / acts, seed % 2 == 1, seed % 5 == 2)


def seeds_in(text):
    """One seed (`17`), or a range with both its ends (`0-499`)."""
    first, _, last = text.partition("-")
    if not (seeds := range(int(first), int(last or first) + 1)):
        raise ValueError(f"{text} ends before it begins.")
    return seeds
