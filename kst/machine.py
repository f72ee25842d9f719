"""The memory and the cores that this process may use.

psutil knows the machine and the limits of the process. It does not read control groups, by which
Slurm, Docker and systemd set theirs, on the process's own group or on any above it.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from kst.errors import whole_number

MEMBERSHIP, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@cache
def memory() -> float:
    """In bytes."""
    limits: list[float] = [psutil.virtual_memory().total]
    limits += [*_settings("memory", "memory.max"), *_settings("memory", "memory.limit_in_bytes")]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


@cache
def cores() -> int:
    process = psutil.Process()
    usable = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count()
    return min([usable or 1, *_quotas()])


def threads(workers: int | None) -> int:
    """For the argument of that name."""
    return cores() if workers is None else whole_number("workers", workers, least=1)


def _quotas() -> list[int]:
    quotas = [
        *_settings("cpu", "cpu.max"),
        *_settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    return [math.ceil(quota) for quota in quotas if quota > 0]


def _settings(controller: str, *files: str) -> Iterator[float]:
    """In each group that has them: a limit, or a quota over its period."""
    for group in _groups(controller):
        with suppress(OSError, ValueError):  # no such file, or "max"
            limit, *period = map(int, " ".join((group / x).read_text() for x in files).split())
            yield limit / period[0] if period else limit


def _groups(controller: str) -> Iterator[Path]:
    """Version 1 has a tree for each controller. Version 2 has one, and names none."""
    for line in MEMBERSHIP.read_bytes().splitlines() if MEMBERSHIP.exists() else []:
        _, controllers, place = os.fsdecode(line).split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(place.lstrip("/"))
            yield from (GROUPS / controllers / group for group in (own, *own.parents))
