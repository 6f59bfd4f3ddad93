"""Sums minutes into hours, and hours into days. What can no longer change is remembered, and not read again."""

from collections import defaultdict
from typing import NamedTuple

from activity_service.followers.leases import checkpoints_of, lease_rows
from activity_service.journal.checkpoints import LEAPS, NAME
from activity_service.runtime import Runtime
from activity_service.statistics.counts import Counts, Resolution, read_counts, total
from activity_service.times import MINUTE

_REMEMBERED_FOR = 10 * MINUTE


class _Prefix(NamedTuple):
    """The sum of a bucket's first parts, which all shards have passed."""

    through: int
    counts: Counts


class Sums:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._store = runtime.whole
        self._prefixes: dict[tuple[str, str, int], _Prefix] = {}
        self._epoch: object = None

    async def read_through(self) -> int:
        """The time up to which all shards are counted. Ask before summing.

        A reader that goes back after a wrong clock changes what was final, and so does an import. So all is forgotten
        when a reader's leaps change, and now and then in any case.
        """
        rows = await lease_rows(self._store)
        checkpoints = [checkpoints_of(rows.get(shard)) for shard in range(self._store.shards)]
        epoch = self._runtime.uptime() // _REMEMBERED_FOR, [each.get(LEAPS) for each in checkpoints]
        if epoch != self._epoch:
            self._epoch, self._prefixes = epoch, {}
        return min(int(each.get(NAME, 0)) for each in checkpoints)

    async def of(
        self, step: Resolution, finer: Resolution, written: dict[str, Counts], moment: int, counted: int
    ) -> dict[str, Counts]:
        """Each queue's total for the bucket of a moment. `counted` is from `read_through`.

        `written` is what the caller has just stored for the moment's own part. It need not be read back: whoever
        stores more for that part sums the bucket again.
        """
        start, own, prefixes = step.start_of(moment), finer.start_of(moment), self._prefixes
        final = max(start, finer.start_of(min(moment, counted)))
        groups: dict[int, dict[str, Counts]] = defaultdict(dict)
        for queue in written:
            known = prefixes.get((queue, step.name, start))
            through, counts = known if known and known.through <= final else (start, Counts())
            groups[through][queue] = counts
        totals = {}
        for through, group in groups.items():
            parts = {queue: {own: written[queue]} for queue in group}
            since, until = own + finer.length if through == own else through, start + step.length
            for row in await finer.read(self._store, list(group), since, until) if since < until else ():
                parts[row["queue"]][row["start"]] = read_counts(row["counts"])
            for queue, counts in group.items():
                totals[queue] = total((counts, *parts[queue].values()))
                passed = (each for at, each in parts[queue].items() if at < final)
                prefixes[queue, step.name, start] = _Prefix(final, total((counts, *passed)))
        return totals
