"""The cores and the memory that this process may use, inside a container too."""

import math
import os
from pathlib import Path

CGROUP = Path("/sys/fs/cgroup")
MB = 2**20


def cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _numbers("cpu.max") or _numbers("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
    allowed = math.ceil(quota[0] / quota[1]) if len(quota) == 2 else math.inf
    return int(min(visible or 1, allowed))


def memory_mb() -> int:
    limits = _numbers("memory.max") + _numbers("memory/memory.limit_in_bytes")
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits, default=8192 * MB) // MB


def heap_mb() -> int:
    """Spark's heap. Half of the memory stays free for the Python workers."""
    return max(512, min(1024 + 1536 * cores(), memory_mb() // 2))


def _numbers(*names: str) -> list[int]:
    """The limits in these control files. Empty where one is absent or unlimited."""
    try:
        words = [word for name in names for word in (CGROUP / name).read_text().split()]
    except OSError:
        return []
    return [int(word) for word in words] if all(word.isdigit() for word in words) else []
