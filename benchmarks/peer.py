"""Jobs on SQLite, beside Procrastinate on PostgreSQL. Each has its own client and worker, and syncs every commit."""

import asyncio
import glob
import os
import shutil
import subprocess
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

from benchmarks.load import Timings, report
from benchmarks.rig import Refused, Rig, free_port

_JOBS, _ROUNDS = 3000, 4


@asynccontextmanager
async def _postgresql(folder: Path) -> AsyncIterator[str]:
    """With its stock settings. It refuses to run as root."""
    initdb = shutil.which("initdb") or max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default=None)  # noqa: PTH207
    if initdb is None:
        raise Refused("This measure needs PostgreSQL's server. Install it, or put its initdb on the PATH.")
    user, port, control = "nobody" if os.geteuid() == 0 else None, free_port(), Path(initdb).with_name("pg_ctl")
    if user:
        shutil.chown(folder, user)
    run = partial(asyncio.to_thread, subprocess.run, check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL)
    await run([initdb, "--pgdata", "data", "--username", "postgres", "--auth", "trust"])
    await run([control, "start", "--pgdata", "data", "--log", "log", "-o", f"-h 127.0.0.1 -p {port} -k ''"])
    try:
        yield f"postgresql://postgres@127.0.0.1:{port}/postgres"
    finally:
        await run([control, "stop", "--pgdata", "data"])


async def procrastinate(rig: Rig) -> None:
    """The first round warms both up. The order changes with each."""
    count, results = rig.size(_JOBS), {"activity": Timings(), "procrastinate": Timings()}
    async with _postgresql(rig.new_folder()) as database:
        await rig.output_of("benchmarks.peer_programs", "procrastinate", "prepare", database, "0")
        urls = {"activity": (await rig.service(rig.new_file())).url, "procrastinate": database}
        for number in range(_ROUNDS + 1):
            for name in sorted(urls, reverse=number % 2 == 1):
                seconds = float(await rig.output_of("benchmarks.peer_programs", name, "race", urls[name], str(count)))
                results[name].each += [seconds] * (number > 0)
    ours, theirs = (count * _ROUNDS / sum(each.each) for each in results.values())
    rounds = " ".join(f"{b / a:.2f}" for a, b in zip(*(each.each for each in results.values()), strict=True))
    details = f"{ours:.0f} a second, against {theirs:.0f}", f"in each round: {rounds}"
    report("Jobs a second on SQLite, against Procrastinate", f"{ours / theirs:.2f} times the rate", "1.0", *details)


MEASURES = (procrastinate,)
