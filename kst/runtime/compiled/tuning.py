"""How to cut up the work of a run, into calls and among threads. No number depends on it."""

import math
from typing import NamedTuple, Self

from kst.engine.target.kernel import register_lanes
from kst.model.code import ModelCode
from kst.runtime.compiled.schedule import Schedule, Variant
from kst.runtime.compiled.variants import LATENCY, Work

CALL_NANOSECONDS = 2e7  # a call of the kernel cannot be interrupted
THREAD_NANOSECONDS = 5e5  # less work than this does not repay a thread
TASK_NANOSECONDS = 4e6  # more than this repays another task
OPERATIONS_IN_A_NANOSECOND = 6  # each on one register
FOR_A_STEP, FOR_A_NORMAL_NUMBER = 10, 24  # operations
MOST_STATES_IN_LANES = 2**18  # past it, the lanes would take too much memory
MAX_GROUP, MAX_FILLED_GROUP = 2**14, 2**8  # paths


def takes_lanes(code: ModelCode, paths: int) -> bool:
    """Whether paths may run side by side, one in each lane of the processor's vectors."""
    return code.n <= MOST_STATES_IN_LANES if code.state.is_whole else paths > 1


class Tuning(NamedTuple):
    nanoseconds: float  # a rough cost of one step of one path
    variant: Variant

    @property
    def lanes(self) -> int:
        return self.variant.lanes

    @classmethod
    def of(
        cls,
        schedule: Schedule,
        paths: int,
        steps: int,
        in_lanes: bool,
        passes: float = 1,
        workers: int = 1,
    ) -> Self:
        """A step makes so many `passes` through its code."""
        operations = passes * (schedule.operations + FOR_A_STEP)
        operations += FOR_A_NORMAL_NUMBER * schedule.window.numbers_per_step
        nanoseconds = operations / (OPERATIONS_IN_A_NANOSECOND * register_lanes())
        threads = _threads(nanoseconds * paths * steps, workers)
        work = Work(schedule, math.ceil(paths / threads), steps, nanoseconds, in_lanes)
        variant = work.best_variant()
        return cls(nanoseconds * work.slowness(variant) + LATENCY / variant.lanes, variant)

    def share_out(
        self, paths: int, steps: int, workers: int, noise_takes_no_room: bool
    ) -> tuple[int, list[range]]:
        """The threads that are worth starting, and groups of whole blocks of paths."""
        per_path = self.nanoseconds * steps
        workers = _threads(paths * per_path, workers)
        most: float = MAX_GROUP if noise_takes_no_room else MAX_FILLED_GROUP
        most = min(most, CALL_NANOSECONDS / (16 * self.nanoseconds))
        # Many short tasks keep all threads busy, but each would fill a table of its own.
        if workers > 1 and not self.variant.tabulates:
            most = min(most, max(TASK_NANOSECONDS / per_path, paths / (16 * workers)))
        count = workers * math.ceil(paths / workers / max(most, self.lanes))
        size = self.lanes * math.ceil(paths / (count * self.lanes))
        groups = [range(k, min(k + size, paths)) for k in range(0, paths, size)]
        return min(workers, len(groups)), groups


def _threads(nanoseconds: float, workers: int) -> int:
    return max(min(workers, int(nanoseconds / THREAD_NANOSECONDS)), 1)
