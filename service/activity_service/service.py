"""Every feature, wired together, with no HTTP in it."""

from activity_service.journal.followers import Followers
from activity_service.journal.log import Journal
from activity_service.journal.reading import JournalReader
from activity_service.runtime import Runtime
from activity_service.tracking import notes
from activity_service.tracking.deadlines import Deadlines
from activity_service.tracking.finder import Finder
from activity_service.tracking.repair import Repair
from activity_service.tracking.sweep import Sweep
from activity_service.tracking.tracker import Tracker

_LAST_WRITES_WITHIN = 2.0


class Service:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.journal = Journal(runtime)
        self.tracker = Tracker(runtime, self.journal)
        self.repair = Repair(runtime, self.tracker.ledger)
        deadlines = Deadlines(runtime, self.tracker.ledger, self.repair)
        self.finder = Finder(runtime, self.tracker, self.repair, deadlines)
        self.followers = Followers(
            runtime,
            [
                JournalReader(runtime, self.journal, {notes.KIND: self.repair.settle}, []).duty,
                deadlines.duty,
                Sweep(runtime, self.repair, self.tracker.locks).duty,
            ],
        )

    def start(self) -> None:
        if self.runtime.settings.followers:
            self.followers.start()

    async def stop(self) -> None:
        await self.followers.stop()
        await self.runtime.tasks.finish(_LAST_WRITES_WITHIN)
