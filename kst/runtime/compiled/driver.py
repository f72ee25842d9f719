"""Take one group of paths through all the steps, in calls short enough to be interrupted.

Between calls, the paths that have ended give up their lanes.
"""

import math
import threading
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field

import numpy as np

from kst.engine.target.kernel import Call, aligned
from kst.engine.transform.sharing import TABLE
from kst.noise.grid import Grid
from kst.noise.normals import TOGETHER, filled_up
from kst.noise.source import Source
from kst.runtime.backend import Progress, no_progress
from kst.runtime.carried import Carries, first_carry
from kst.runtime.compiled.clock import clock_arguments, clock_buffers
from kst.runtime.compiled.past import past_inputs
from kst.runtime.compiled.pieces import HALVES, KNOWN_PIECES
from kst.runtime.compiled.random_streams import LASTING_KEY, PRESET_TABLE
from kst.runtime.compiled.schedule import Schedule, carry_buffer
from kst.runtime.compiled.step import CANCELLED, output_buffer
from kst.runtime.compiled.tuning import CALL_NANOSECONDS, Tuning
from kst.runtime.compiled.window import STEPS_HANDED
from kst.runtime.outputs import Outputs
from kst.runtime.past.ring import Ring
from kst.step.carry import STEPS_TAKEN, Status
from kst.types import Array, Buffers, Integers, Reals

FILLED_AT_ONCE, HELD_AT_ONCE = 2**17, 2**20  # numbers in a window that the source fills, or holds
STEPS_BEFORE_A_LOOK = 16  # at least, for paths that have stopped and can give up their lanes


def noise_inputs(source: Source) -> dict[str, int | Array]:
    """What a kernel needs to draw numbers as the source does."""
    return {
        "key": source.key,
        LASTING_KEY: source.lasting_key,
        PRESET_TABLE: source.preset_table,
        "first_preset": source.first_preset,
        "preset_paths": source.preset_table.shape[-1],
    }


@dataclass
class Driver:
    """A `helper` fills the next window during each call. That suits a group of one path."""

    schedule: Schedule
    tuning: Tuning
    grid: Grid
    source: Source
    modes: int = 0  # that a step takes of each noise
    advance: Progress = no_progress
    helper: Executor | None = None
    cancelled: Reals = field(default_factory=lambda: np.zeros(1))  # The kernel may look at it too.
    _threads: threading.local = field(default_factory=threading.local)

    @property
    def draws_in_kernel(self) -> bool:
        return self.schedule.window.is_drawn_in_kernel and self.source.is_drawn_in_kernel

    def run(
        self,
        out: Outputs,
        y0: Array,
        paths: Integers,
        model_buffers: Buffers,
        ring: Ring | None = None,
        ends: Reals | None = None,
    ) -> None:
        """With a `ring`, a path keeps its lane, and no step can be taken twice."""
        grid, lanes = self.grid, self.tuning.lanes
        carry = out.carried.after if out.carried else first_carry(self.schedule.slots, y0, ends)
        out.record(0, carry)
        buffers = model_buffers | self.own_buffers(out, carry, paths)
        if ring:
            buffers |= past_inputs(ring, self.schedule.tables, model_buffers)  # type: ignore[arg-type]

        def rows_to_take() -> Integers:
            running = np.flatnonzero(carry["status"] == Status.RUNNING.value)
            return np.arange(len(paths)) if ring and len(running) else running

        rows, first = rows_to_take() if out.carried else np.arange(len(paths)), grid.first_step
        ahead: Future[Buffers] | None = None
        while first < grid.steps and len(rows) and not self.cancelled[0]:
            in_lanes = filled_up(paths[rows], lanes)
            steps = self._next_steps(first, len(in_lanes))
            window = ahead.result() if ahead else self._window(in_lanes, steps)
            if self.helper and steps.stop < grid.steps:
                following = self._next_steps(steps.stop, len(in_lanes))
                ahead = self.helper.submit(self._window, in_lanes, following)
            depth = self.schedule.transition.scheme.halvings * self.source.knows_halves
            if depth and ring:
                self._call_with_depth(buffers, paths, rows, steps, depth)
            elif depth:
                self._call_with_halves(buffers | window, carry, paths, rows, steps)
            else:
                self.call(buffers | window, rows, steps).run()
            self.advance(len(out) * len(steps))
            rows, first = rows_to_take(), steps.stop
        self.advance(len(out) * (grid.steps - first))
        out.finish(carry, carry[STEPS_TAKEN.name].astype(np.int64), grid)
        if ring:
            ring.hand_on()

    def own_buffers(self, out: Outputs, carry: Carries, paths: Integers) -> Buffers:
        """All but those of the model, and a window that the source fills."""
        buffers = clock_buffers(self.grid, self.schedule.transition.scheme) | {"paths": paths}
        buffers |= {carry_buffer(slot): carry[slot.name] for slot in self.schedule.slots}
        buffers |= {output_buffer(slot): out.arrays[slot.name] for slot in out.slots}
        return buffers | self._room() | {CANCELLED: self.cancelled}

    @property
    def _rows(self) -> int:
        """Of the table of what depends on the time alone."""
        return max(FILLED_AT_ONCE // self.schedule.by_time.width, TOGETHER)

    def _next_steps(self, first: int, paths: int) -> range:
        """Up to the first step of a counter, whose normal numbers come together."""
        window = self.schedule.window
        count = CALL_NANOSECONDS / (self.tuning.nanoseconds * paths)
        if not self.draws_in_kernel:
            numbers = max(window.numbers_per_step, 1) * paths
            room = (HELD_AT_ONCE if self.source.is_held else FILLED_AT_ONCE) / numbers
            count = min(count, room, self.source.steps_at_once(paths))
        if self.tuning.variant.tabulates:
            count = min(count, self._rows)
        are_calls_cheap = self.draws_in_kernel or self.source.is_held
        if self.schedule.transition.stops_paths and are_calls_cheap:  # to close gaps in the lanes
            count = min(count, max(STEPS_BEFORE_A_LOOK, first // 8))
        left_in_its_counter = -first % TOGETHER
        whole_counters = max(int(count) // TOGETHER, 1)
        count = left_in_its_counter or TOGETHER * whole_counters
        return range(first, min(first + count, self.grid.steps))

    def _window(self, paths: Integers, steps: range) -> Buffers:
        window = self.schedule.window
        if not window.is_drawn_in_kernel:
            return window.filled(self.source, paths, steps)
        if self.source.is_drawn_in_kernel:
            return {}
        return window.handed(self.source, paths, steps, self.tuning.lanes)

    def _room(self) -> Buffers:
        """Memory for the kernel's own use. Each thread keeps it, since fresh pages are slow."""
        if not hasattr(self._threads, "room"):
            window, lanes = self.schedule.window, self.tuning.lanes
            drawn = window.empty(lanes) if self.draws_in_kernel else {}
            self._threads.room = {**self.schedule.kernel(self.tuning.variant).room(), **drawn}
            if self.tuning.variant.tabulates:
                self._threads.room[TABLE] = aligned(self._rows * self.schedule.by_time.width)
        return self._threads.room

    def _call_with_halves(
        self,
        buffers: Buffers,
        carry: Carries,
        paths: Integers,
        rows: Integers,
        steps: range,
    ) -> None:
        """The halves of steps are costly, so only a path that has missed them is given them."""
        before = {name: values.copy() for name, values in carry.items()}
        self.call(buffers | {HALVES: np.zeros(self.tuning.lanes)}, rows, steps).run()
        for depth in range(1, self.schedule.transition.scheme.halvings + 1):
            rows = rows[carry["status"][rows] == Status.RAISES]
            if not len(rows):
                return
            for name, values in carry.items():
                values[rows] = before[name][rows]
            self._call_with_depth(buffers, paths, rows, steps, depth)

    def _call_with_depth(
        self, buffers: Buffers, paths: Integers, rows: Integers, steps: range, depth: int
    ) -> None:
        in_lanes = filled_up(paths[rows], self.tuning.lanes)
        halves = self.source.halves(in_lanes, steps, self.modes, depth)
        given = self._window(in_lanes, steps) | {HALVES: np.ascontiguousarray(halves)}
        self.call(buffers | given, rows, steps, known_pieces=2 ** (depth + 1) - 2).run()

    def call(self, buffers: Buffers, rows: Integers, steps: range, known_pieces: int = 0) -> Call:
        window, lanes = self.schedule.window, self.tuning.lanes
        batch = window.steps_drawn_at_once(lanes) if self.draws_in_kernel else len(steps)
        handed = 0 if self.draws_in_kernel else len(steps) + steps.start % TOGETHER
        blocks = math.ceil(len(rows) / lanes)
        inputs = dict(
            **buffers,
            **window.arguments,
            **clock_arguments(self.grid, steps.start),
            **noise_inputs(self.source),
            **{KNOWN_PIECES: known_pieces, STEPS_HANDED: handed},
            rows=rows,
            count=len(rows),
            blocks=blocks,
            width=blocks * lanes,
            first=steps.start,
            last=steps.stop,
            batch=batch,
            batches=math.ceil(len(steps) / batch),
        )
        return Call(self.schedule.kernel(self.tuning.variant), inputs)
