"""The plain arrays that a run fills."""

import os
from contextlib import suppress
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kst.errors import gigabytes


class Status(IntEnum):
    FINISHED = 0
    STOPPED = 1
    FAILED = 2
    RAISES = 3  # compiled code met a point where Python would raise; never in a result


class Arrays(NamedTuple):
    """The first axis of each runs over the paths of all points of a sweep."""

    y: Any
    W: Any  # with no columns, unless the noise is saved
    status: Any
    end_time: Any  # of a path that stopped or failed

    @classmethod
    def empty(cls, paths: int, times: int, n: int, noises: int, dtype: Any) -> "Arrays":
        size = paths * (times * (n * np.dtype(dtype).itemsize + 8 * noises) + 17)
        if size <= (limit := memory()):
            with suppress(MemoryError):
                y, W = np.empty((paths, times, n), dtype), np.empty((paths, times, noises))
                return cls(y, W, np.zeros(paths, np.int8), np.full(paths, np.nan))
        raise ValueError(
            f"The result takes {gigabytes(size)}, and cannot be held in the {gigabytes(limit)} "
            "of memory here. Pass `chunks=` to compute it piece by piece, or fewer `times`, with "
            "`dt=` for the steps between them."
        )

    def part(self, rows: slice) -> "Arrays":
        return Arrays(*(array[rows] for array in self))

    def hold(self, rows: Any, first_output: Any, y: Any, W: Any) -> None:
        """Fill the outputs of paths that have ended, each from its own `first_output` on."""
        later = (np.arange(self.y.shape[1]) >= np.reshape(first_output, (-1, 1)))[..., None]
        failed = (self.status[rows] == Status.FAILED).reshape(-1, 1)
        for array, held in (self.y, y), (self.W, W):
            array[rows] = np.where(later, np.where(failed, np.nan, held)[:, None], array[rows])


@cache
def memory() -> float:
    """The bytes that this process may use, as far as the system tells."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        limits += [cap for cap in resource.getrlimit(resource.RLIMIT_AS)[:1] if cap > 0]
    return min(limits)
