"""Makes glibc's allocator give large blocks back to the system as soon as they are freed.

Left alone, it soon serves them from a heap for each thread instead, and a heap keeps what is freed in it. Large rows
pass through several threads, so a process would hold far more than its budgets count.
"""

import ctypes
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From <malloc.h>.
_LARGE_BLOCK = 272 * 1024  # Above the 256 KiB that asyncio asks for at each read of a socket.
_SPARE_HEAP = 4 * 1024 * 1024  # The default of 128 KiB would shrink and grow a heap at nearly every call.


def return_large_blocks() -> None:
    """An operator's own tuning of the threshold stands."""
    tuned = "MALLOC_MMAP_THRESHOLD_" in os.environ or "mmap_threshold" in os.environ.get("GLIBC_TUNABLES", "")
    if platform.libc_ver()[0] == "glibc" and not tuned:
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGE_BLOCK)
        libc.mallopt(_M_TRIM_THRESHOLD, _SPARE_HEAP)
