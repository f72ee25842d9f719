"""How to compile a schedule, and how to cut up its work. This decides speed, and never a number."""

import math
from typing import NamedTuple, Self

from kst.engine.target.kernel import Kernel, register_lanes
from kst.model.code import ModelCode
from kst.runtime.compiled.schedule import Schedule

CALL_NANOSECONDS = 2e7  # a call of the kernel cannot be interrupted
THREAD_NANOSECONDS = 5e5  # less work than this does not repay a thread
TASK_NANOSECONDS = 4e6  # more than this repays another task
COMPILE_NANOSECONDS = 1e4  # of running, that repay compiling one operation with more care
BRIEF_NANOSECONDS = 200  # of a run, for each operation in its code
REGISTER_NANOSECONDS = 2.5e4  # to compile an operation for one more register of paths
FOR_NORMAL_NUMBERS = 250  # operations in a kernel, beside those of its step
SMALL_STEP, LARGE_STEP = 1_500, 8_000  # operations
REGISTERS = {4: 1_000, 8: 500}  # and the operations up to which so many are quicker than fewer
MOST_LANES, MANY_PATHS = 32, 256
MOST_STATES_IN_LANES = 2**18  # past it, the lanes would take too much memory
LONG_STATE, STATE_BEYOND_THE_CACHE = 2**7, 2**11  # numbers, if there is one in each lane
FEWEST_BLOCKS = 4  # of lanes in a group, or paths for each cell, that repay a table
WIDEST_ROW = 2**18  # of that table
MAX_GROUP, MAX_FILLED_GROUP = 2**14, 2**8  # paths


def takes_lanes(code: ModelCode, paths: int) -> bool:
    """Whether paths run side by side, one in each lane of the processor's vectors."""
    return paths > 2 and code.n <= MOST_STATES_IN_LANES if code.state.is_whole else paths > 1


def _runs_along_the_state(schedule: Schedule, paths: int) -> bool:
    """Whether even several paths are quicker one by one, with elements of the state in the lanes.

    A product is not, since paths side by side share the reading of its matrix.
    """
    if schedule.has_products or schedule.states < LONG_STATE:
        return False
    has_spare_lanes = -paths % register_lanes() > paths / 8
    has_events = bool(schedule.transition.events)  # for which each path would wait for the others
    return has_spare_lanes or has_events or schedule.states >= STATE_BEYOND_THE_CACHE


class Tuning(NamedTuple):
    nanoseconds: float  # a rough cost of one step of one path
    lanes: int
    optimise: bool
    tabulates: bool = False  # what depends on the time alone, once for a whole group of paths

    @classmethod
    def of(
        cls, schedule: Schedule, paths: int, steps: int, in_lanes: bool, passes: float = 1
    ) -> Self:
        """Two registers of paths run faster than one, and optimised code faster still.

        For a large step, only a long run repays compiling them.
        """
        size, work = schedule.size, schedule.operations + 10
        in_vectors = in_lanes or schedule.has_arrays
        nanoseconds = passes * work / (15 if in_vectors else 4) + schedule.window.numbers_per_step
        in_lanes = in_lanes and not (schedule.has_arrays and _runs_along_the_state(schedule, paths))
        repaid = nanoseconds * steps * paths / COMPILE_NANOSECONDS  # in operations
        is_wide = size < SMALL_STEP or (
            size < min(repaid, LARGE_STEP) and not schedule.transition.settles
        )
        is_wide &= not schedule.splits_often  # every lane waits for one that splits
        if schedule.has_arrays:  # More would crowd the cache, but they share a matrix.
            is_wide &= schedule.has_products and paths > register_lanes()
        lanes = register_lanes() * (2 if is_wide else 1) if in_lanes else 1
        tuning = cls(nanoseconds, lanes, optimise=size < max(LARGE_STEP, repaid / 4))
        return tuning._widened(schedule, paths, nanoseconds * steps * paths)

    def _widened(self, schedule: Schedule, paths: int, nanoseconds: float) -> Self:
        """A short step waits for its own results, unless it has several registers of paths."""
        if self.lanes == 1 or paths < MANY_PATHS or schedule.has_arrays or schedule.splits_often:
            return self
        repaid = nanoseconds / (REGISTER_NANOSECONDS * (schedule.size + FOR_NORMAL_NUMBERS))
        fitting = (k for k, most in REGISTERS.items() if k <= repaid and schedule.size < most)
        lanes = min(register_lanes() * max(fitting, default=1), MOST_LANES)
        return self._replace(lanes=max(lanes, self.lanes))

    def for_a_run(self, schedule: Schedule, paths: int, steps: int, workers: int) -> Self:
        """Better code is not made for a brief run, unless such runs add up."""
        nanoseconds = self.nanoseconds * paths * steps
        is_brief = nanoseconds < BRIEF_NANOSECONDS * schedule.size
        schedule.nanoseconds += nanoseconds
        schedule.has_run_long |= not is_brief
        is_repaid = schedule.nanoseconds > COMPILE_NANOSECONDS / 4 * schedule.size
        tuning = self._widened(schedule, paths, schedule.nanoseconds)
        return tuning._replace(
            optimise=self.optimise and (is_repaid or schedule.has_run_long),
            tabulates=not is_brief and tuning._gains_by_a_table(schedule, paths // workers, steps),
        )

    def _gains_by_a_table(self, schedule: Schedule, paths: int, steps: int) -> bool:
        if paths < FEWEST_BLOCKS * self.lanes or not 0 < schedule.by_time.width <= WIDEST_ROW:
            return False
        shared = schedule.by_time
        if paths < FEWEST_BLOCKS * shared.most_cells:
            return False
        saved = (shared.operations(False) / self.lanes + shared.operations(True) / 4) / 4  # in ns
        is_repaid = saved * paths * steps > COMPILE_NANOSECONDS * schedule.size
        return is_repaid and saved > self.nanoseconds / 20

    def kernel(self, schedule: Schedule) -> Kernel:
        return schedule.kernel(self.lanes, self.optimise, self.tabulates)

    def share_out(
        self, paths: int, steps: int, workers: int, noise_takes_no_room: bool
    ) -> tuple[int, list[range]]:
        """The threads that are worth starting, and groups of whole blocks of paths."""
        per_path = self.nanoseconds * steps
        workers = max(min(workers, int(paths * per_path / THREAD_NANOSECONDS)), 1)
        most: float = MAX_GROUP if noise_takes_no_room else MAX_FILLED_GROUP
        most = min(most, CALL_NANOSECONDS / (16 * self.nanoseconds))
        # Many short tasks keep all threads busy, but each would fill a table of its own.
        if workers > 1 and not self.tabulates:
            most = min(most, max(TASK_NANOSECONDS / per_path, paths / (16 * workers)))
        count = workers * math.ceil(paths / workers / max(most, self.lanes))
        size = self.lanes * math.ceil(paths / (count * self.lanes))
        groups = [range(k, min(k + size, paths)) for k in range(0, paths, size)]
        return min(workers, len(groups)), groups
