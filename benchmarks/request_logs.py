"""The measures of a request's log."""

import uuid
from functools import partial

from benchmarks.load import in_parallel, one_by_one, report, report_slowdown
from benchmarks.rig import Refused, Rig

_A_CALL = 1000
_CALLS_TO_FILL = 200  # 20 MB, of which a log keeps 16 MiB.


async def request_logs(rig: Rig) -> None:
    instance = await rig.service()

    async def new_log() -> str:
        return f"/v1/requests/{(await instance.call('POST', '/v1/requests', {}))['uuid']}/log"

    async def append(log: str, count: int) -> None:
        lines = [f"{number:04} Copied a block of the nightly backup ".ljust(100, ".") for number in range(count)]
        await instance.call("POST", log, {"lines": lines, "id": str(uuid.uuid4())})

    async def tail(log: str) -> None:
        if len((await instance.call("GET", f"{log}?tail=100"))["items"]) != 100:
            raise Refused(f"{log} did not give its last 100 lines.")

    full = await new_log()
    writes = await in_parallel([partial(append, full, _A_CALL)] * rig.size(_CALLS_TO_FILL), clients=1)
    dropped = (await instance.call("GET", f"{full}?tail=1"))["dropped"]
    details = f"a call: {writes}", f"{len(writes.each) * _A_CALL:,} lines of 100 bytes, of which {dropped:,} dropped"
    report("Lines a second into one log", f"{_A_CALL * writes.rate:,.0f}", "at least 10,000", *details)

    for count in (_A_CALL, 100):
        await append(short := await new_log(), count)
        of_full, of_short = await one_by_one(partial(tail, full), partial(tail, short), times=rig.size(200))
        measure = f"The last 100 lines of a full log, against of one with {count:,}"
        report_slowdown(measure, "at most 1.5", full=of_full, short=of_short)


MEASURES = (request_logs,)
