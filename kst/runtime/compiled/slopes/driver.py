"""Take paths through the segments of a run, forwards with tangents or backwards with cotangents.

The way back starts each segment from a checkpoint, and draws its noise again. So memory grows as
the root of the steps.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from kst import budgets
from kst.engine.target.kernel import aligned, register_lanes
from kst.engine.transform.reverse import TAPE_NEEDED
from kst.engine.transform.tape import CAPACITY, TAPE
from kst.noise.sobol import SCRAMBLINGS as BATCHES
from kst.runtime.carried import first_carry
from kst.runtime.compiled.backend import KernelKey, traced
from kst.runtime.compiled.clock import clock_arguments, clock_buffers
from kst.runtime.compiled.driver import noise_inputs
from kst.runtime.compiled.schedule import Variant, carry_buffer
from kst.runtime.compiled.slopes import segment
from kst.runtime.compiled.slopes.segment import (
    FOUND,
    GROUPS,
    IS_COUNTED,
    LEFT,
    SEEDS,
    Forward,
    Reverse,
    Segment,
)
from kst.runtime.job import Job
from kst.step.carry import Status
from kst.types import Array, Buffers, Reals

TAPE_NUMBERS, HELD_NUMBERS = 2**20, 2**22  # the usual size of a tape, and the most noise at once
SMALL_STEP = 1_500  # nodes, up to which two registers of paths are quicker than one
OPTIMISED = 30_000  # nodes, past which compiling with care takes too long

# For each buffer that it moves, a direction has a row of tangents for each point of a sweep.
Direction = Mapping[str, Reals]
Carry = dict[str, Array]
Sums = Mapping[str, Reals]  # each with shape (groups, numbers, lanes)


class NoSlope(Exception):
    """A path has failed, or has come to where only Python knows a function's value."""


def _forward(key: KernelKey, directions: tuple[frozenset[str], ...]) -> Forward:
    schedule, _ = traced(key, Forward)
    schedule.directions = directions
    return schedule


def _reverse(key: KernelKey, inputs: tuple[tuple[str, bool], ...]) -> Reverse:
    schedule, _ = traced(key, Reverse)
    schedule.inputs = dict(inputs)
    return schedule


_remembered_forward, _remembered_reverse = lru_cache(32)(_forward), lru_cache(32)(_reverse)


def _key(job: Job) -> KernelKey:
    for obstacle in filter(None, (rule.obstacle_to_slopes for rule in job.rules)):
        raise NoSlope(obstacle)
    key = KernelKey.of(job, in_lanes=False, budget=budgets.STEP_OPERATIONS)
    return key._replace(is_drawn_in_kernel=False)  # A segment is handed its window.


def forward_schedule(job: Job, directions: Sequence[Direction]) -> Forward:
    make = _remembered_forward if job.method.is_named else _forward
    return make(_key(job), tuple(map(frozenset, directions)))


def reverse_schedule(job: Job, is_swept: Mapping[str, bool]) -> Reverse:
    make = _remembered_reverse if job.method.is_named else _reverse
    return make(_key(job), tuple(is_swept.items()))


class SlopeDriver:
    """Of a block of paths at some points of a sweep. It starts at a multiple of the batches."""

    def __init__(self, job: Job, schedule: Segment, entries: int):
        self.job, self.schedule, self.entries = job, schedule, entries
        is_wide = schedule.has_products if schedule.has_arrays else schedule.size < SMALL_STEP / 4
        self.lanes = register_lanes() * (2 if is_wide else 1)
        self.kernel = schedule.kernel(Variant(self.lanes, optimise=schedule.size < OPTIMISED))
        self.points, paths = job.ensemble.shape
        columns = np.arange(paths + -paths % self.lanes)
        firsts = np.arange(self.points)[:, None]
        rows = (firsts * paths + np.minimum(columns, paths - 1)).ravel()
        groups = (firsts * BATCHES + columns % BATCHES).ravel()[:: self.lanes] // self.lanes
        y0, swept, numbers = job.ensemble.rows(range(len(job.ensemble)))
        self.start, self.paths = first_carry(schedule.slots, y0), numbers[rows]
        self.steps_to = job.grid.firsts[~job.grid.is_break].tolist()  # each output time
        self._longest = HELD_NUMBERS // (max(schedule.window.numbers_per_step, 1) * len(rows)) + 1

        self.buffers = job.model.buffers(job.model.start.params, swept)
        self.fixed = {
            **self.buffers,
            **clock_buffers(job.grid, job.method.scheme),
            **noise_inputs(job.source),
        }
        self.fixed |= {GROUPS: groups, IS_COUNTED: np.tile(1.0 * (columns < paths), self.points)}
        self.fixed |= {"rows": rows, "paths": numbers, **self.kernel.room()}
        self.fixed |= {"count": len(rows), "width": len(rows), "blocks": len(groups)}
        self.fixed |= schedule.window.arguments

    def forward(self, directions: Sequence[Direction], is_due_once: bool) -> Reals:
        """The sums, with shape (times, entries, directions, points, batches).

        Unless what is earned by stopping is the same whenever it is due, each time needs a run.
        """
        times, size = range(len(self.steps_to)), self.entries * len(directions)
        given: Buffers = {}
        for k, direction in enumerate(directions):
            for buffer, tangents in direction.items():
                copies = len(self.buffers[buffer]) // tangents.size  # one for each path, or none
                spread = tangents.repeat(copies, axis=0) if copies else tangents[0]
                given[segment.direction_buffer(k, buffer)] = np.ascontiguousarray(spread).ravel()
        sums, unwanted = [self._empty(size) for _ in times], self._empty(size)
        for wanted in [times[:1], times[1:]] if is_due_once else ([k] for k in times):
            carry, tangents, reached = self.start, self._zeros(), 0
            for time in wanted:
                for steps in _segments(reached, self.steps_to[time], self._longest):
                    own = sums[time] if steps.stop == self.steps_to[time] else unwanted
                    carry, tangents = self._call(steps, time, carry, tangents, {"": own}, given)
                reached = self.steps_to[time]
        return self._by_batch(sums)

    def reverse(self, sizes: Mapping[str, int]) -> dict[str, Reals]:
        """The same for each buffer of inputs, with its elements in place of the directions."""
        schedule = self.schedule
        assert isinstance(schedule, Reverse)
        record, steps = max(schedule.all_records, 1) * self.lanes, self.job.grid.steps
        length = max(math.isqrt(steps), min(TAPE_NUMBERS // record, self._longest))
        capacity, slack = max(length * record, TAPE_NUMBERS), schedule.longest_record * self.lanes
        cells = list(itertools.product(range(len(self.steps_to)), range(self.entries)))
        while True:  # A step that is split or divided many times needs a longer tape.
            sums = {name: [self._empty(size) for _ in cells] for name, size in sizes.items()}
            tape = {TAPE: aligned(capacity + slack), TAPE_NEEDED: np.zeros(1)}
            for k, cell in enumerate(cells):
                own = {name: each[k] for name, each in sums.items()}
                if needed := self._gradient(*cell, length, own, tape, capacity):
                    capacity = 2 * needed
                    break
            else:
                return {name: self._by_batch(each) for name, each in sums.items()}

    def _gradient(
        self, time: int, entry: int, length: int, sums: Sums, tape: dict[str, Reals], capacity: int
    ) -> int:
        """Of one number. If the capacity is too small, it returns one that would do."""
        segments, checkpoints = _segments(0, self.steps_to[time], length), [self.start]
        cotangents, seeds = self._zeros(), np.zeros(self.entries)
        for steps in segments[:-1]:  # Without room on the tape, the kernel does not turn back.
            given = {**tape, SEEDS: seeds, CAPACITY: 0}
            checkpoints.append(self._call(steps, time, checkpoints[-1], cotangents, sums, given)[0])
        tape[TAPE_NEEDED][0], seeds[entry] = 0, 1
        for steps, carry in zip(segments[::-1], checkpoints[::-1], strict=True):
            given = {**tape, SEEDS: seeds, CAPACITY: capacity}
            _, cotangents = self._call(steps, time, carry, cotangents, sums, given)
            seeds[entry] = 0
        return int(tape[TAPE_NEEDED][0])

    def _call(
        self,
        steps: range,
        time: int,
        carry: Carry,
        derivatives: Reals,
        sums: Sums,
        given: Mapping[str, object],
    ) -> tuple[Carry, Reals]:
        """Returns the carry after the steps, and the derivatives that the kernel leaves."""
        job, slots, window = self.job, self.schedule.slots, self.schedule.window
        new, left = {name: np.empty_like(values) for name, values in carry.items()}, self._zeros()
        # A kernel takes at least one step, even if it then drops that.
        inputs: dict[str, Any] = window.filled(job.source, self.paths, steps or range(1))
        inputs |= {**self.fixed, **given, FOUND: derivatives, LEFT: left}
        inputs |= {carry_buffer(slot): carry[slot.name] for slot in slots}
        inputs |= {segment.new_carry_buffer(slot): new[slot.name] for slot in slots}
        inputs |= {segment.sums_buffer(name): x for name, x in sums.items()}
        inputs |= {segment.size_argument(name): x.shape[1] for name, x in sums.items()}
        inputs |= clock_arguments(job.grid, steps.start) | {"last time": job.grid.times[time:]}
        self.kernel(**inputs, first=steps.start, last=steps.stop)
        if (new["status"] > Status.STOPPED).any():
            raise NoSlope
        return new, left

    def _zeros(self) -> Reals:
        return np.zeros(len(self.paths) * self.schedule.carried_derivatives)

    def _empty(self, size: int) -> Reals:
        sums = aligned(self.points * BATCHES * size).reshape(-1, size, self.lanes)
        sums[:] = 0
        return sums

    def _by_batch(self, sums: list[Reals]) -> Reals:
        by_element = np.array([x.transpose(1, 0, 2) for x in sums])
        return by_element.reshape(len(self.steps_to), self.entries, -1, self.points, BATCHES)


def _segments(first: int, last: int, length: int) -> list[range]:
    return [range(k, min(k + length, last)) for k in range(first, last, length)] or [range(0)]
