"""What a process frees must go back to the system, or its budgets would bound nothing."""

import subprocess
import sys

import pytest

from tests.support.machine import clean_environment

KEPT_MIB = """
import asyncio, re
from pathlib import Path
from activity_service import server

def held():
    return int(re.search(r"VmData:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) // 1024

def read_large_rows_and_keep_the_last():
    b"x" * 2**21  # Freeing it teaches glibc to take such blocks from its heap.
    return [b"x" * 2**20 for _ in range(40)][-1]

async def main():
    await asyncio.to_thread(held)
    before = held()
    last = await asyncio.to_thread(read_large_rows_and_keep_the_last)
    return held() - before

print(server.run(main()))
"""


@pytest.mark.parametrize(
    ("tuning", "expected"),
    [
        ({}, range(10)),
        ({"MALLOC_MMAP_THRESHOLD_": "4000000"}, range(35, 60)),
        ({"GLIBC_TUNABLES": "glibc.malloc.mmap_threshold=4000000"}, range(35, 60)),
    ],
)
def test_freed_large_blocks_go_back_to_the_system_unless_the_operator_chose_otherwise(tuning, expected):
    kept = subprocess.check_output([sys.executable, "-c", KEPT_MIB], env=clean_environment(tuning), text=True)
    assert int(kept) in expected
