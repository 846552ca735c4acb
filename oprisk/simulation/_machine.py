"""What this machine offers: instructions, threads and memory.

A container's limits are read from its control group, of which `os` knows nothing.
"""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from oprisk import _checks, _core
from oprisk.errors import InputError

MAX_THREADS = 1024


def instruction_set(wanted: str | None = None) -> str:
    """The one asked for, else the one in OPRISK_INSTRUCTIONS, else the fastest."""
    available = _core.instruction_sets()
    what = "instructions" if wanted is not None else "OPRISK_INSTRUCTIONS"
    wanted = wanted if wanted is not None else os.environ.get(what) or available[0]
    if wanted not in available:
        raise InputError(f"{what} is {wanted!r}. This machine can run: {', '.join(available)}.")
    return wanted


def _cgroup_values(file: str, root: Path = Path("/")) -> Iterator[list[int]]:
    """The numbers in a control group's file, for this process's group and those above it.

    `file` is "cpu.max" in version 2, and "cpu/cpu.cfs_quota_us" in version 1. No limit gives no entry.
    """
    controller, _, name = file.rpartition("/")
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in groups:
        if controller in controllers.split(","):
            path = Path(group.lstrip("/"))
            for folder in (path, *path.parents):
                try:
                    yield [
                        int(word)
                        for word in (root / "sys/fs/cgroup" / controller / folder / name).read_text().split()
                    ]
                except (OSError, ValueError):  # absent, or "max"
                    continue


def _cpu_quota(root: Path = Path("/")) -> float:
    version_1 = zip(
        _cgroup_values("cpu/cpu.cfs_quota_us", root),
        _cgroup_values("cpu/cpu.cfs_period_us", root),
        strict=False,
    )
    limits = [*_cgroup_values("cpu.max", root), *(quota + period for quota, period in version_1)]
    return min((quota / period for quota, period in limits if quota > 0), default=math.inf)


def thread_count(wanted: int | None = None) -> int:
    """The number asked for, else the least of CPU affinity, control group quota and OMP_NUM_THREADS."""
    if wanted is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        setting = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
        limit = int(setting) if setting.isdecimal() and int(setting) else MAX_THREADS
        wanted = math.ceil(min(cores, _cpu_quota(), limit, MAX_THREADS))
    count = _checks.whole("threads", wanted, 1, MAX_THREADS)
    return count if _core.OPENMP else 1


def memory_limit() -> float:
    """The bytes that this process may still take, under the machine's memory, its control group and its ulimit."""
    if sys.platform == "win32":
        return math.inf  # Windows does not overcommit, so an allocation that is too large fails at once
    import resource

    page, usage = os.sysconf("SC_PAGE_SIZE"), Path("/proc/self/statm")
    mapped, resident = (
        (page * int(word) for word in usage.read_text().split()[:2]) if usage.exists() else (0, 0)
    )
    limits = [
        (page * os.sysconf("SC_PHYS_PAGES"), resident),
        (resource.getrlimit(resource.RLIMIT_AS)[0], mapped),
    ]
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        limits += [(values[0], resident) for values in _cgroup_values(file)]
    return min(limit - used for limit, used in limits if limit > 0)


def require_memory(size: float, request: str, way_out: str) -> None:
    """Refuse before starting what would end in swapping or a kill."""
    if size > 2**26 and size > 0.9 * (limit := memory_limit()):
        raise InputError(
            f"{request} would need {size / 1e9:,.1f} GB of memory, and this process may take "
            f"{limit / 1e9:,.1f} GB. {way_out}"
        )
