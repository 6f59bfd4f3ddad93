"""The parts of groups, joined."""

from activity_service.followers.sweep import Stage
from activity_service.groups.chores import Chores
from activity_service.groups.retries import GroupRetries
from activity_service.groups.roll import Roll
from activity_service.groups.tables import MEMBER, TALLY
from activity_service.groups.tally import Tally
from activity_service.runtime import Runtime
from activity_service.tracking.tracker import Tracker


class Groups:
    def __init__(self, runtime: Runtime, tracker: Tracker) -> None:
        self.roll = Roll(runtime, tracker.ledger)
        tracker.use_groups(self.roll)
        self.tally = Tally(runtime, self.roll, tracker.ledger)
        self.retries = GroupRetries(tracker, self.roll)
        self.chores = Chores(runtime, tracker, self.roll, self.tally, self.retries)
        # A slot may wait for the roll to say how its holder ended, so the tally comes before the slots.
        self.consumers = [self.chores.consume, self.tally.consume, tracker.slots.consume]
        self.stages = [Stage(MEMBER, self.chores.sweep), Stage(TALLY, self.chores.sweep_tallies)]
