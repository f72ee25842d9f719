"""The slopes of the paths, summed over a sample: forwards for few inputs, else in reverse."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from kst import machine
from kst.engine.ir.graph import variables_in
from kst.errors import gigabytes
from kst.model.code import MIXING, input_buffer
from kst.noise.shared import Block
from kst.noise.sobol import SCRAMBLINGS
from kst.precision import NUDGE
from kst.runtime.backend import Progress
from kst.runtime.compiled.slopes import driver
from kst.runtime.compiled.slopes.driver import Direction, NoSlope
from kst.runtime.compiled.slopes.segment import Segment
from kst.runtime.job import Job
from kst.step.valuation import payoff
from kst.tasks.derivatives.formula import Measure
from kst.tasks.derivatives.inputs import Input
from kst.tasks.derivatives.obstacles import TIME, Replayed
from kst.tasks.means.blocks import BLOCK_NUMBERS, Blocks, part_of
from kst.tasks.means.question import Question
from kst.tasks.means.tally import Scattered, Sums
from kst.types import Reals

DIRECTIONS_AT_ONCE = 6
REVERSE_COST = 2.5  # of the gradient of one number, in directions of a forward derivative
BLOCK_OPERATIONS = 2e8  # since a kernel cannot be interrupted
COPIES = 4  # of the sums that are held at a time, by each thread


def _is_due_once(job: Job) -> bool:
    """Whether what a path earns by stopping is the same at all later times."""
    if payoff.ROLE not in job.model.functions or not any(x.stops_paths for x in job.rules):
        return True
    of = Replayed.of(job.model.functions[payoff.ROLE])
    return not variables_in(of.outcome.value) & of.variables([TIME])


def goes_forwards(job: Job, inputs: Sequence[Input], entries: int) -> bool:
    runs = job.grid.firsts[~job.grid.is_break].sum() / job.grid.steps  # up to each output time
    directions = sum(x.size for x in inputs)
    return directions * (1 if _is_due_once(job) else runs) <= REVERSE_COST * entries * runs


class Slopes(Blocks[Sums]):
    """Its cells are the times, the real numbers of the value, the elements and the points."""

    is_compiled = True

    def __init__(
        self, jobs: Sequence[Job], is_sobol: bool, inputs: Sequence[Input], forwards: bool
    ):
        super().__init__(jobs, is_sobol)
        job, self._inputs, self._forwards = self.jobs[-1], inputs, forwards
        value = cast(payoff.Payoff, job.rules[-1]).value
        self.entries, elements = value.layout.size, sum(x.size for x in inputs)
        _check_memory(len(jobs) * len(job.grid.times) * self.entries * elements * self.points)
        self._is_due_once = _is_due_once(job)
        self._mixing_slopes = [_mixing_slopes(job, inputs) for job in self.jobs]
        schedule, passes = self._schedules[-1][0], elements if forwards else self.entries
        self.cost = self.steps * schedule.operations * (1 + 2 * passes)
        numbers = job.grid.steps * job.model.m + sum(x.layout.size for x in schedule.slots)
        self._allow_rows(
            min(
                BLOCK_NUMBERS / numbers,
                BLOCK_OPERATIONS / (job.grid.steps * schedule.operations + 1),
            )
        )

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name != "_schedules"}

    def _directions(self, run: int, points: range) -> list[list[Direction]]:
        """In groups that go together."""
        found = []
        for given in self._inputs:
            for element in range(given.size):
                tangents = np.zeros((len(points), given.size))
                tangents[:, element] = 1
                found.append({input_buffer(given.name): tangents})
                if (slopes := self._mixing_slopes[run].get(given.name)) is not None:
                    found[-1][MIXING] = slopes[element, points.start : points.stop]
        return [
            list(found[k : k + DIRECTIONS_AT_ONCE])
            for k in range(0, len(found), DIRECTIONS_AT_ONCE)
        ]

    def _buffers(self, run: int) -> dict[str, bool]:
        """Those that the inputs are read from, and whether each is swept."""
        swept = self.jobs[run].ensemble.swept
        own = {input_buffer(x.name): x.name in swept for x in self._inputs}
        return own | ({MIXING: MIXING in swept} if self._mixing_slopes[run] else {})

    @cached_property
    def _schedules(self) -> list[list[Segment]]:
        """For each run and each group of directions."""
        if not self._forwards:
            return [[driver.reverse_schedule(x, self._buffers(k))] for k, x in enumerate(self.jobs)]
        return [
            [driver.forward_schedule(job, group) for group in self._directions(k, range(1))]
            for k, job in enumerate(self.jobs)
        ]

    def _of_points(
        self, points: range, paths: range, noise: Block | None, advance: Progress
    ) -> Sums:
        sums = []
        for run, schedules in enumerate(self._schedules):
            job = part_of(self.jobs[run], points, paths, noise)
            drivers = [driver.SlopeDriver(job, schedule, self.entries) for schedule in schedules]
            if self._forwards:
                each = zip(drivers, self._directions(run, points), strict=True)
                parts = [own.forward(group, self._is_due_once) for own, group in each]
            else:
                parts = self._in_reverse(drivers[0], run, points)
            sums.append(np.concatenate(parts, axis=2))
            advance(len(job.ensemble) * job.grid.steps)
        return Sums(len(paths), np.array(sums))

    def _in_reverse(self, own: driver.SlopeDriver, run: int, points: range) -> list[Reals]:
        sizes = {input_buffer(x.name): x.size for x in self._inputs}
        for slopes in self._mixing_slopes[run].values():
            sizes[MIXING] = slopes.shape[-1]
        found = own.reverse(sizes)
        for name, slopes in self._mixing_slopes[run].items():
            chain = slopes[:, points.start : points.stop], found[MIXING]
            found[input_buffer(name)] += np.einsum("kpm,tempb->tekpb", *chain)
        return [found[input_buffer(x.name)] for x in self._inputs]


def of_slopes(question: Question, inputs: Sequence[Input], forwards: bool) -> Measure:
    def measure(jobs: Sequence[Job], paths: int) -> Callable[[Sequence[float]], Scattered]:
        slopes = Slopes(jobs, question.is_sobol, inputs, forwards)
        sums = question.workers.tally(slopes, range(paths))
        if question.value.layout.is_complex:
            sums.sums = sums.sums[:, :, ::2] + 1j * sums.sums[:, :, 1::2]
        return sums.scatter

    return measure


def _check_memory(cells: int) -> None:
    if (size := 8 * SCRAMBLINGS * COPIES * cells) > machine.memory():
        raise ValueError(
            f"These derivatives and their errors take {gigabytes(size)}, which is more memory than "
            "there is. Ask for fewer times, for fewer values from `of`, or for fewer parameters."
        )


def _mixing_slopes(job: Job, inputs: Sequence[Input]) -> dict[str, Reals]:
    """For the inputs that the correlation takes, with shape (elements, points, mixing)."""
    points, paths = job.ensemble.shape
    taken = [x for x in inputs if x.name in job.model.correlation_names]
    if taken and MIXING in job.ensemble.swept and job.ensemble.swept[MIXING].shape[1] > 1:
        raise NoSlope("the correlation differs between paths")
    rows = range(0, points * paths, paths) if MIXING in job.ensemble.swept else [0]
    found = {
        x.name: np.array([[_mixing_slope(job, row, x, k) for row in rows] for k in range(x.size)])
        for x in taken
    }
    return {name: np.broadcast_to(x, (len(x), points, x.shape[-1])) for name, x in found.items()}


def _mixing_slope(job: Job, row: int, given: Input, element: int) -> Reals:
    """By a difference, since Cholesky's factor is made in plain Python. It has no noise."""
    params = job.ensemble.row(row)[1]
    value = np.array(params[given.name], float)
    way = (np.arange(given.size) == element).reshape(given.shape)
    width = NUDGE * (abs(value.flat[element]) or 1.0)
    for _ in range(12):
        try:
            ends = ({**params, given.name: (value + x * way)[()]} for x in (width, -width))
            change = np.subtract(*map(job.model.mixture_for, ends)).ravel()
        except ValueError:
            raise NoSlope(f"the correlation is not valid on both sides of {given.name!r}") from None
        if 0.1 < (size := np.abs(change).max() / NUDGE) < 10:
            break
        width /= max(size, 1e-4)
    return change / (2 * width)
